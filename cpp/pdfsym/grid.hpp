// Everything that depends only on the shape of a stamp: its plans and its Fourier modes.
#pragma once

#include <memory>
#include <vector>

#include "pdfsym/buffer.hpp"
#include "pdfsym/image_transform.hpp"

namespace pdfsym {

template <class T>
class Grid {
 public:
  // A cached grid. The noise floor lies beyond `floor_radius` times the Nyquist frequency.
  static std::shared_ptr<const Grid> get(int ny, int nx, double floor_radius);

  Grid(const PixelKernels<T>& table, int rows, int columns, double radius, bool only_fftw);

  Modes<T> modes() const;
  int size() const { return int(k2_.size()); }
  // The leading groups that hold every mode under this k².
  int groups_within(T k2) const;
  // The whole plane's number of modes beyond the floor's radius.
  double floor_modes() const { return floor_modes_; }
  // Copies an array of modes onto the whole plane, in the order of numpy.fft.fft2.
  void unfold(const T* power, double scale, double* plane) const;

  // The reverse: takes a whole plane to an array of modes.
  Buffer<T> gather(const double* plane) const;

  const PixelKernels<T>& kernels;
  const int ny, nx;
  const double floor_radius;
  const bool by_fftw;
  const std::unique_ptr<const ImageTransform<T>> transform;

 private:
  std::vector<int> offset_;
  std::vector<ModeNumbers> numbers_;
  std::vector<T> group_k2_;
  Buffer<T> kx_, ky_, k2_, weight_, floor_weight_;
  double floor_modes_ = 0;
};

}  // namespace pdfsym
