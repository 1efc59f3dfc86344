#include "pdfsym/spectrum.hpp"

#include <cmath>
#include <cstring>

#include "pdfsym/denormals.hpp"
#include "pdfsym/parallel.hpp"

namespace pdfsym {
namespace {

// Between these fluxes, powers and their weighted sums are well within float's range.
constexpr double kLeastUnscaled = 0x1p-16, kMostUnscaled = 0x1p36;

template <class T>
void fill_power_spectra(const Stamps& stamps, int threads, double* out) {
  const auto grid = Grid<T>::get(stamps.ny, stamps.nx, 1.0);
  run_parallel(stamps.count, stamps_per_piece(stamps), threads, [&](WorkQueue& queue) {
    Transformer<T> transform(*grid);
    Spectrum<T> spectrum(*grid);
    for (Index begin, end; queue.take(begin, end);) {
      const FlushDenormals flush;
      for (Index i = begin; i < end; ++i) {
        const bool finite = transform(stamps, i, spectrum, stamps.after(i));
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
      sizes_(grid.transform->sizes()),
      modes_(grid.modes()),
      in_place_(grid.transform->reads_in_place()),
      in_(sizes_.pixels),
      scratch_(sizes_.scratch),
      out_(sizes_.out) {}

template <class T>
bool Transformer<T>::operator()(const Stamps& stamps, Index i, Spectrum<T>& spectrum, Ahead ahead) {
  spectrum.scale = 0.25;  // the transform comes doubled
  const ImageTransform<T>& transform = *grid_.transform;
  const auto run = [&](const T* pixels, int stride) {
    return transform.run(const_cast<T*>(pixels), stride, scratch_.data(), out_.data(), ahead);
  };
  constexpr PixelType own = sizeof(T) == sizeof(float) ? PixelType::kFloat : PixelType::kDouble;
  const bool in_place = in_place_ && stamps.type == own && stamps.ny == grid_.ny &&
                        stamps.nx == grid_.nx && std::uintptr_t(stamps.data) % sizeof(T) == 0;
  spectrum.flux =
      in_place ? run(reinterpret_cast<const T*>(stamps.at(i)), stamps.nx) : load(stamps, i);
  const bool in_range = spectrum.flux > kLeastUnscaled && spectrum.flux < kMostUnscaled;
  if (!in_range && !load_rescaled(stamps, i, spectrum)) return false;
  if (!in_range || !in_place) run(in_.data(), sizes_.stride);

  const double floor = transform.square(modes_, out_.data(), spectrum.power.data(), ahead);
  spectrum.floor = grid_.floor_modes() ? floor / grid_.floor_modes() : 0;
  return true;
}

// Fills in_, padding or wrapping the stamp as needed, and returns its flux.
template <class T>
double Transformer<T>::load(const Stamps& stamps, Index i) {
  const int ny = grid_.ny, nx = grid_.nx, stride = sizes_.stride;
  if (stamps.ny != ny || stamps.nx != nx || nx % 2) std::fill_n(in_.data(), ny * stride, T(0));
  return wrap_pixels(grid_.kernels, stamps, i, ny, nx, in_.data(), stride);
}

// The same for values of any size, which are scaled by a power of two.
template <class T>
bool Transformer<T>::load_rescaled(const Stamps& stamps, Index i, Spectrum<T>& spectrum) {
  const FlushDenormals keep(false);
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
    T* wrapped = in_.data() + y % grid_.ny * sizes_.stride;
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
