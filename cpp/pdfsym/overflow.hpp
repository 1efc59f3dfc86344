// Whether a source overflows its stamp.
//
// Its light, summed along one axis, then still falls at the ends of the other. That fall is the
// mean of a band just inside each end less that of the band at the end, which no sky changes.
#pragma once

#include <algorithm>
#include <complex>
#include <functional>
#include <vector>

#include "pdfsym/stamps.hpp"

namespace pdfsym {

class OverflowTest {
 public:
  // place(ky, kx) says where a mode's two parts lie in a stamp's transform.
  OverflowTest(int ny, int nx, const std::function<Complex<int>(int, int)>& place);

  // A quick test on that transform, which few stamps pass. `noise` is the power of its noise.
  template <class T>
  bool suspects(const T* modes, double noise) const {
    for (int axis : {0, 1}) {
      if (factors_[axis].empty()) continue;
      double fall = 0, tilt = 0;
      for (const Factors& factors : factors_[axis]) {
        const double real = modes[factors.place.real], imag = modes[factors.place.imag];
        fall += factors.fall.real() * real + factors.fall.imag() * imag;
        tilt += factors.tilt.real() * real + factors.tilt.imag() * imag;
      }
      const auto [real, imag] = factors_[axis][0].place;
      const double lowest2 = double(modes[real]) * modes[real] + double(modes[imag]) * modes[imag];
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
    Complex<int> place;
  };
  std::vector<Factors> factors_[2];
  double least_[2] = {};  // half the fall's square at kSigmas, for unit noise power
};

}  // namespace pdfsym
