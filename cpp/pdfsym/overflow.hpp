// Whether a source overflows its stamp.
//
// Its light, summed along one axis, then still falls at the ends of the other. That fall is the
// mean of a band just inside each end less that of the band at the end, which no sky changes.
#pragma once

#include <complex>
#include <vector>

#include "pdfsym/stamps.hpp"

namespace pdfsym {

class OverflowTest {
 public:
  OverflowTest(int ny, int nx);

  // A quick test on a stamp's transform, which few stamps pass. `noise` is the power of its noise.
  template <class T>
  bool suspects(const T* modes, int stride, double noise) const {
    for (int axis : {0, 1}) {
      const Index step = axis ? 2 : stride;
      double fall = 0, tilt = 0;
      const T* mode = modes;
      for (const Factors& factors : factors_[axis]) {
        mode += step;
        fall += factors.fall.real() * mode[0] + factors.fall.imag() * mode[1];
        tilt += factors.tilt.real() * mode[0] + factors.tilt.imag() * mode[1];
      }
      const double lowest2 =
          double(modes[step]) * modes[step] + double(modes[step + 1]) * modes[step + 1];
      const double least = std::max(least_[axis] * noise, kLeastShare * kLeastShare / 4 * lowest2);
      if (fall * fall > least || tilt * tilt > least) return true;
    }
    return false;
  }

  // The full test, on the pixels of stamp i.
  bool overflows(const Stamps& stamps, Index i) const;

 private:
  // The fall, times the stamp's side and averaged over both axes, must be this share of the flux,
  // and this many sigma.
  static constexpr double kLeastShare = 0.16, kSigmas = 5;

  // What gives the fall, and the difference of the two end bands, from the modes k > 0 of an axis.
  struct Factors {
    std::complex<double> fall, tilt;
  };
  std::vector<Factors> factors_[2];
  double least_[2] = {};  // half the fall's square at kSigmas, for unit noise power
};

}  // namespace pdfsym
