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

  // Whether `run` can take an image's rows where they lie, with no padding, and leaves them alone.
  virtual bool reads_in_place() const = 0;

  // Writes twice the transform of the pixels, which are `stride` apart. All arrays but such pixels
  // start on a cache line. Returns their sum of |pixel| if it reads in place.
  virtual T run(T* pixels, int stride, T* scratch, T* out, Ahead& ahead) const = 0;
  // Writes its squared size in the order of `modes`, and returns the sum with the floor's weights.
  virtual double square(const Modes<T>& modes, const T* out, T* power, Ahead& ahead) const = 0;
};

// Makes later grids use FFTW for every side, so that tests can compare the two.
void use_only_fftw(bool only);
bool uses_only_fftw();

}  // namespace pdfsym
