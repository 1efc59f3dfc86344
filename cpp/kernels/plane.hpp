// Loops over the modes of a scene's cell.
#pragma once

#include "kernels/complex.hpp"

namespace pdfsym::PDFSYM_ISA {

inline Complex<Vec<float>> frequency(const Plane& plane, int ky, Vec<float> kx) {
  return {plane.u_by_x.real * kx + plane.u_by_y.real * float(ky),
          plane.u_by_x.imag * kx + plane.u_by_y.imag * float(ky)};
}

inline Complex<Vec<float>> load(PlaneModes modes, int at) {
  return {load(modes.real + at), load(modes.imag + at)};
}

inline void store(PlaneModes modes, int at, Complex<Vec<float>> value) {
  store(modes.real + at, value.real);
  store(modes.imag + at, value.imag);
}

// Calls visit(index, ky, kx, inside) for vectors of modes that cover the half plane. `inside` is 1
// in the lanes that are used, and 0 in the others.
template <class Visit>
inline void for_half_plane(const Plane& plane, Visit visit) {
  constexpr int lanes = kLanes<float>;
  const Vec<float> numbers = lane_numbers();
  for (int ky = 0; ky <= plane.reach; ++ky) {
    const int width = plane.width[ky];
    for (int kx = -(width / lanes + 1) * lanes; kx <= width; kx += lanes) {
      const Vec<float> x = numbers + float(kx);
      visit(plane.at(ky, kx), ky, x, abs(x) <= float(width) ? splat(1.f) : Vec<float>{});
    }
  }
}

}  // namespace pdfsym::PDFSYM_ISA
