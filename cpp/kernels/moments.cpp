// From power spectra to the Fourier_Quad moment sums.
#include "kernels/functions.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

template <class T>
T first_below(const Modes<T>& modes, const T* power, T threshold, T limit) {
  Vec<T> first = splat(limit);
  for (int i = 0; i < modes.groups * kLanes<T>; i += kLanes<T>) {
    first = min(first, load(power + i) < threshold ? load(modes.k2 + i) : splat(limit));
  }
  return smallest(first);
}

// The step is p⁶ / (p⁶ + c), with c chosen so that the count is exact for a Gaussian.
template <class T>
double core_modes(const Modes<T>& modes, int groups, const T* power, T peak) {
  using V = Vec<T>;
  constexpr T c = T(0.0024849116568445855);  // 1 / (e⁶ - 1)
  const T scale = 1 / peak;
  V count{};
  for (int i = 0; i < groups * kLanes<T>; i += kLanes<T>) {
    const V p = max(load(power + i) * scale, splat(T(1e-4)));
    const V p3 = p * p * p, p6 = p3 * p3;
    count += load(modes.weight + i) * p6 / (p6 + c);
  }
  return sum(count);
}

template <class T>
void weigh(const Modes<T>& modes, const T* psf, const WeightSettings& settings,
           const Weights<T>& weights) {
  using V = Vec<T>;
  const Modes<T> m = modes;
  const Weights<T> w = weights;
  const T xx = settings.to_axes[0][0], xy = settings.to_axes[0][1];
  const T yx = settings.to_axes[1][0], yy = settings.to_axes[1][1];
  const T beta2 = settings.beta2, rim_k2 = settings.rim_k2, peak = settings.psf_peak;
  for (int i = 0; i < w.groups * kLanes<T>; i += kLanes<T>) {
    const V kx = load(m.kx + i), ky = load(m.ky + i);
    const V ku = xx * kx + xy * ky, kv = yx * kx + yy * ky;
    const V k2 = ku * ku + kv * kv;
    store(w.z2_real + i, ku * ku - kv * kv);
    store(w.z2_imag + i, 2 * ku * kv);
    store(w.k2 + i, k2);
    const V transfer = load(m.weight + i) * exp_minus(beta2 * k2) * (peak / load(psf + i));
    store(w.transfer + i, load(m.k2 + i) < rim_k2 ? transfer : V{});
  }
}

template <class T, bool White>
MomentSums sum_moments(const Weights<T>& w, const NetPower<T>& power) {
  using V = Vec<T>;
  V one{}, k2{}, z2_real{}, z2_imag{}, real_real{}, real_imag{}, imag_imag{};
  for (int i = 0; i < w.groups * kLanes<T>; i += kLanes<T>) {
    const V net = load(power.source + i) - power.noise_scale * load(power.noise + i) -
                  (White ? splat(power.floor) : power.floor * load(power.shape + i));
    const V m = net * load(w.transfer + i);
    const V a = load_once(w.z2_real + i), b = load_once(w.z2_imag + i);
    const V ma = m * a, mb = m * b;
    one += m;
    k2 += m * load(w.k2 + i);
    z2_real += ma;
    z2_imag += mb;
    real_real += ma * a;
    real_imag += ma * b;
    imag_imag += mb * b;
  }
  return {sum(one),          sum(k2),      sum(real_real + imag_imag),
          sum(z2_real),      sum(z2_imag), sum(real_real - imag_imag),
          2 * sum(real_imag)};
}

template <class T>
MomentSums moments(const Weights<T>& weights, const NetPower<T>& power) {
  return (power.is_white ? sum_moments<T, true> : sum_moments<T, false>)(weights, power);
}

template <class T>
void add(PixelKernels<T>& table) {
  table.first_below = first_below<T>;
  table.core_modes = core_modes<T>;
  table.weigh = weigh<T>;
  table.moments = moments<T>;
}

}  // namespace

void add_moment_kernels(Kernels& table) {
  add(table.floats);
  add(table.doubles);
}

}  // namespace pdfsym::PDFSYM_ISA
