// The inner loops over a frame's pixels and bins. None fuses a product with a sum, so what they
// find does not depend on the processor.
#pragma once

#include <cstdint>

#include "pdfsym/numbers.hpp"

namespace pdfsym {

// A row of a mesh, between two rows of its nodes.
struct MeshRow {
  const float *above, *change;
  float down;

  [[gnu::always_inline]] float operator[](int x) const { return above[x] + down * change[x]; }
};

// Some rows of a frame, which are `stride` pixels apart.
struct PixelRows {
  const float* pixels;
  const std::uint8_t* bad;
  Index stride;
  int count, width;
};

// For each column or bin: the number and the sum of its good pixels, and the number of its good
// 2 × 2 squares and the sum of their |a - b - c + d|.
struct BinSums {
  float *count, *sum, *squares, *rough;
};

// The number of some differences, and the sums of their squares and fourth powers.
struct DifferenceSums {
  float count, squares, fourths;
};

// A term of the grain is a whole number of steps, plus kGrainOne to count it.
constexpr int kGrainSteps = 255, kGrainOne = 1 << 16;

// The ridge filter reaches this many bins, and its output is held to this many sigma.
constexpr int kRidgeReach = 2;
constexpr float kMostRidge = 2.5f;
// One over the filter's noise.
constexpr float kRidgeNorm = 0.5345f;

// The ridge filter in units of its own noise; then held to its bounds, and 0 for NaN.
[[gnu::always_inline]] inline float ridge(const float* at) {
  return kRidgeNorm * (at[0] + 0.5f * (at[-1] + at[1]) - (at[-2] + at[2]));
}
[[gnu::always_inline]] inline float bounded_ridge(float sigmas) {
  const float known = sigmas == sigmas ? sigmas : 0.f,
              low = known < kMostRidge ? known : kMostRidge;
  return low > -kMostRidge ? low : -kMostRidge;
}

// Lists that these kernels write need room for this many more entries.
constexpr int kListPadding = 16;

struct FrameKernels {
  // Writes (pixel - level) × scale, held to ±most.
  void (*less_sky)(const float* pixels, MeshRow level, float scale, float most, int count,
                   float* out);
  // Writes (pixel - level) / noise and 1 where a pixel is wanted and not bad, and else two zeros.
  void (*standardize)(const PixelRows& row, const std::uint8_t* wanted, MeshRow level,
                      MeshRow noise, float* out, float* mask);
  // Writes a square image times the offset of each pixel from its middle, along y or else along x.
  void (*times_offset)(const float* pixels, int side, int stride, bool along_x, float* out);
  void (*sum_columns)(const PixelRows& rows, bool any_bad, const BinSums& columns);
  // Adds those up in bins of one width, and writes each one's count, mean and roughness.
  void (*sum_bins)(const BinSums& columns, int width, int bins, float* count, float* mean,
                   float* roughness);
  // Lists a row's inner pixels whose |Laplacian| is NaN or over least × noise, and counts them.
  int (*rough_pixels)(const float* row, int width, MeshRow noise, float least, int* found);
  // Adds to `sums` each pixel's term of the grain along x, unless it or a neighbour is bad.
  void (*grain_along)(const PixelRows& row, bool any_bad, const float* scale, int* sums);
  // Writes the sum of the terms along y over each of some spans of the first row.
  void (*grain_across)(const PixelRows& row, bool any_bad, const float* scale,
                       const int (*spans)[2], int count, int* sums);
  // Adds to three rows: values × weights, the weights, and 1; all only where a weight is not 0.
  void (*add_weighted)(const float* values, const float* weights, int count, float* sums);
  // Sums values[i + step] - values[i] wherever that is not NaN. It reads a list's padding past
  // both.
  DifferenceSums (*sum_differences)(const float* values, int step, int count);
  // Copies the values that are finite, and counts them.
  int (*keep_finite)(const float* values, int count, float* kept);
  // The value that has `rank` below it. Both arrays are overwritten, and need room like a list.
  float (*ranked)(float* values, int count, int rank, float* scratch);
  // Writes [5][nx] sums down an image's columns, with five weights for each row.
  void (*weigh_rows)(const double* image, int ny, int nx, const double (*weights)[5], double* sums);

  // Writes each bin's weight: from 1 on blank sky and straight features to 0 on sources. `scratch`
  // holds three maps, and starts as zeros.
  void (*straightness)(const float* map, int ny, int nx, float* scratch, float* weights);
  void (*transpose_map)(const float* map, int ny, int nx, float* turned);
  // Writes the weighted scores of a row's bins for being on a ridge that runs down the rows.
  void (*ridge_scores)(const float* row, const float* weights, int nx, float* scores);
  // Writes upper + lower, and says whether the size of any is over `least`. It writes whole
  // vectors.
  bool (*join_segments)(const float* upper, const float* lower, int count, float least,
                        float* both);
};

}  // namespace pdfsym
