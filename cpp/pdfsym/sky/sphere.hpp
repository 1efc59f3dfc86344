// What both searches on the sky share.
#pragma once

#include <algorithm>
#include <array>
#include <cmath>

#include "pdfsym/kernels.hpp"

namespace pdfsym {

using Position = std::array<double, 3>;

// Closer than this, in radians, two points are one and have no line.
constexpr double kLeastAngle = 1e-11;

inline double chord(double angle) {
  return angle > kPi - kLeastAngle ? 3 : 2 * std::sin(std::max(angle, kLeastAngle) / 2);
}

// The arcsine's series for the angle of a chord: good to 1e-3 out to 70°.
inline float short_angle(float chord2) {
  return std::sqrt(chord2) *
         (1 + chord2 * (1.f / 24 + chord2 * (3.f / 640 + chord2 * (5.f / 7168))));
}

inline float any_angle(float chord2) {
  return chord2 < 0.25f ? short_angle(chord2) : 2 * std::asin(std::min(std::sqrt(chord2) / 2, 1.f));
}

// West's x and y, and north's x, y and z, at a direction.
inline std::array<float, 5> local_axes(const Position& at) {
  const double across = std::sqrt(at[0] * at[0] + at[1] * at[1]);
  const double cosine = across > 0 ? at[0] / across : 1, sine = across > 0 ? at[1] / across : 0;
  return {float(sine), float(-cosine), float(-at[2] * cosine), float(-at[2] * sine), float(across)};
}

// How a point lenses or is lensed. A pair counts if the lens's z is under the source's, and
// its 1/Σ_crit is the lens's a - b times the source's a. A lens's angles are radii times `scale`.
struct Geometry {
  double scale, z, a, b;
};

}  // namespace pdfsym
