#include "pdfsym/scene/copy_noise.hpp"

#include <cmath>

#include "pdfsym/isa.hpp"

namespace pdfsym {
namespace {

constexpr int kAngles = 20, kRadii = RingProfile::kRings;

// Interpolates a half plane of power, which is even in k.
float power_at(const Plane& plane, const Buffer<float>& power, float ky, float kx) {
  if (ky < 0) ky = -ky, kx = -kx;
  if (ky >= plane.reach || std::abs(kx) >= plane.reach) return 0;
  const int row = int(ky), column = int(kx + plane.n) - plane.n;
  const float down = ky - row, along = kx - column;
  const auto in_row = [&](int y) {
    const float* at = &power[plane.at(y, column)];
    return at[0] + along * (at[kScenePadding] - at[0]);
  };
  return (1 - down) * in_row(row) + down * in_row(row + 1);
}

// Returns the mean of a copy's power around each ring of its own u, and its part of spin 2.
RingProfile ring_profile(const CellPlane& cell, int copy, const Buffer<float>& power,
                         float width2) {
  const Plane &own = cell.plane(copy), &base = cell.plane();
  const Complex<float> x = own.u_by_x, y = own.u_by_y;
  const float det = x.real * y.imag - x.imag * y.real;
  RingProfile rings{float(kRadii / kSceneRim * std::sqrt(width2)), {}, {}, {}};
  for (int angle = 0; angle < kAngles; ++angle) {
    const std::complex<float> u = std::polar(1.f, float(kPi * (angle + 0.5) / kAngles));
    const float kx = (y.imag * u.real() - y.real * u.imag()) / det;
    const float ky = (x.real * u.imag() - x.imag * u.real()) / det;
    const std::complex<float> unsheared{base.u_by_x.real * kx + base.u_by_y.real * ky,
                                        base.u_by_x.imag * kx + base.u_by_y.imag * ky};
    // The copy's squared target over the unsheared one is exp(rate (i + ½)²) at ring i.
    const double rate = width2 * (std::norm(unsheared) - 1) / (rings.per_unit * rings.per_unit);
    double gain = std::exp(rate / 4) / kAngles, factor = 1;
    const double growth = std::exp(2 * rate);
    const std::complex<float> turn = 2.f * u * u;
    for (int i = 0; i < kRadii; ++i, gain *= factor *= growth) {
      const float radius = (i + 0.5f) / rings.per_unit;
      const float value = float(gain) * power_at(base, power, radius * ky, radius * kx);
      rings.mean[i] += value;
      rings.cosine[i] += value * turn.real(), rings.sine[i] += value * turn.imag();
    }
  }
  return rings;
}

}  // namespace

void find_copy_noise(const CellPlane& plane, const Buffer<float>& power, float width2,
                     std::vector<Buffer<float>>& amplitudes) {
  RingProfile own[kCopies];
  float level[kRadii] = {};
  for (int copy = 0; copy < kCopies; ++copy) {
    const RingProfile& rings = own[copy] = ring_profile(plane, copy, power, width2);
    for (int i = 0; i < kRadii; ++i) {
      const float spin2 = rings.cosine[i] * rings.cosine[i] + rings.sine[i] * rings.sine[i];
      level[i] = std::max(level[i], rings.mean[i] + std::sqrt(spin2));
    }
  }
  amplitudes.resize(kCopies, power);
  for (int copy = 0; copy < kCopies; ++copy) {
    RingProfile& lacking = own[copy];
    for (int i = 0; i < kRadii; ++i) {
      lacking.mean[i] = level[i] - lacking.mean[i];
      lacking.cosine[i] *= -1, lacking.sine[i] *= -1;
    }
    kernels().scene.ring_amplitudes(plane.plane(copy), lacking, amplitudes[copy].data());
  }
}

}  // namespace pdfsym
