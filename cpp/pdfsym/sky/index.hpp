// Points on the unit sphere, in k-d trees.
#pragma once

#include <algorithm>
#include <array>
#include <vector>

#include "pdfsym/isa.hpp"
#include "pdfsym/sky/sphere.hpp"

namespace pdfsym {

struct Box {
  Position low{2, 2, 2}, high{-2, -2, -2};

  void include(const Box& other);
  // The squares of the least and greatest distances between points of the two boxes.
  std::array<double, 2> reach2(const Box& other) const {
    std::array<double, 2> found{};
    for (int axis = 0; axis < 3; ++axis) {
      const double a = low[axis] - other.high[axis], b = other.low[axis] - high[axis];
      const double c = high[axis] - other.low[axis], d = other.high[axis] - low[axis];
      const double gap = std::max(std::max(a, b), 0.0), span = std::max(c, d);
      found[0] += gap * gap;
      found[1] += span * span;
    }
    return found;
  }
};

// Each point is in a subset, and there is a tree for each subset that occurs. Points are renumbered
// in order of subset and place in their tree.
class SkyIndex {
 public:
  SkyIndex(const Position* positions, const int* subset, int size);

  int size() const { return int(row_.size()); }
  // The caller's number of a point.
  int row(int i) const { return row_[i]; }
  int subset(int i) const { return subset_[i]; }
  Position position(int i) const { return {xyz_[0][i], xyz_[1][i], xyz_[2][i]}; }
  // The tree of a subset, or -1.
  int root(int subset) const;

  // Calls visit(points, count) with the points from number `start` on that lie in a tree and at a
  // chord² in [least2, most2) from `from`.
  template <class Visit>
  void search(int root, const Position& from, double least2, double most2, int start,
              Visit visit) const;

 private:
  static constexpr int kLeaf = 96, kPadding = 8;

  struct Node {
    Box box;
    int begin, end;
    int next;  // the first node that is not a descendant
  };
  struct Point {
    Position position;
    int subset, row;
  };
  struct Tree {
    int subset, root;
  };

  void build(std::vector<Point>& points, int begin, int end);

  std::vector<double> xyz_[3];
  std::vector<int> row_, subset_;
  std::vector<Node> nodes_;
  std::vector<Tree> trees_;
};

template <class Visit>
void SkyIndex::search(int root, const Position& from, double least2, double most2, int start,
                      Visit visit) const {
  const auto within_chords = kernels().within_chords;
  const double* const xyz[] = {xyz_[0].data(), xyz_[1].data(), xyz_[2].data()};
  for (int at = root, stop = nodes_[root].next; at < stop;) {
    const Node& node = nodes_[at];
    const auto [nearest2, farthest2] = node.box.reach2({from, from});
    const bool apart = node.end <= start || nearest2 >= most2 || farthest2 < least2;
    if (!apart && node.next == at + 1) {
      int found[kLeaf + kPadding];
      const int begin = std::max(node.begin, start);
      visit(found, within_chords(xyz, begin, node.end, from.data(), least2, most2, found));
    }
    at = apart ? node.next : at + 1;
  }
}

}  // namespace pdfsym
