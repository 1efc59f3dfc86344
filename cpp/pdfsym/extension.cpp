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
void Extension<T>::prepare(const Filter<T>& filter) {
  const Modes<T> modes = grid_.modes();
  scatter_ = std::sqrt(grid_.kernels.couple(modes, filter.psf_power(), filter.settings(),
                                            filter.weights(), weights_));
  white_ = grid_.kernels.moments(filter.weights(), {modes.k2, modes.k2, 1, -1});
}

template <class T>
void Extension<T>::fill(const Filter<T>& filter, const NetPower<T>& power,
                        const MomentSums& moments, const NoiseLevel& noise, double unit,
                        double* out) const {
  const double beta2 = filter.settings().beta2;
  CouplingSums sums;
  grid_.kernels.couplings(filter.weights(), weights_, power, T(beta2), sums);

  // An error in the floor moves all moments together, by those of white noise.
  const double m = white_.one, z = m - beta2 * white_.k2;
  const double g[] = {-beta2 / 2 * white_.z2_real, -beta2 / 2 * white_.z2_imag};
  const double n = beta2 * (white_.k2 - beta2 / 2 * white_.k4);
  const double shared = noise.floor_variance * noise.power / 2;
  for (int part : {0, 1}) {
    sums.psf[3 + part] += shared * g[part] * m;
    sums.psf[5 + part] += shared * g[part] * z;
  }
  sums.shear[12] -= shared * n * m;
  sums.shear[13] -= shared * n * z;
  const double with_level = noise.is_the_floor ? shared * unit : 0;

  *out++ = moments.one * unit;
  *out++ = (moments.one - beta2 * moments.k2) * unit;
  *out++ = sums.plain[0] * unit;
  *out++ = sums.plain[1] * unit;
  *out++ = noise.power * scatter_ * unit;
  *out++ = filter.psf_size();
  *out++ = noise.has_stamp && noise.power > 0 ? sums.plain[2] / (noise.power * m) : 1;
  for (double sum : sums.psf) *out++ = sum * (unit / scatter_);
  for (double part : g) *out++ = -with_level * part;
  for (double sum : sums.shear) *out++ = sum * (unit / scatter_);
  *out = with_level * n;
}

template class Extension<float>;
template class Extension<double>;

}  // namespace pdfsym
