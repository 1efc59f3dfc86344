#include "pdfsym/row_transform.hpp"

#include <cmath>
#include <stdexcept>

namespace pdfsym {
namespace {

constexpr int kForward = -1;
// Timed planning would pick other plans, and so other rounding errors, from one run to the next.
constexpr unsigned kEstimate = 1u << 6, kDestroyInput = 1u << 0;

// FFTW has no vector code for prime factors above 13; for short rows a direct sum is far faster.
bool suits_direct_sum(int length) {
  int rest = length;
  for (int prime : {2, 3, 5, 7, 11, 13}) {
    while (rest % prime == 0) rest /= prime;
  }
  return rest > 1 && length <= 256;
}

// Whole vectors of power, and no multiple of 512 bytes, which would crowd a few cache sets.
template <class T>
int row_stride(int length, int lanes) {
  const int stride = 2 * round_up(length + length % 2, lanes);
  return stride * sizeof(T) % 512 ? stride : stride + kCacheLine / sizeof(T);
}

}  // namespace

template <class T>
RowTransform<T>::RowTransform(const PixelKernels<T>& kernels, int length, int rows)
    : kernels_(kernels),
      fftw_(fftw::functions(sizeof(T) == sizeof(float))),
      length_(length),
      rows_(rows),
      stride_(row_stride<T>(length, kernels.lanes)) {
  if (suits_direct_sum(length)) {
    tabulate();
    return;
  }
  Buffer<T> in(size()), out(size());
  const fftw::Dimension along{length, 1, 1}, across{rows, stride_ / 2, stride_ / 2};
  const std::lock_guard lock(fftw::planner_mutex());
  if (fftw_.plan_with_threads) fftw_.plan_with_threads(1);
  plan_ =
      fftw_.plan(1, &along, 1, &across, in.data(), out.data(), kForward, kEstimate | kDestroyInput);
  if (!plan_) throw std::runtime_error("FFTW could not plan a transform");
}

template <class T>
RowTransform<T>::~RowTransform() {
  const std::lock_guard lock(fftw::planner_mutex());
  if (plan_) fftw_.destroy(plan_);
}

// For each vector of outputs k and each term j: a vector of (cos, cos), then one of (-sin, sin).
template <class T>
void RowTransform<T>::tabulate() {
  const int terms = length_ / 2 + 1, step = kernels_.lanes / 2;
  for (int first = 0; first < terms; first += step) {
    for (int j = 0; j < terms; ++j) {
      const auto angle = [&](int k) { return 2 * kPi * (j * k % length_) / length_; };
      for (int k = first; k < first + step; ++k) {
        table_.insert(table_.end(), 2, T(std::cos(angle(k))));
      }
      for (int k = first; k < first + step; ++k) {
        table_.insert(table_.end(), {T(-std::sin(angle(k))), T(std::sin(angle(k)))});
      }
    }
  }
}

template <class T>
void RowTransform<T>::operator()(T* in, T* out) const {
  if (plan_) {
    fftw_.execute(plan_, in, out);
  } else {
    kernels_.direct_rows(table_.data(), length_, rows_, stride_, in, out);
  }
}

template class RowTransform<float>;
template class RowTransform<double>;

}  // namespace pdfsym
