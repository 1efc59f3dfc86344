#include "pdfsym/sky/index.hpp"

#include "pdfsym/buffer.hpp"

namespace pdfsym {

void Box::include(const Box& other) {
  for (int axis = 0; axis < 3; ++axis) {
    low[axis] = std::min(low[axis], other.low[axis]);
    high[axis] = std::max(high[axis], other.high[axis]);
  }
}

SkyIndex::SkyIndex(const Position* positions, const int* subset, int size) {
  std::vector<Point> points(size);
  for (int i = 0; i < size; ++i) points[i] = {positions[i], subset[i], i};
  const auto before = [](const Point& a, const Point& b) { return a.subset < b.subset; };
  if (!std::is_sorted(points.begin(), points.end(), before)) {
    std::sort(points.begin(), points.end(), before);
  }
  for (auto first = points.begin(); first != points.end();) {
    const auto last = std::upper_bound(first, points.end(), *first, before);
    trees_.push_back({first->subset, int(nodes_.size())});
    build(points, int(first - points.begin()), int(last - points.begin()));
    first = last;
  }
  for (auto& coordinate : xyz_) coordinate.resize(size + kPadding);
  for (int i = 0; i < size; ++i) {
    for (int axis = 0; axis < 3; ++axis) xyz_[axis][i] = points[i].position[axis];
    row_.push_back(points[i].row);
    subset_.push_back(points[i].subset);
  }
}

void SkyIndex::build(std::vector<Point>& points, int begin, int end) {
  Box box;
  for (int i = begin; i < end; ++i) box.include({points[i].position, points[i].position});
  const std::size_t at = nodes_.size();
  nodes_.push_back({box, begin, end, 0});
  if (end - begin > kLeaf) {
    int widest = 0;
    for (int axis : {1, 2}) {
      if (box.high[axis] - box.low[axis] > box.high[widest] - box.low[widest]) widest = axis;
    }
    const int middle = begin + round_up((end - begin) / 2, kPadding);
    std::nth_element(points.begin() + begin, points.begin() + middle, points.begin() + end,
                     [widest](const Point& a, const Point& b) {
                       return a.position[widest] < b.position[widest];
                     });
    build(points, begin, middle);
    build(points, middle, end);
  }
  nodes_[at].next = int(nodes_.size());
}

int SkyIndex::root(int subset) const {
  const auto found = std::partition_point(trees_.begin(), trees_.end(),
                                          [&](const Tree& tree) { return tree.subset < subset; });
  return found != trees_.end() && found->subset == subset ? found->root : -1;
}

}  // namespace pdfsym
