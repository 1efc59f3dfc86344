// Picks the kernels that this processor runs best.
#pragma once

#include <string>
#include <vector>

#include "pdfsym/kernels.hpp"

namespace pdfsym {

// The names of the instruction sets that can run here, the fastest last.
std::vector<std::string> available_isas();

// Makes later calls use one of the available instruction sets.
void select_isa(const std::string& name);

const Kernels& kernels();

template <class T>
const PixelKernels<T>& pixel_kernels() {
  if constexpr (sizeof(T) == sizeof(float)) {
    return kernels().floats;
  } else {
    return kernels().doubles;
  }
}

}  // namespace pdfsym
