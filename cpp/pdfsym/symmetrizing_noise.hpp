// The least smooth noise that takes the spin-2 part out of a spectrum, annulus by annulus.
#pragma once

#include <algorithm>
#include <complex>

namespace pdfsym {

class SymmetrizingNoise {
 public:
  // For frequencies u with |u| under `rim`.
  explicit SymmetrizingNoise(double rim) : per_unit_(kAnnuli / rim) {}

  void include(std::complex<double> u, double power) {
    if (const int i = annulus(u); i < kAnnuli) {
      spin2_[i] += 2 * power * u * u / std::norm(u);
      ++modes_[i];
    }
  }

  // The spectrum's annulus has a term a cos 2(θ - θ₀), and this is a (1 - cos 2(θ - θ₀)).
  double power(std::complex<double> u) const {
    const int i = annulus(u);
    if (i >= kAnnuli) return 0;
    const std::complex<double> a = spin2_[i] / double(modes_[i]);
    return std::max(std::sqrt(std::norm(a)) - (std::conj(a) * u * u).real() / std::norm(u), 0.0);
  }

 private:
  static constexpr int kAnnuli = 16;
  int annulus(std::complex<double> u) const { return int(std::sqrt(std::norm(u)) * per_unit_); }

  double per_unit_;
  std::complex<double> spin2_[kAnnuli] = {};
  int modes_[kAnnuli] = {};
};

}  // namespace pdfsym
