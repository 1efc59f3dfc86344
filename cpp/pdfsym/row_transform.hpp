// One pass of a 2-D transform: the DFT of each of several complex rows.
#pragma once

#include "pdfsym/buffer.hpp"
#include "pdfsym/fftw.hpp"
#include "pdfsym/kernels.hpp"

namespace pdfsym {

template <class T>
class RowTransform {
 public:
  RowTransform(const PixelKernels<T>& kernels, int length, int rows);
  ~RowTransform();
  RowTransform(const RowTransform&) = delete;
  RowTransform& operator=(const RowTransform&) = delete;

  // Real numbers from one row to the next, and in all rows.
  int stride() const { return stride_; }
  int size() const { return rows_ * stride_; }

  // Both arrays are Buffers of size(). The input is overwritten; the output's padding is not.
  void operator()(T* in, T* out) const;

 private:
  void tabulate();

  const PixelKernels<T>& kernels_;
  const fftw::Functions& fftw_;
  const int length_, rows_, stride_;
  void* plan_ = nullptr;
  Buffer<T> table_;
};

}  // namespace pdfsym
