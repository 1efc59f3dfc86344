// The Fourier transforms of a scene's derivatives: f_pq has the kernel (iu)^p (iu*)^q.
#include "kernels/plane.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

using V = Vec<float>;
using C = Complex<V>;
constexpr int kWidth = kLanes<float>;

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
  if constexpr (Which == kTwoFields) return f;
}

// The modes of a real field at k and -k are conjugate.
C modes_at(const Plane& plane, PlaneModes f, int ky, int kx) {
  if (ky >= 0) return load(f, plane.at(ky, kx));
  const auto reversed = [](V v) { return shuffle(v, v, [](int i) { return kWidth - 1 - i; }); };
  const C opposite = load(f, plane.at(-ky, -kx - (kWidth - 1)));
  return {reversed(opposite.real), -reversed(opposite.imag)};
}

// Sampling on a coarse grid adds up the modes that are n apart.
template <Derivative Which>
void fold(const Plane& settings, PlaneModes f, PlaneModes second, float* out, int stride) {
  const Plane plane = settings;
  const V lanes = lane_numbers();
  for (int y = 0; y < plane.n; ++y, out += stride) {
    for (int x = 0; x < plane.n; x += kWidth) {
      C total{};
      for (int ky = y - plane.n; ky < plane.n; ky += plane.n) {
        const int row = ky < 0 ? -ky : ky, width = row <= plane.reach ? plane.width[row] : -1;
        const auto add = [&](int kx) {
          C mode = modes_at(plane, f, ky, kx);
          if constexpr (Which == kTwoFields) mode += times_i(modes_at(plane, second, ky, kx));
          const V own = lanes + float(kx), inside = abs(own) <= float(width) ? splat(1.f) : V{};
          total += differentiate<Which>(mode * inside, frequency(plane, ky, own));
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
  add_folds(table.scene, std::make_integer_sequence<int, kDerivatives>());
}

}  // namespace pdfsym::PDFSYM_ISA
