// How the noise's spectrum enters a scene's e and R.
#pragma once

#include <complex>

#include "pdfsym/scene/kernels.hpp"

namespace pdfsym {

// Sums over modes of the noise's power in f times u^a u*^b, for a + b even and up to 6.
struct NoiseMoments {
  // [(a - b)/2][b] for a >= b; the others are their conjugates.
  Complex<double> sums[4][4] = {};

  std::complex<double> operator()(int a, int b) const {
    if ((a + b) % 2) return 0;
    if (a < b) return std::conj((*this)(b, a));
    return {sums[(a - b) / 2][b].real, sums[(a - b) / 2][b].imag};
  }
  void add(const NoiseMoments& other, double factor);
  double variance() const { return sums[0][0].real; }
  // The largest share of a moment that has spin 2.
  double anisotropy() const;
};

// In units of the variance of f.
NoiseTerms noise_terms(const NoiseMoments& moments);

}  // namespace pdfsym
