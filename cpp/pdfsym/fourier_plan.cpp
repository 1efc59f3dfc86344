#include "pdfsym/fourier_plan.hpp"

#include <cmath>
#include <stdexcept>

namespace pdfsym {
namespace {

template <class T>
Complex<T> root_of_unity(int k, int n) {
  return {T(std::cos(2 * kPi * k / n)), T(-std::sin(2 * kPi * k / n))};
}

}  // namespace

template <class T>
bool FourierPlan<T>::suits(int length) {
  if (length <= 0 || length % 4) return false;
  for (int prime : {2, 3, 5}) {
    while (length % prime == 0) length /= prime;
  }
  return length == 1;
}

template <class T>
FourierPlan<T>::FourierPlan(int length) {
  if (!suits(length)) throw std::invalid_argument("no plan for a transform of that length");
  // No stage has a radix of 2, which would cost a pass for little.
  const int twos = length & -length, first = twos == 4 ? 4 : twos == 8 || twos == 32 ? 8 : 16;
  stages_.length = length;
  stages_.radix[stages_.count++] = first;
  starts_ = {0};
  for (int done = first; done < length;) {
    const int left = length / done;
    const int radix = left % 8 == 0 && left % 32 != 16 ? 8 : left % 4 == 0 ? 4 : left % 3 ? 5 : 3;
    if (stages_.count == Stages<T>::kMost) throw std::invalid_argument("a transform is too long");
    stages_.radix[stages_.count++] = radix;
    for (int k = 1; k < done; ++k) {
      for (int m = 1; m < radix; ++m) twiddles_.push_back(root_of_unity<T>(k * m, done * radix));
    }
    // The stage joins the transforms of `radix` interleaved strands, which lie one after another.
    std::vector<int> starts;
    for (int strand = 0; strand < radix; ++strand) {
      for (int start : starts_) starts.push_back(start * radix + strand);
    }
    starts_ = starts, done *= radix;
  }
  for (int k = 0; k < length; ++k) turns_.push_back(root_of_unity<T>(k, 2 * length));
  stages_.starts = starts_.data(), stages_.twiddles = twiddles_.data();
}

template class FourierPlan<float>;
template class FourierPlan<double>;

}  // namespace pdfsym
