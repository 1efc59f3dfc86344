// A view of contiguous images of one shape.
#pragma once

#include <algorithm>
#include <cstring>
#include <type_traits>

#include "pdfsym/kernels.hpp"

namespace pdfsym {

struct Stamps {
  const void* data = nullptr;
  PixelType type = PixelType::kFloat;
  Index count = 0;
  int ny = 0, nx = 0;

  bool single_precision() const {
    return type == PixelType::kFloat || type == PixelType::kSwappedFloat;
  }
  Index pixels() const { return Index(ny) * nx; }
  Index bytes_each() const { return pixels() * (single_precision() ? 4 : 8); }
  const char* at(Index i) const { return static_cast<const char*>(data) + i * bytes_each(); }
  // The stamp that follows stamp i, if any.
  Ahead after(Index i) const { return i + 1 < count ? Ahead{at(i + 1), at(i + 2)} : Ahead{}; }
};

// Copies stamp i to rows of zeros, wrapped if it is larger than ny × nx. Returns its sum of
// |pixel|.
template <class T>
double wrap_pixels(const PixelKernels<T>& kernels, const Stamps& stamps, Index i, int ny, int nx,
                   T* rows, int stride) {
  const Index pixel_bytes = stamps.single_precision() ? 4 : 8, row_bytes = pixel_bytes * stamps.nx;
  double flux = 0;
  for (int y = 0; y < stamps.ny; y += ny) {
    for (int x = 0; x < stamps.nx; x += nx) {
      const PixelBlock block{stamps.at(i) + y * row_bytes + x * pixel_bytes,
                             std::min(ny, stamps.ny - y), std::min(nx, stamps.nx - x), row_bytes};
      const auto& read = x || y ? kernels.add_pixels : kernels.copy_pixels;
      flux += read[int(stamps.type)](block, rows, stride);
    }
  }
  return flux;
}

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

}  // namespace pdfsym
