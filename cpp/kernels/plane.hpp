// Loops over the modes of a scene's cell.
#pragma once

#include "kernels/complex.hpp"

namespace pdfsym::PDFSYM_ISA {

inline Complex<Vec<float>> frequency(const Plane& plane, Vec<float> ky, int kx) {
  return {plane.u_by_y.real * ky + plane.u_by_x.real * float(kx),
          plane.u_by_y.imag * ky + plane.u_by_x.imag * float(kx)};
}

inline Complex<Vec<float>> load(PlaneModes modes, int at) {
  return {load(modes.real + at), load(modes.imag + at)};
}

inline void store(PlaneModes modes, int at, Complex<Vec<float>> value) {
  store(modes.real + at, value.real);
  store(modes.imag + at, value.imag);
}

// Calls visit(index, ky, kx, inside) for the vectors of modes that start at one ky. `inside` is 1
// in the lanes that are used, and 0 in the others.
template <class Visit>
PDFSYM_INLINE void for_strip(const Plane& plane, int first, Visit visit) {
  const Vec<float> ky = lane_numbers() + float(first);
  const int width = plane.width[first];
  for (int kx = -width, at = plane.at(first, kx); kx <= width; ++kx, at += kScenePadding) {
    visit(at, ky, kx, ky <= float(plane.width[kx < 0 ? -kx : kx]) ? splat(1.f) : Vec<float>{});
  }
}

// The same for vectors that cover the half plane.
template <class Visit>
PDFSYM_INLINE void for_half_plane(const Plane& plane, Visit visit) {
  for (int first = 0; first <= plane.reach; first += kLanes<float>) for_strip(plane, first, visit);
}

}  // namespace pdfsym::PDFSYM_ISA
