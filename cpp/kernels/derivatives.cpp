// The Fourier transforms of a scene's derivatives: f_pq has the kernel (iu)^p (iu*)^q.
#include "kernels/complex.hpp"
#include "kernels/functions.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

using V = Vec<float>;
using C = Complex<V>;
constexpr int kWidth = kLanes<float>;

C frequency(const Plane& plane, int ky, V kx) {
  return {plane.u_by_x.real * kx + plane.u_by_y.real * float(ky),
          plane.u_by_x.imag * kx + plane.u_by_y.imag * float(ky)};
}

// A PSF is narrower than the target, so its transform is under half the target's only where it is
// noise. The filter is held to 2 there.
void deconvolve(const Plane& settings, PlaneModes psf, float noise, float rim2, PlaneModes filter) {
  const Plane plane = settings;
  const V lanes = lane_numbers();
  const int first = -(plane.reach / kWidth + 1) * kWidth;
  for (int ky = 0; ky <= plane.reach; ++ky) {
    for (int kx = first; kx <= plane.reach; kx += kWidth) {
      const int at = plane.at(ky, kx);
      const V u2 = norm(frequency(plane, ky, lanes + float(kx))), target = exp_minus(u2 / 2);
      const C p{load(psf.real + at), load(psf.imag + at)};
      const V least = max(target * target / 4, splat(noise));
      const C found = conj(p) * (u2 < rim2 ? target / max(norm(p), least) : V{});
      store(filter.real + at, found.real);
      store(filter.imag + at, found.imag);
    }
  }
}

void noise_moments(const Plane& settings, const float* power, Complex<double> (&sums)[4][4]) {
  const Plane plane = settings;
  const V lanes = lane_numbers();
  C totals[4][4] = {};
  for (int ky = 0; ky <= plane.reach; ++ky) {
    const int width = plane.width[ky];
    for (int kx = -(width / kWidth + 1) * kWidth; kx <= width; kx += kWidth) {
      const V x = lanes + float(kx), copies = abs(x) <= float(width) ? splat(ky ? 2.f : 1.f) : V{};
      const C u = frequency(plane, ky, x);
      C turning{copies * load(power + plane.at(ky, kx)), V{}};
#pragma GCC unroll 4
      for (int spin = 0; spin < 4; ++spin, turning = turning * (u * u)) {
        C term = turning;
#pragma GCC unroll 4
        for (int m = 0; m < 4 - spin; ++m, term = term * norm(u)) totals[spin][m] += term;
      }
    }
  }
  for (int spin = 0; spin < 4; ++spin) {
    for (int m = 0; m < 4; ++m) sums[spin][m] = sum(totals[spin][m]);
  }
}

template <Derivative Which>
C differentiate(C f, C u) {
  const V u2 = norm(u);
  if constexpr (Which == kF00And11) return f + times_i(f) * -u2;
  if constexpr (Which == kF10) return times_i(f * u);
  if constexpr (Which == kF20) return f * (u * u) * splat(-1.f);
  if constexpr (Which == kF21) return times_i(f * u) * -u2;
  if constexpr (Which == kF30) return times_i(f * u) * (u * u) * splat(-1.f);
  if constexpr (Which == kF31) return f * (u * u) * u2;
  if constexpr (Which == kF40) return f * ((u * u) * (u * u));
  if constexpr (Which == kF22) return f * (u2 * u2);
}

// Sampling on a coarse grid adds up the modes that are n apart.
template <Derivative Which>
void fold(const Plane& settings, PlaneModes f, float* out, int stride) {
  const Plane plane = settings;
  const V lanes = lane_numbers();
  for (int y = 0; y < plane.n; ++y, out += stride) {
    for (int x = 0; x < plane.n; x += kWidth) {
      C total{};
      for (int ky = y - plane.n; ky < plane.n; ky += plane.n) {
        const int row = ky < 0 ? -ky : ky, width = row <= plane.reach ? plane.width[row] : -1;
        const auto add = [&](int kx) {
          const C mode{load(f.real + plane.at(ky, kx)), load(f.imag + plane.at(ky, kx))};
          total += differentiate<Which>(mode, frequency(plane, ky, lanes + float(kx)));
        };
        if (x <= width) add(x);
        if (plane.n - x - kWidth < width) add(x - plane.n);
      }
      const V real = total.real, imag = -total.imag;
      store(out + 2 * x, shuffle(real, imag, [](int i) { return i / 2 + i % 2 * kWidth; }));
      store(out + 2 * x + kWidth,
            shuffle(real, imag, [](int i) { return (kWidth + i) / 2 + i % 2 * kWidth; }));
    }
  }
}

template <int... Which>
void add_folds(SceneKernels& table, std::integer_sequence<int, Which...>) {
  ((table.fold[Which] = fold<Derivative(Which)>), ...);
}

}  // namespace

void add_derivative_kernels(Kernels& table) {
  table.scene.deconvolve = deconvolve;
  table.scene.noise_moments = noise_moments;
  add_folds(table.scene, std::make_integer_sequence<int, kDerivatives>());
}

}  // namespace pdfsym::PDFSYM_ISA
