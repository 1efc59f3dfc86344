// The sums by which noise moves a function of the moments. docs/score.md derives them.
#include "kernels/complex.hpp"
#include "kernels/functions.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

// The noise power is e^y, with y = ln(shape / PSF power). Its isotropic part is e^(a r + b r² + c
// r³) in r = β|k|, fitted where the couplings have weight. A further weight e^(y/2) makes that the
// mean of e^y about each annulus, to second order in the PSF's ellipticity.
template <class T>
double couple(const Modes<T>& modes, const T* psf, const T* shape, const WeightSettings& settings,
              const Weights<T>& weights, const NoiseWeights<T>& noise) {
  using V = Vec<T>;
  constexpr int lanes = kLanes<T>;
  const Weights<T> w = weights;
  const NoiseWeights<T> out = noise;
  const T beta2 = settings.beta2, inverse_peak = 1 / settings.psf_peak;
  const int size = w.groups * lanes;
  // The two outputs hold y and r until the fit is known.
  for (int i = 0; i < size; i += lanes) {
    const V power =
        max(load(psf + i) * inverse_peak, splat(T(1e-9))) / max(load(shape + i), splat(T(1e-3)));
    const auto y = log(__builtin_convertvector(power, Vec<float, lanes>));
    store(out.anisotropy + i, -__builtin_convertvector(y, V));
  }
  for (int i = 0; i < size; ++i) {
    const T r2 = beta2 * w.k2[i];
    out.gradient[i] = sizeof(T) == 4 ? __builtin_sqrtf(r2) : T(__builtin_sqrt(r2));
  }
  // Twice the squared transfer of one mode times its noise, for each mode that an entry stands for.
  const auto squared = [&](int i) {
    const V transfer = load(w.transfer + i);
    return transfer * transfer * (3 - load(modes.weight + i)) * load(shape + i);
  };
  V total{}, powers[5] = {}, targets[3] = {};
  for (int i = 0; i < size; i += lanes) {
    const V r = load(out.gradient + i), r2 = r * r, y = load(out.anisotropy + i);
    const V in_window = load(w.transfer + i) > 0 ? load(modes.weight + i) : V{};
    const V weight = in_window * r2 * r * exp_minus(T(4. / 3) * r2 - y / 2);
    total += squared(i) * load(shape + i);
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
    // The isotropic part's share of the noise; the bound serves far modes, where the fit runs wild.
    const V share = exp_minus(max(y - r * (a + r * (b + r * c)), splat(T(-3))));
    const V slope = a / max(r, splat(T(1e-3))) + (2 * b + 3 * c * r);
    store(out.anisotropy + i, squared(i) * (1 - share));
    store(out.gradient + i, squared(i) * share * slope);
  }
  return sum(total);
}

template <class T>
CouplingSums couplings(const Weights<T>& weights, const NoiseWeights<T>& noise,
                       const NetPower<T>& power, T beta2) {
  using V = Vec<T>;
  const Weights<T> w = weights;
  const NoiseWeights<T> by = noise;
  const NetPower<T> p = power;
  // Calls add(i, the source's power, the noise stamp's, λ, κ) for each vector of modes.
  const auto for_modes = [&](auto add) {
    for (int i = 0; i < w.groups * kLanes<T>; i += kLanes<T>) {
      add(i, load(p.source + i), p.noise_scale * load(p.noise + i), 1 - beta2 * load(w.k2 + i),
          Complex<V>{-beta2 / 2 * load(w.z2_real + i), -beta2 / 2 * load(w.z2_imag + i)});
    }
  };
  CouplingSums sums;

  Complex<V> Y{};
  V blanks{};
  PsfSums<V> psf{};
  for_modes([&](int i, V source, V blank, V lambda, Complex<V> kappa) {
    const V transfer = load(w.transfer + i);
    Y += kappa * (transfer * (source - blank - p.floor * load(p.shape + i)) * (1 + lambda));
    blanks += transfer * blank;
    const V M = load(by.anisotropy + i) * (source + blank), Z = M * lambda;
    const Complex<V> G = kappa * M;
    psf.MM += M, psf.MZ += Z, psf.ZZ += Z * lambda;
    psf.GM += G, psf.GZ += G * lambda, psf.GG += G * kappa;
  });
  sums.Y = sum(Y);
  sums.blank = sum(blanks);
  sums.psf = {sum(psf.MM), sum(psf.MZ), sum(psf.ZZ), sum(psf.GM), sum(psf.GZ), sum(psf.GG)};

  ShearSums<V> shear{};
  for_modes([&](int i, V source, V blank, V lambda, Complex<V> kappa) {
    const Complex<V> M = conj(kappa) * (load(by.gradient + i) * (source + blank));
    const Complex<V> H = M * conj(kappa);
    const V G = (M * kappa).real;
    shear.MM += M, shear.MZ += M * lambda, shear.ZZ += M * (lambda * lambda);
    shear.HM += H, shear.HZ += H * lambda, shear.HH += H * conj(kappa);
    shear.GM += G, shear.GZ += G * lambda;
  });
  sums.shear = {sum(shear.MM), sum(shear.MZ), sum(shear.ZZ), sum(shear.HM),
                sum(shear.HZ), sum(shear.HH), sum(shear.GM), sum(shear.GZ)};
  return sums;
}

}  // namespace

void add_coupling_kernels(Kernels& table) {
  table.floats.couple = couple<float>;
  table.doubles.couple = couple<double>;
  table.floats.couplings = couplings<float>;
  table.doubles.couplings = couplings<double>;
}

}  // namespace pdfsym::PDFSYM_ISA
