// The sums by which noise moves a function of the moments. docs/score.md derives them.
#include "kernels/functions.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

// The noise power is e^y, with y = -ln(PSF power). Its round part is e^(a r + b r² + c r³) in
// r = β|k|, fitted where the couplings have weight. A further weight e^(y/2) makes that the mean of
// e^y about each ring, to second order in the PSF's ellipticity.
template <class T>
double couple(const Modes<T>& modes, const T* psf, const WeightSettings& settings,
              const Weights<T>& weights, const NoiseWeights<T>& noise) {
  using V = Vec<T>;
  constexpr int lanes = kLanes<T>;
  const Weights<T> w = weights;
  const NoiseWeights<T> out = noise;
  const T beta2 = settings.beta2, inverse_peak = 1 / settings.psf_peak;
  const int size = w.groups * lanes;
  // The two outputs hold y and r until the fit is known.
  for (int i = 0; i < size; i += lanes) {
    const V power = max(load(psf + i) * inverse_peak, splat(T(1e-9)));
    const auto y = log(__builtin_convertvector(power, Vec<float, lanes>));
    store(out.anisotropy + i, -__builtin_convertvector(y, V));
  }
  for (int i = 0; i < size; ++i) {
    const T r2 = beta2 * w.k2[i];
    out.gradient[i] = sizeof(T) == 4 ? __builtin_sqrtf(r2) : T(__builtin_sqrt(r2));
  }
  // Twice the squared transfer of one mode, for each mode that an entry stands for.
  const auto squared = [&](int i) {
    const V transfer = load(w.transfer + i);
    return transfer * transfer * (3 - load(modes.weight + i));
  };
  V total{}, powers[5] = {}, targets[3] = {};
  for (int i = 0; i < size; i += lanes) {
    const V r = load(out.gradient + i), r2 = r * r, y = load(out.anisotropy + i);
    const V in_window = load(w.transfer + i) > 0 ? load(modes.weight + i) : V{};
    const V weight = in_window * r2 * r * exp_minus(T(4. / 3) * r2 - y / 2);
    total += squared(i);
    V term = weight * r2, target = weight * r * y;
    for (V& each : powers) each += term, term *= r;
    for (V& each : targets) each += target, target *= r;
  }
  // Gaussian elimination; the ridge serves stamps with too few modes to fix three terms.
  double system[3][4], fit[3];
  double moment[5];
  for (int k = 0; k < 5; ++k) moment[k] = sum(powers[k]);
  for (int row = 0; row < 3; ++row) {
    for (int k = 0; k < 3; ++k) system[row][k] = moment[row + k];
    system[row][row] = system[row][row] * (1 + 1e-6) + 1e-30;
    system[row][3] = sum(targets[row]);
  }
  for (int pivot = 0; pivot < 2; ++pivot) {
    for (int row = pivot + 1; row < 3; ++row) {
      const double factor = system[row][pivot] / system[pivot][pivot];
      for (int k = pivot; k < 4; ++k) system[row][k] -= factor * system[pivot][k];
    }
  }
  for (int row = 2; row >= 0; --row) {
    for (int k = row + 1; k < 3; ++k) system[row][3] -= system[row][k] * fit[k];
    fit[row] = system[row][3] / system[row][row];
  }
  const T a = fit[0], b = fit[1], c = fit[2];
  for (int i = 0; i < size; i += lanes) {
    const V r = load(out.gradient + i), y = load(out.anisotropy + i);
    // The round part's share of the noise; the bound serves far modes, where the fit runs wild.
    const V share = exp_minus(max(y - r * (a + r * (b + r * c)), splat(T(-3))));
    const V slope = a / max(r, splat(T(1e-3))) + (2 * b + 3 * c * r);
    store(out.anisotropy + i, squared(i) * (1 - share));
    store(out.gradient + i, squared(i) * share * slope);
  }
  return sum(total);
}

template <class T>
void couplings(const Weights<T>& weights, const NoiseWeights<T>& noise, const NetPower<T>& power,
               T beta2, CouplingSums& sums) {
  using V = Vec<T>;
  const Weights<T> w = weights;
  const NoiseWeights<T> by = noise;
  const NetPower<T> p = power;
  // Calls add(i, the source's power, the noise stamp's, λ, Re κ, Im κ) for each vector of modes.
  const auto for_modes = [&](auto add) {
    for (int i = 0; i < w.groups * kLanes<T>; i += kLanes<T>) {
      add(i, load(p.source + i), p.noise_scale * load(p.noise + i), 1 - beta2 * load(w.k2 + i),
          -beta2 / 2 * load(w.z2_real + i), -beta2 / 2 * load(w.z2_imag + i));
    }
  };
  const auto finish = [](const auto& vectors, double* out) {
    for (const V& each : vectors) *out++ = sum(each);
  };

  V plain[3] = {}, psf[kPsfSums] = {};
  for_modes([&](int i, V source, V blank, V l, V a, V b) {
    const V transfer = load(w.transfer + i), net = transfer * (source - blank - p.floor) * (1 + l);
    plain[0] += net * a, plain[1] += net * b, plain[2] += transfer * blank;
    const V m = load(by.anisotropy + i) * (source + blank), ml = m * l, ma = m * a, mb = m * b;
    psf[0] += m, psf[1] += ml, psf[2] += ml * l;
    psf[3] += ma, psf[4] += mb, psf[5] += ma * l, psf[6] += mb * l;
    psf[7] += ma * a - mb * b, psf[8] += 2 * ma * b;
  });
  finish(plain, sums.plain);
  finish(psf, sums.psf);

  V shear[kShearSums] = {};
  for_modes([&](int i, V source, V blank, V l, V a, V b) {
    const V m = load(by.gradient + i) * (source + blank), l2 = l * l;
    const V re1 = m * a, im1 = -m * b;                         // m κ*
    const V re2 = re1 * a + im1 * b, im2 = im1 * a - re1 * b;  // m κ*²
    const V norm = re1 * a - im1 * b;                          // m |κ|²
    shear[0] += re1, shear[1] += im1, shear[2] += re1 * l, shear[3] += im1 * l;
    shear[4] += re1 * l2, shear[5] += im1 * l2, shear[6] += re2, shear[7] += im2;
    shear[8] += re2 * l, shear[9] += im2 * l;
    shear[10] += re2 * a + im2 * b, shear[11] += im2 * a - re2 * b;
    shear[12] += norm, shear[13] += norm * l;
  });
  finish(shear, sums.shear);
}

}  // namespace

void add_coupling_kernels(Kernels& table) {
  table.single.couple = couple<float>;
  table.dual.couple = couple<double>;
  table.single.couplings = couplings<float>;
  table.dual.couplings = couplings<double>;
}

}  // namespace pdfsym::PDFSYM_ISA
