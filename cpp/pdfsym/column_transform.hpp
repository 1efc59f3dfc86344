// One pass of a 2-D transform: the DFT down each complex column, written out as a row.
//
// FFTW is fastest on many short transforms that lie side by side. So where it can, a pass gives
// FFTW the interleaved strands of each column, and joins their transforms in one vector step.
#pragma once

#include "pdfsym/buffer.hpp"
#include "pdfsym/fftw.hpp"
#include "pdfsym/kernels.hpp"

namespace pdfsym {

template <class T>
class ColumnTransform {
 public:
  ColumnTransform(const PixelKernels<T>& kernels, int length, int columns);
  ~ColumnTransform();
  ColumnTransform(const ColumnTransform&) = delete;
  ColumnTransform& operator=(const ColumnTransform&) = delete;

  const PassShape& shape() const { return shape_; }
  // Real numbers in the two arrays. The input has a spare row.
  int in_size() const { return (shape_.length + 1) * shape_.in_stride; }
  int out_size() const { return padded_columns_ * shape_.out_stride; }

  // Both arrays start on a cache line. The input is overwritten; the output's padding is not.
  void operator()(T* in, T* out) const;

 private:
  void plan();
  void tabulate_twiddles();
  void tabulate_direct_sum();
  void append_factors(int j, int first);

  const PixelKernels<T>& kernels_;
  const fftw::Functions& fftw_;
  const PassShape shape_;
  const int padded_columns_, strands_;
  void* plan_ = nullptr;
  Buffer<T> table_;
};

}  // namespace pdfsym
