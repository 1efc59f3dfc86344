#include "pdfsym/extension.hpp"

#include <cmath>

namespace pdfsym {

template <class T>
Extension<T>::Extension(const Grid<T>& grid)
    : grid_(grid),
      anisotropy_(grid.size()),
      gradient_(grid.size()),
      weights_{anisotropy_.data(), gradient_.data()} {}

template <class T>
void Extension<T>::prepare(const Filter<T>& filter, const T* shape) {
  const Modes<T> modes = grid_.modes();
  scatter_ = std::sqrt(grid_.kernels.couple(modes, filter.psf_power(), shape, filter.settings(),
                                            filter.weights(), weights_));
  of_noise_ = grid_.kernels.moments(filter.weights(), {modes.k2, modes.k2, 1, -1, shape});
}

template <class T>
Extended Extension<T>::measure(const Filter<T>& filter, const NetPower<T>& power,
                               const MomentSums& moments, const NoiseLevel& noise,
                               double unit) const {
  using Value = Extended::Value;
  const double beta2 = filter.settings().beta2;
  const CouplingSums sums = grid_.kernels.couplings(filter.weights(), weights_, power, T(beta2));
  const auto value = [](const Complex<double>& sum) { return Value(sum.real, sum.imag); };

  // An error in the floor moves all moments together, by those of the noise.
  const double M = of_noise_.one, Z = M - beta2 * of_noise_.k2;
  const Value G = -beta2 / 2 * Value(of_noise_.z2_real, of_noise_.z2_imag);
  const double N = beta2 * (of_noise_.k2 - beta2 / 2 * of_noise_.k4);
  const double shared = noise.floor_variance * noise.power / 2;
  const double with_level = noise.is_the_floor ? shared * unit : 0, each = unit / scatter_;

  Extended out;
  out.M0 = moments.one * unit;
  out.M2 = (moments.one - beta2 * moments.k2) * unit;
  out.Y = value(sums.Y) * unit;
  out.M0_noise = noise.power * scatter_ * unit;
  out.beta0 = filter.psf_size();
  out.whiteness = noise.has_stamp && noise.power > 0 ? sums.blank / (noise.power * M) : 1;
  out.P_MM = sums.psf.MM * each;
  out.P_MZ = sums.psf.MZ * each;
  out.P_ZZ = sums.psf.ZZ * each;
  out.P_GM = (value(sums.psf.GM) + shared * G * M) * each;
  out.P_GZ = (value(sums.psf.GZ) + shared * G * Z) * each;
  out.P_GG = value(sums.psf.GG) * each;
  out.P_GS = -with_level * G;
  out.R_MM = value(sums.shear.MM) * each;
  out.R_MZ = value(sums.shear.MZ) * each;
  out.R_ZZ = value(sums.shear.ZZ) * each;
  out.R_HM = value(sums.shear.HM) * each;
  out.R_HZ = value(sums.shear.HZ) * each;
  out.R_HH = value(sums.shear.HH) * each;
  out.R_GM = (sums.shear.GM - shared * N * M) * each;
  out.R_GZ = (sums.shear.GZ - shared * N * Z) * each;
  out.R_GS = with_level * N;
  return out;
}

template class Extension<float>;
template class Extension<double>;

}  // namespace pdfsym
