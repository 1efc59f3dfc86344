// Points on the sky, summed in cells of 1, 2, 4, ... of them.
#pragma once

#include <cstdint>
#include <memory>
#include <vector>

#include "pdfsym/sky/sphere.hpp"

namespace pdfsym {

// What a point adds to a cell. A lens has its weight for R, and that squared for its variance.
struct CellValues {
  float e1, e2, R, variance;
};

// Cell i of level h holds cells 2i and 2i + 1 of level h - 1. So the 16 cells that lie four levels
// under any one are a whole CellBlock, which the vector kernel takes at once.
class CellTree {
 public:
  static constexpr int kDepth = CellRows::kDepth;

  struct Node {
    float centre[3], radius;  // from the tree's centre
    float grain;              // the rms radius of the cells that are summed for it
    float least_z, most_z;
    std::int64_t least_label, most_label;
  };

  // `geometry` and `labels` may be null. With labels, the points of each lie together.
  CellTree(const Position* positions, const CellValues* values, const Geometry* geometry,
           const std::int64_t* labels, int size, bool of_lenses);

  const Position& centre() const { return centre_; }
  int top() const { return int(blocks_.size()) - 1; }
  int count(int level) const { return ((size_ - 1) >> level) + 1; }
  // Only a tree of lenses has nodes under level kDepth.
  const Node& node(int level, int i) const { return nodes_[level][i]; }
  const CellBlock& block(int level, int i) const { return blocks_[level][i]; }

  const bool is_of_lenses, has_geometry, has_labels;

 private:
  class Points;
  class Level;

  void keep(int level, Level& cells, Points& points);

  const int size_;
  Position centre_{};
  std::vector<std::vector<Node>> nodes_;
  std::vector<std::unique_ptr<CellBlock[]>> blocks_;
};

}  // namespace pdfsym
