#include "pdfsym/spectrum.hpp"

#include <cmath>
#include <cstring>

#include "pdfsym/denormals.hpp"
#include "pdfsym/parallel.hpp"

namespace pdfsym {
namespace {

// Between these fluxes, powers and their weighted sums are well within float's range.
constexpr double kLeastFlux = 0x1p-16, kMostFlux = 0x1p36;

// What split_columns may read before its input.
template <class T>
constexpr int kMargin = kCacheLine / sizeof(T);

template <class T>
void fill_power_spectra(const Stamps& stamps, int threads, double* out) {
  const auto grid = Grid<T>::get(stamps.ny, stamps.nx, 1.0);
  run_parallel(stamps.count, stamps_per_piece(stamps), threads, [&](WorkQueue& queue) {
    Transformer<T> transform(*grid);
    Spectrum<T> spectrum(*grid);
    for (Index begin, end; queue.take(begin, end);) {
      for (Index i = begin; i < end; ++i) {
        const bool finite = transform(stamps, i, spectrum);
        grid->unfold(spectrum.power.data(), finite ? spectrum.scale : NAN,
                     out + i * stamps.pixels());
      }
    }
  });
}

}  // namespace

template <class T>
Transformer<T>::Transformer(const Grid<T>& grid)
    : grid_(grid),
      in_(std::max(grid.along_y.in_size(), grid.along_x.in_size())),
      between_(kMargin<T> + grid.along_y.out_size()),
      out_(grid.along_x.out_size()) {}

template <class T>
bool Transformer<T>::operator()(const Stamps& stamps, Index i, Spectrum<T>& spectrum) {
  spectrum.scale = 0.25;  // split_columns doubles the transform
  spectrum.flux = load(stamps, i);
  const bool in_range = spectrum.flux > kLeastFlux && spectrum.flux < kMostFlux;
  if (!in_range && !load_rescaled(stamps, i, spectrum)) return false;

  const FlushDenormals flush;
  const PixelKernels<T>& kernels = grid_.kernels;
  const char* next = stamps.at(std::min(i + 1, stamps.count - 1));
  transform(next);
  const double floor = kernels.square(grid_.modes(), out_.data(), spectrum.power.data(),
                                      next + stamps.bytes_each() / 2);
  spectrum.floor = grid_.floor_modes() ? floor / grid_.floor_modes() : 0;
  return true;
}

template <class T>
const T* Transformer<T>::modes(const Stamps& stamps, Index i) {
  const FlushDenormals flush;
  load(stamps, i);
  transform(stamps.at(i));
  return out_.data();
}

template <class T>
void Transformer<T>::transform(const char* ahead) {
  T* between = between_.data() + kMargin<T>;
  grid_.along_y(in_.data(), between);
  grid_.kernels.split_columns(grid_.along_y.shape(), between, in_.data(),
                              grid_.along_x.shape().in_stride, ahead);
  grid_.along_x(in_.data(), out_.data());
}

// Fills in_, padding or wrapping the stamp as needed, and returns its flux.
template <class T>
double Transformer<T>::load(const Stamps& stamps, Index i) {
  const int ny = grid_.ny, nx = grid_.nx, stride = grid_.along_y.shape().in_stride;
  const Index row_bytes = stamps.bytes_each() / stamps.ny, pixel_bytes = row_bytes / stamps.nx;
  if (stamps.ny != ny || stamps.nx != nx || nx % 2) std::fill_n(in_.data(), ny * stride, T(0));
  double flux = 0;
  for (int y = 0; y < stamps.ny; y += ny) {
    for (int x = 0; x < stamps.nx; x += nx) {
      const PixelBlock block{stamps.at(i) + y * row_bytes + x * pixel_bytes,
                             std::min(ny, stamps.ny - y), std::min(nx, stamps.nx - x), row_bytes};
      const auto& read = x || y ? grid_.kernels.add_pixels : grid_.kernels.copy_pixels;
      flux += read[int(stamps.type)](block, in_.data(), stride);
    }
  }
  return flux;
}

// The same for values of any size, which are scaled by a power of two.
template <class T>
bool Transformer<T>::load_rescaled(const Stamps& stamps, Index i, Spectrum<T>& spectrum) {
  spectrum.flux = 0;
  for_each_row(stamps, i, [&](int, auto row) {
    double sum = 0;
    for (int x = 0; x < stamps.nx; ++x) sum += std::abs(row(x));
    spectrum.flux += sum;
  });
  if (!std::isfinite(spectrum.flux)) return false;
  const int exponent = spectrum.flux > 1e-300 ? std::ilogb(spectrum.flux) : 0;
  const double factor = std::ldexp(1.0, -exponent);
  spectrum.scale = std::ldexp(spectrum.scale, 2 * exponent);

  std::fill(in_.begin(), in_.end(), T(0));
  for_each_row(stamps, i, [&](int y, auto row) {
    T* wrapped = in_.data() + y % grid_.ny * grid_.along_y.shape().in_stride;
    for (int start = 0; start < stamps.nx; start += grid_.nx) {
      const int width = std::min(grid_.nx, stamps.nx - start);
      for (int x = 0; x < width; ++x) wrapped[x] += T(row(start + x) * factor);
    }
  });
  return true;
}

template class Transformer<float>;
template class Transformer<double>;

void power_spectra(const Stamps& stamps, int threads, double* out) {
  (stamps.single_precision() ? fill_power_spectra<float>
                             : fill_power_spectra<double>)(stamps, threads, out);
}

}  // namespace pdfsym
