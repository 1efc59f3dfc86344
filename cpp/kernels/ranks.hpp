// The value of some rank, as FrameKernels::ranked gives it.
#pragma once

#include "kernels/simd.hpp"

namespace pdfsym::PDFSYM_ISA {

// Hoare's selection, with no branch on a value.
inline float ranked(float* values, int count, int rank, float* scratch) {
  for (std::uint32_t chance = 1;;) {
    const auto drawn = [&] {
      return values[std::uint64_t(chance = chance * 1664525 + 1013904223) * count >> 32];
    };
    const float a = drawn(), b = drawn(), pivot = max(min(a, b), min(max(a, b), drawn()));
    int below = 0, above = 0;
    for (int i = 0; i < count; i += kFloats) {
      const FloatVec own = load(values + i);
      const Mask<float> inside = lane_indices() < count - i;
      below += store_chosen(values + below, own, inside & (own < pivot));
      above += store_chosen(scratch + above, own, inside & (own > pivot));
    }
    if (rank < below) {
      count = below;
    } else if (rank >= count - above) {
      float* spare = values;
      rank -= count - above, count = above, values = scratch, scratch = spare;
    } else {
      return pivot;
    }
  }
}

}  // namespace pdfsym::PDFSYM_ISA
