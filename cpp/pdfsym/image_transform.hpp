// The transform of a real image: the library's own for the common sides, and FFTW's for any other.
#pragma once

#include <memory>
#include <vector>

#include "pdfsym/kernels.hpp"

namespace pdfsym {

struct ModeNumbers {
  int ky, kx;  // ky is from 0 to half the side, and kx from 0 to the side; -1 for padding
};

template <class T>
class ImageTransform {
 public:
  // A vector of modes in the output. Of each two modes ±k, one at least is in some group.
  struct Group {
    int offset;
    std::vector<ModeNumbers> modes;
  };
  // In real numbers. The pixels' rows are `stride` apart.
  struct Sizes {
    int stride, pixels, scratch, out;
  };

  static std::unique_ptr<const ImageTransform> make(const PixelKernels<T>& kernels, int ny, int nx,
                                                    bool by_fftw);
  virtual ~ImageTransform() = default;

  virtual Sizes sizes() const = 0;
  virtual std::vector<Group> groups() const = 0;
  // Where a mode's two parts lie in the output, for frequencies under half of each side.
  virtual Complex<int> place(int ky, int kx) const = 0;

  // Writes twice the transform to `out`, and its squared size in the order of `modes` to `power`.
  // Returns the sum of that with the floor's weights. All arrays start on a cache line, and the
  // pixels may be overwritten.
  virtual double run(T* pixels, T* scratch, T* out, const Modes<T>& modes, T* power,
                     Ahead ahead) const = 0;
};

// Makes later grids use FFTW for every side, so that tests can compare the two.
void use_only_fftw(bool only);
bool uses_only_fftw();

}  // namespace pdfsym
