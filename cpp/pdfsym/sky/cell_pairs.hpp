// Sums over all pairs of two trees, with cells in place of points that are far enough away.
#pragma once

#include "pdfsym/sky/cell_tree.hpp"

namespace pdfsym {

struct CellBins {
  std::vector<double> edges;  // in radians, or radii if the lenses have a geometry
  double slop;                // a cell's rms radius is at most this share of the separation
  // In each bin, the most pairs that one pair of cells may stand for.
  std::vector<double> largest;
};

// Adds to sums[bin][CellSearch::kSums]. One tree given twice counts each pair once. If the trees
// have labels, only pairs that share theirs count.
void sum_cell_pairs(const CellTree& first, const CellTree& second, const CellBins& bins,
                    double* sums);

}  // namespace pdfsym
