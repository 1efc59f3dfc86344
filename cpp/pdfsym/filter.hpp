// The conversion from an image's own PSF to a round Gaussian one.
#pragma once

#include "pdfsym/spectrum.hpp"

namespace pdfsym {

constexpr double kBetaPerPsfSize = 1.5;

// Sets the inverse transpose of the Jacobian scaled to |det| = 1. Returns the square of its smaller
// singular value.
double invert_jacobian(const double* j, double (&to_axes)[2][2]);

template <class T>
class Filter {
 public:
  explicit Filter(const Grid<T>& grid);

  // Takes PSF i, and finds its window and its size.
  void set_psf(Transformer<T>& transform, const Stamps& psfs, Index i);
  // Fills the weights. A beta of 0 is automatic; the Jacobian is four numbers by rows, or null.
  void set_target(double beta, const double* jacobian);

  const Weights<T>& weights() const { return weights_; }
  const WeightSettings& settings() const { return settings_; }
  const T* psf_power() const { return psf_.power.data(); }
  double psf_size() const { return psf_size_; }
  double beta() const { return beta_; }
  std::int32_t flags() const { return psf_flags_ | target_flags_; }

 private:
  const Grid<T>& grid_;
  Spectrum<T> psf_;
  Buffer<T> storage_;
  Weights<T> weights_;
  WeightSettings settings_{};
  T rim_k2_ = 0;
  double psf_size_ = 0, beta_ = 0;
  std::int32_t psf_flags_ = 0, target_flags_ = 0;
};

}  // namespace pdfsym
