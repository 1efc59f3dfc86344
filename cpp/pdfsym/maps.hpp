// The connected patches of a map, such as that of a frame's bins.
#pragma once

#include "pdfsym/frame.hpp"

namespace pdfsym {

// The flat index of each marked place, in order, and the number of its patch. Patches are numbered
// from 0 as they are first met.
struct Patches {
  std::vector<Index> places, numbers;
};
// Marks are 0 or 1. With `diagonal`, places that share only a corner are joined too.
Patches find_patches(const std::uint8_t* marked, int ny, int nx, bool diagonal);

}  // namespace pdfsym
