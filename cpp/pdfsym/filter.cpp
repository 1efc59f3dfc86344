#include "pdfsym/filter.hpp"

#include <algorithm>
#include <cmath>

#include "pdfsym/flags.hpp"

namespace pdfsym {
namespace {

// The window ends where the PSF's power first falls under this share of its peak.
constexpr double kWindowPower = 1e-4;
// A PSF that sums to less than this share of its absolute pixels is noise, or is negative.
constexpr double kLeastNetFlux = 1e-3;
// The most power, as a share of the peak, that a well-sampled PSF has beyond the floor's radius.
constexpr double kMostPsfFloor = 3e-3;
// The most that exp(-β²k²) may be at the window's rim.
constexpr double kMostAtRim = 1e-3;
// In a stamp narrower than this many β, the target Gaussian overlaps its periodic copies.
constexpr double kLeastBetasAcross = 7;

}  // namespace

double invert_jacobian(const double* j, double (&to_axes)[2][2]) {
  const double det = j[0] * j[3] - j[1] * j[2];
  const double scale = std::copysign(1 / std::sqrt(std::abs(det)), det);
  to_axes[0][0] = j[3] * scale;
  to_axes[0][1] = -j[2] * scale;
  to_axes[1][0] = -j[1] * scale;
  to_axes[1][1] = j[0] * scale;
  const double mean = (j[0] * j[0] + j[1] * j[1] + j[2] * j[2] + j[3] * j[3]) * scale * scale / 2;
  return mean - std::sqrt(std::max(mean * mean - 1, 0.0));
}

template <class T>
Filter<T>::Filter(const Grid<T>& grid) : grid_(grid), psf_(grid), storage_(4 * grid.size()) {
  const auto part = [&](int i) { return storage_.data() + i * grid.size(); };
  weights_ = {0, part(0), part(1), part(2), part(3)};
}

template <class T>
void Filter<T>::set_psf(Transformer<T>& transform, const Stamps& psfs, Index i) {
  const bool finite = transform(psfs, i, psf_, psfs.after(i));
  const T* power = psf_.power.data();
  const T peak = power[0];
  if (!finite || !(std::sqrt(peak * psf_.scale) > kLeastNetFlux * psf_.flux)) {
    psf_flags_ = kBadPsf;
    return;
  }
  psf_flags_ = psf_.floor > kMostPsfFloor * peak ? kUndersampled : 0;
  const Modes<T> modes = grid_.modes();
  rim_k2_ = grid_.kernels.first_below(modes, power, T(kWindowPower * peak), T(kPi * kPi));
  weights_.groups = grid_.groups_within(rim_k2_);
  // The core is a disc of radius 1/β₀, and each mode covers (2π)² / pixels of it.
  const double core = grid_.kernels.core_modes(modes, weights_.groups, power, peak);
  psf_size_ = std::sqrt(grid_.ny * grid_.nx / (4 * kPi * core));
}

template <class T>
void Filter<T>::set_target(double beta, const double* jacobian) {
  target_flags_ = 0;
  if (psf_flags_ & kBadPsf) return;
  beta_ = beta > 0 ? beta : kBetaPerPsfSize * psf_size_;
  settings_ = {{{1, 0}, {0, 1}}, beta_ * beta_, rim_k2_, psf_.power[0]};
  const double narrowest =
      settings_.beta2 * (jacobian ? invert_jacobian(jacobian, settings_.to_axes) : 1);
  if (narrowest * rim_k2_ < -std::log(kMostAtRim)) target_flags_ |= kSmallBeta;
  if (std::min(grid_.ny, grid_.nx) < kLeastBetasAcross * beta_) target_flags_ |= kSmallStamp;
  grid_.kernels.weigh(grid_.modes(), psf_.power.data(), settings_, weights_);
}

template class Filter<float>;
template class Filter<double>;

}  // namespace pdfsym
