// The inner loops of the trees of cells on the sky.
#pragma once

#include <cstdint>

#include "pdfsym/numbers.hpp"

namespace pdfsym {

// Sixteen cells of a tree. A cell is a galaxy, a lens, or the sum of several.
struct CellBlock {
  static constexpr int kSize = 16;
  // Single precision parts two points by up to this share of their distances from their origins.
  static constexpr float kRounding = 4e-7f;
  // The position is from the block's origin. With a complex vector P = √e (north + i west), the
  // shape e about a chord d is (P·d)². The redshift, a and b are as in Geometry, but a cell of
  // sources has its least z, its mean a, and for b its sum of R a.
  enum Value {
    kX,
    kY,
    kZ,
    kRealX,
    kRealY,
    kRealZ,
    kImagX,
    kImagY,
    kImagZ,
    kSizeOfE,
    kR,
    kVariance,
    kCount,
    kRedshift,
    kA,
    kB,
    kValues,
    kInverseScale = kSizeOfE  // of a lens, which has no shape
  };
  alignas(64) float values[kValues][kSize];
  std::int32_t labels[2][kSize];  // the two halves of 64 bits
  // Each block has its own, so that single precision serves however far apart the blocks lie.
  double origin[3];
  float rounding;  // how far a position may be off
};

// The cells of one level while a tree is built: rows that are `stride` apart, and padded to a whole
// number of blocks.
struct CellRows {
  static constexpr int kDepth = 4;
  enum Value {
    kWestX,
    kWestY,
    kNorthX,
    kNorthY,
    kNorthZ,
    kE1,
    kE2,
    kR,
    kVariance,
    kCount,
    kLeastZ,
    kMostZ,
    kA,
    kB,
    kSpread,  // Σ distance² from the centres of the cells that lie 0 to kDepth levels down
    kValues = kSpread + kDepth + 1
  };
  double* at;
  float* values;
  Index stride;
};

// Points while they are put in the order of a tree: rows of x, y, z, redshift, and their numbers.
// Each row has room for a block past its end.
struct PointRows {
  static constexpr int kRows = 5, kRedshift = 3, kNumber = 4;
  float* values;
  Index stride;
};

// Cells [begin, end) of one block with all of another. Their pairs lie in bins [low, high).
struct BlockPair {
  const CellBlock *first, *second;
  int begin, end, low, high;
  float share;
};

enum class Ends { kShears, kLenses, kPhysicalLenses };

struct CellSearch {
  // What each bin gathers: pairs, their angles or radii, e_t and e_× times the first end's like
  // value or weight, the response, and the variance of either of those two.
  enum Sum { kPairs, kSeparation, kTangential, kCross, kResponse, kVariance, kSums };
  static constexpr int kMostBins = 200, kMostPairs = 128;  // of blocks, in one call
  Ends ends;
  bool same_label;      // only pairs that share their label count
  bool wide;            // a chord cannot stand for its angle
  const float* edges2;  // squares of chords, or of physical radii
};

struct TreeKernels {
  // The axis along which some points spread most.
  int (*widest_axis)(PointRows points, int count);
  // Puts first the `lower` points that are least in one row. Ties keep their order. `scratch` is
  // as large as the points.
  void (*split_points)(PointRows points, int count, int row, int lower, PointRows scratch);
  // The greatest distance² of some points from a place.
  float (*farthest)(PointRows points, int count, const float (&from)[3]);
  // Writes the axes of cells from their positions.
  void (*find_axes)(CellRows cells, int count);
  // Cell i of `to` is the sum of cells 2i and 2i + 1.
  void (*join_cells)(CellRows from, int count, CellRows to);
  // Writes all of the blocks but their labels.
  void (*fill_blocks)(CellRows cells, int count, CellBlock* blocks);
  // Adds to sums[bin][CellSearch::kSums], having gathered all n in single precision.
  void (*sum_cells)(const CellSearch& search, const BlockPair* pairs, int n, double* sums);
};

}  // namespace pdfsym
