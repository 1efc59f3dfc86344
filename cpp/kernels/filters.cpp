// From the modes of a scene's bands to those of its fields, in each sheared copy.
#include "kernels/functions.hpp"
#include "kernels/plane.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

using V = Vec<float>;
using C = Complex<V>;

// A PSF is narrower than the target, so its transform is under half the target's only where it is
// noise. The filter is held to 2 there.
void deconvolve(const Plane& settings, PlaneModes psf, float noise, float width2, float rim2,
                PlaneModes filter) {
  const Plane plane = settings;
  for_half_plane(plane, [&](int at, V ky, int kx, V inside) {
    const V u2 = width2 * norm(frequency(plane, ky, kx)), target = exp_minus(u2 / 2);
    const C p = load(psf, at);
    const V least = max(target * target / 4, splat(noise));
    store(filter, at, conj(p) * (u2 < rim2 ? inside * target / max(norm(p), least) : V{}));
  });
}

void filtered_power(const Plane& settings, PlaneModes filter, const float* power, float scale,
                    float* filtered) {
  const Plane plane = settings;
  std::memset(filtered, 0, sizeof(float) * plane.size());
  for_half_plane(plane, [&](int at, V, int, V) {
    store(filtered + at, scale * norm(load(filter, at)) * max(load(power + at), V{}));
  });
}

// Near a zero of a fitted model's transform, the filter is far from linear and its slope has no
// bound. So the slope may change it by no more than its own size within `reach` pixels.
void filter_slope(const Plane& settings, PlaneModes filter, float width2, float rim2, float reach,
                  PlaneModes slope) {
  const Plane plane = settings;
  for_half_plane(plane, [&](int at, V ky, int kx, V) {
    const V u2 = min(width2 * norm(frequency(plane, ky, kx)), splat(rim2));
    const C own = load(filter, at), rate = load(slope, at) * own * -exp_minus(-u2 / 2);
    store(slope, at, own * rate * (1 / max(reach * sqrt(norm(rate)), splat(1.f))));
  });
}

void noise_moments(const Plane& settings, const float* power, float smoothing,
                   Complex<double> (&sums)[4][4]) {
  const Plane plane = settings;
  C totals[4][4] = {};
  for_half_plane(plane, [&](int at, V ky, int kx, V inside) {
    const C u = frequency(plane, ky, kx);
    C turning{(ky > 0 ? 2 * inside : inside) * load(power + at), V{}};
    if (smoothing > 0) turning.real *= exp_minus(smoothing * norm(u));
#pragma GCC unroll 4
    for (int spin = 0; spin < 4; ++spin, turning = turning * (u * u)) {
      C term = turning;
#pragma GCC unroll 4
      for (int m = 0; m < 4 - spin; ++m, term = term * norm(u)) totals[spin][m] += term;
    }
  });
  for (int spin = 0; spin < 4; ++spin) {
    for (int m = 0; m < 4; ++m) sums[spin][m] = sum(totals[spin][m]);
  }
}

// Returns table[index] in each lane, by shuffling the table two vectors at a time.
V looked_up(const float (&table)[RingProfile::kRings], Mask<float> index) {
  V found{};
#if PDFSYM_BYTES == 64 && !defined(__clang__)
  for (int first = 0; first < RingProfile::kRings; first += 2 * kFloats) {
    const V own = __builtin_shuffle(load(table + first), load(table + first + kFloats), index);
    found = index >= first ? own : found;
  }
#else
  for (int lane = 0; lane < kFloats; ++lane) found[lane] = table[index[lane]];
#endif
  return found;
}

void ring_amplitudes(const Plane& settings, const RingProfile& power, float* amplitudes) {
  const Plane plane = settings;
  constexpr float rings = RingProfile::kRings;
  std::memset(amplitudes, 0, sizeof(float) * plane.size());
  for_half_plane(plane, [&](int at, V ky, int kx, V inside) {
    const C u = frequency(plane, ky, kx), turn = u * u * (1 / max(norm(u), splat(1e-12f)));
    const V radius = sqrt(norm(u)) * power.per_unit;
    const auto ring = __builtin_convertvector(min(radius, splat(rings - 1)), Mask<float>);
    const V own = looked_up(power.mean, ring) + looked_up(power.cosine, ring) * turn.real +
                  looked_up(power.sine, ring) * turn.imag;
    store(amplitudes + at, radius < rings ? inside * sqrt(max(own, V{})) : V{});
  });
}

void write_band(const Plane& unsheared, const Plane& copy, const BandModes& modes,
                PlaneModes shapes, PlaneModes fluxes) {
  const Plane base = unsheared, plane = copy;
  const BandModes band = modes;
  const float smoothing = (band.flux_width2 - band.width2) / 2;
  for_half_plane(plane, [&](int at, V ky, int kx, V inside) {
    const V u2 = norm(frequency(plane, ky, kx));
    if (&unsheared != &copy) {
      inside *= exp_minus(band.width2 / 2 * (u2 - norm(frequency(base, ky, kx))));
    }
    C own = load(band.f, at) * inside;
    if (band.amplitude) own += load(band.white, at) * load(band.amplitude + at);
    if (band.share != 0) {
      store(shapes, at, (band.is_first ? C{} : load(shapes, at)) + own * splat(band.share));
    }
    if (fluxes.real) store(fluxes, at, smoothing > 0 ? own * exp_minus(smoothing * u2) : own);
  });
}

}  // namespace

void add_filter_kernels(Kernels& table) {
  table.scene.deconvolve = deconvolve;
  table.scene.filtered_power = filtered_power;
  table.scene.filter_slope = filter_slope;
  table.scene.noise_moments = noise_moments;
  table.scene.ring_amplitudes = ring_amplitudes;
  table.scene.write_band = write_band;
}

}  // namespace pdfsym::PDFSYM_ISA
