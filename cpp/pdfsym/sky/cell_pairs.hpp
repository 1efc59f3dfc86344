// Sums over all pairs of two trees, with cells in place of points that are far enough away.
#pragma once

#include "pdfsym/sky/cell_tree.hpp"

namespace pdfsym {

// Adds to sums[bin][CellSearch::kSums]. `edges` are in radians, or radii if the lenses have a
// geometry. A cell's rms radius is at most `slop` of the separation. One tree given twice counts
// each pair once. If the trees have labels, only pairs that share theirs count.
void sum_cell_pairs(const CellTree& first, const CellTree& second, const std::vector<double>& edges,
                    double slop, double* sums);

}  // namespace pdfsym
