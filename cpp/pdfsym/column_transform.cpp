#include "pdfsym/column_transform.hpp"

#include <cmath>
#include <stdexcept>

namespace pdfsym {
namespace {

constexpr int kForward = -1;
// Timed planning would pick other plans, and so other rounding errors, from one run to the next.
constexpr unsigned kEstimate = 1u << 6;
// FFTW's fastest code takes columns in fours.
constexpr int kColumnMultiple = 4;

// FFTW has no vector code for prime factors above 13; for short columns a direct sum is far faster.
bool suits_direct_sum(int length) {
  int rest = length;
  for (int prime : {2, 3, 5, 7, 11, 13}) {
    while (rest % prime == 0) rest /= prime;
  }
  return rest > 1 && length <= 256;
}

int count_strands(int length) {
  for (int strands : {3, 4, 5, 7}) {
    for (int each : {8, 16, 32, 64}) {
      if (strands * each == length && length != 32) return strands;
    }
  }
  return 1;
}

}  // namespace

template <class T>
ColumnTransform<T>::ColumnTransform(const PixelKernels<T>& kernels, int length, int columns)
    : kernels_(kernels),
      fftw_(fftw::functions(sizeof(T) == sizeof(float))),
      shape_{length, columns, odd_lines<T>(2 * columns),
             odd_lines<T>(2 * round_up(length, kernels.lanes))},
      padded_columns_(round_up(columns, kColumnMultiple)),
      strands_(count_strands(length)) {
  if (suits_direct_sum(length)) {
    tabulate_direct_sum();
  } else {
    tabulate_twiddles();
    plan();
  }
}

template <class T>
ColumnTransform<T>::~ColumnTransform() {
  const std::lock_guard lock(fftw::planner_mutex());
  if (plan_) fftw_.destroy(plan_);
}

template <class T>
void ColumnTransform<T>::plan() {
  Buffer<T> in(in_size()), out(out_size());
  const int each = shape_.length / strands_, row = shape_.in_stride / 2;
  const fftw::Dimension down{each, strands_ * row, 1};
  const fftw::Dimension loops[] = {{padded_columns_, 1, shape_.out_stride / 2},
                                   {strands_, row, each}};
  const std::lock_guard lock(fftw::planner_mutex());
  plan_ = fftw_.plan(1, &down, 2, loops, in.data(), out.data(), kForward, kEstimate);
  if (!plan_) throw std::runtime_error("FFTW could not plan a transform");
}

template <class T>
void ColumnTransform<T>::tabulate_twiddles() {
  const int step = kernels_.lanes / 2;
  for (int first = 0; first < shape_.length / strands_; first += step) {
    for (int strand = 1; strand < strands_; ++strand) append_factors(strand, first);
  }
}

template <class T>
void ColumnTransform<T>::tabulate_direct_sum() {
  const int terms = shape_.length / 2 + 1, step = kernels_.lanes / 2;
  for (int first = 0; first < terms; first += step) {
    for (int j = 0; j < terms; ++j) append_factors(j, first);
  }
}

// For the angles 2πjk/length from k = first on: a vector of (cos, cos), then one of (sin, -sin).
template <class T>
void ColumnTransform<T>::append_factors(int j, int first) {
  const auto angle = [&](int k) { return 2 * kPi * (j * k % shape_.length) / shape_.length; };
  const int last = first + kernels_.lanes / 2;
  for (int k = first; k < last; ++k) table_.insert(table_.end(), 2, T(std::cos(angle(k))));
  for (int k = first; k < last; ++k) {
    table_.insert(table_.end(), {T(std::sin(angle(k))), T(-std::sin(angle(k)))});
  }
}

template <class T>
void ColumnTransform<T>::operator()(T* in, T* out) const {
  if (!plan_) return kernels_.direct_sum(shape_, table_.data(), in, out);
  fftw_.execute(plan_, in, out);
  if (strands_ > 1) kernels_.join_strands[strands_](shape_, table_.data(), out);
}

template class ColumnTransform<float>;
template class ColumnTransform<double>;

}  // namespace pdfsym
