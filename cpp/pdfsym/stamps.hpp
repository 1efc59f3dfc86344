// A view of contiguous images of one shape.
#pragma once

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
};

}  // namespace pdfsym
