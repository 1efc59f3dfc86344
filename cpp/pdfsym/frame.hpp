// A frame's pixels, and what they say of its sky and noise.
#pragma once

#include <cstdint>
#include <cstring>
#include <vector>

#include "pdfsym/mesh.hpp"

namespace pdfsym {

struct Frame {
  const float* pixels;
  // 1 where a pixel holds no data, which is wherever it is not finite; else 0.
  const std::uint8_t* bad;
  int ny, nx;

  Index at(int y, int x) const { return Index(y) * nx + x; }
  PixelRows rows(int y, int count, int x, int width) const {
    return {pixels + at(y, x), bad + at(y, x), nx, count, width};
  }
  bool any_bad(int top, int end) const {
    return std::memchr(bad + at(top, 0), 1, at(end - top, 0));
  }
  // A processor does not foresee a walk down the short rows of a tile. GCC would drop a call.
  [[gnu::always_inline]] void prefetch(int y, int x, int width) const {
    if (y >= ny) return;
    for (int i = 0; i < width; i += 16) __builtin_prefetch(pixels + at(y, x + i));
    for (int i = 0; i < width; i += 64) __builtin_prefetch(bad + at(y, x + i));
  }
};

// The first place from x on at which a row has some mark, or else `end`.
inline int next_with(const std::uint8_t* row, int mark, int x, int end) {
  const void* found = std::memchr(row + x, mark, end - x);
  return found ? int(static_cast<const std::uint8_t*>(found) - row) : end;
}

// The first pixel of each interval along an axis, and the end of the last.
using Edges = std::vector<int>;

// The middles of those intervals.
std::vector<double> centres(const Edges& edges);

// For each bin: its good pixels' number and mean, and the mean |a - b - c + d| of its good 2 × 2
// squares, which smooth sources hardly change. Means of nothing are NaN.
struct Bins {
  float *count, *mean, *roughness;
};
void bin_frame(const Frame& frame, const Edges& ys, const Edges& xs, int threads, const Bins& bins);

// Tiles are padded to this side, so that their autocorrelation does not wrap out to kMostLag.
constexpr int kTileSide = 64, kMostLag = 16;

// The sky of a frame that no source covers: bins, and which of them are empty.
struct EmptySky {
  const Frame& frame;
  const Mesh &level, &noise;
  const Edges &ys, &xs;
  const std::uint8_t* empty;
};

// Adds up, over tiles, the power spectra of the empty sky in units of its noise, and of its mask.
// Each output has kTileSide² values. A tile is {first y, last y + 1, first x, last x + 1}.
void sum_tile_power(const EmptySky& sky, const int (*tiles)[4], Index count, int threads,
                    double* power, double* mask_power);

}  // namespace pdfsym
