#include "pdfsym/spectrum.hpp"

#include <cmath>
#include <cstring>

#include "pdfsym/parallel.hpp"

namespace pdfsym {
namespace {

// Between these fluxes, powers and their weighted sums are well within float's range.
constexpr double kLeastFlux = 0x1p-16, kMostFlux = 0x1p36;

template <class S, bool Swapped>
double read_pixel(const char* from) {
  std::conditional_t<sizeof(S) == 4, std::uint32_t, std::uint64_t> bits;
  std::memcpy(&bits, from, sizeof bits);
  if constexpr (Swapped) bits = sizeof(S) == 4 ? __builtin_bswap32(bits) : __builtin_bswap64(bits);
  S value;
  std::memcpy(&value, &bits, sizeof value);
  return value;
}

// Calls visit(y, row), where row(x) gives a pixel of stamp i.
template <class Visit>
void for_each_row(const Stamps& stamps, Index i, Visit visit) {
  const auto rows = [&](auto sample, auto swapped) {
    using S = decltype(sample);
    for (int y = 0; y < stamps.ny; ++y) {
      const char* start = stamps.at(i) + Index(y) * stamps.nx * sizeof(S);
      visit(y, [start](int x) {
        return read_pixel<S, decltype(swapped)::value>(start + x * sizeof(S));
      });
    }
  };
  switch (stamps.type) {
    case PixelType::kFloat:
      return rows(float(), std::false_type());
    case PixelType::kDouble:
      return rows(double(), std::false_type());
    case PixelType::kSwappedFloat:
      return rows(float(), std::true_type());
    case PixelType::kSwappedDouble:
      return rows(double(), std::true_type());
  }
}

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
      rows_(grid.along_x.size()),
      row_transforms_(grid.along_x.size()),
      columns_(grid.along_y.size()),
      transform_(grid.along_y.size()) {}

template <class T>
bool Transformer<T>::operator()(const Stamps& stamps, Index i, Spectrum<T>& spectrum) {
  const PixelKernels<T>& kernels = grid_.kernels;
  const int ny = grid_.ny, nx = grid_.nx, row_stride = grid_.along_x.stride();
  spectrum.scale = 0.25;  // unpack_columns doubles the transform
  spectrum.flux = 0;
  if (stamps.ny == ny && stamps.nx == nx) {
    const auto pack = kernels.pack_rows[int(stamps.type)];
    spectrum.flux = pack(stamps.at(i), ny, nx, rows_.data(), row_stride);
  }
  const bool in_range = spectrum.flux > kLeastFlux && spectrum.flux < kMostFlux;
  if (!in_range && !pack_rescaled(stamps, i, spectrum)) return false;

  grid_.along_x(rows_.data(), row_transforms_.data());
  kernels.unpack_columns(row_transforms_.data(), row_stride, ny, nx, columns_.data(),
                         grid_.along_y.stride());
  grid_.along_y(columns_.data(), transform_.data());
  const double floor = kernels.square(grid_.modes(), transform_.data(), spectrum.power.data());
  spectrum.floor = grid_.floor_modes() ? floor / grid_.floor_modes() : 0;
  return true;
}

// The general way to fill rows_: any shape, and any size of value, scaled by a power of two.
template <class T>
bool Transformer<T>::pack_rescaled(const Stamps& stamps, Index i, Spectrum<T>& spectrum) {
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

  std::fill(rows_.begin(), rows_.end(), T(0));
  const int half = (grid_.ny + 1) / 2;
  for_each_row(stamps, i, [&](int y, auto row) {
    y %= grid_.ny;
    T* packed = rows_.data() + y % half * grid_.along_x.stride() + y / half;
    for (int start = 0; start < stamps.nx; start += grid_.nx) {
      const int width = std::min(grid_.nx, stamps.nx - start);
      for (int x = 0; x < width; ++x) packed[2 * x] += T(row(start + x) * factor);
    }
  });
  return true;
}

template class Transformer<float>;
template class Transformer<double>;

void power_spectra(const Stamps& stamps, int threads, double* out) {
  (stamps.single_precision() ? fill_power_spectra<float> : fill_power_spectra<double>)(
      stamps, threads, out);
}

}  // namespace pdfsym
