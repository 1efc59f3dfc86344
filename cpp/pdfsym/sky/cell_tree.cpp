#include "pdfsym/sky/cell_tree.hpp"

#include <numeric>
#include <stdexcept>

#include "pdfsym/buffer.hpp"
#include "pdfsym/isa.hpp"

namespace pdfsym {
namespace {

// Sources behind physical lenses are first cut in redshift, so that few cells straddle a lens.
constexpr int kSlices = 8, kLeastInSlice = 256;

}  // namespace

// The points in the order of the tree. Their numbers are under 2²⁴, and so exact as floats.
class CellTree::Points {
 public:
  Points(const Position* positions, const Position& centre, const Geometry* geometry,
         const std::int64_t* given_labels, int size)
      : stride_(odd_lines<float>(size + 2 * CellBlock::kSize)),
        values_(2 * PointRows::kRows * stride_) {
    std::vector<int> order(size);
    std::iota(order.begin(), order.end(), 0);
    if (given_labels) {
      std::sort(order.begin(), order.end(), [&](int a, int b) {
        return std::pair(given_labels[a], a) < std::pair(given_labels[b], b);
      });
      for (int row : order) labels_.push_back(given_labels[row]);
    }
    for (int i = 0; i < size; ++i) {
      for (int k = 0; k < 3; ++k)
        values_[k * stride_ + i] = float(positions[order[i]][k] - centre[k]);
      values_[PointRows::kRedshift * stride_ + i] = geometry ? float(geometry[order[i]].z) : 0;
      values_[PointRows::kNumber * stride_ + i] = float(order[i]);
    }
  }

  PointRows from(Index first) { return {&values_[first], stride_}; }
  int row(int i) const { return int(values_[PointRows::kNumber * stride_ + i]); }
  std::int64_t label(int i) const { return labels_.empty() ? 0 : labels_[i]; }

  // Splits by label, and within one along the widest axis, after the greatest power of 2 that fits.
  void arrange(int begin, int end, int slices) {
    const int size = end - begin;
    if (size <= 2) return;
    const int middle = begin + (1 << (31 - __builtin_clz(size - 1)));
    int first = begin, last = end;
    if (!labels_.empty()) {
      const auto alike = std::equal_range(&labels_[begin], labels_.data() + end, labels_[middle]);
      first = int(alike.first - labels_.data()), last = int(alike.second - labels_.data());
    }
    if (first < middle) {
      const bool in_depth = slices > 1 && size >= 2 * kLeastInSlice;
      const int axis =
          in_depth ? PointRows::kRedshift : run_.widest_axis(from(first), last - first);
      run_.split_points(from(first), last - first, axis, middle - first,
                        from(PointRows::kRows * stride_));
    }
    arrange(begin, middle, slices / 2), arrange(middle, end, slices / 2);
  }

 private:
  const TreeKernels& run_ = kernels().trees;
  const Index stride_;
  Buffer<float> values_;  // and as many again to work in
  std::vector<std::int64_t> labels_;
};

// The cells of one level.
class CellTree::Level {
 public:
  explicit Level(int size)
      : stride_(odd_lines<float>(size + 2 * CellBlock::kSize)),
        at_(3 * stride_),
        values_(CellRows::kValues * stride_) {}

  CellRows rows() { return {at_.data(), values_.data(), stride_}; }
  double& at(int axis, int i) { return at_[axis * stride_ + i]; }
  float& operator()(int value, int i) { return values_[value * stride_ + i]; }

  // Puts an empty cell after the last, which is then its own sum.
  void pad(int count) {
    for (int value = 0; value < CellRows::kValues; ++value) {
      const bool is_z = value == CellRows::kLeastZ || value == CellRows::kMostZ;
      (*this)(value, count) = is_z ? (*this)(value, count - 1) : 0;
    }
  }

 private:
  Index stride_;
  Buffer<double> at_;
  Buffer<float> values_;
};

CellTree::CellTree(const Position* positions, const CellValues* values, const Geometry* geometry,
                   const std::int64_t* labels, int size, bool of_lenses)
    : is_of_lenses(of_lenses), has_geometry(geometry), has_labels(labels), size_(size) {
  Position total{};
  for (int i = 0; i < size; ++i) {
    for (int k = 0; k < 3; ++k) total[k] += positions[i][k];
  }
  for (int k = 0; k < 3; ++k) centre_[k] = total[k] / size;
  const auto lacks_z = [](const Geometry& own) { return std::isnan(own.z); };
  if (!std::isfinite(total[0] + total[1] + total[2]) ||
      (geometry && std::any_of(geometry, geometry + size, lacks_z))) {
    throw std::invalid_argument("a tree's points need their positions and redshifts");
  }
  Points points(positions, centre_, geometry, labels, size);
  const bool is_deep = geometry && std::any_of(geometry, geometry + size, [&](const Geometry& own) {
                         return float(own.z) != float(geometry->z);
                       });
  points.arrange(0, size, is_deep && !of_lenses ? kSlices : 1);

  using R = CellRows;
  Level cells(size), joined(count(1));
  for (int i = 0; i < size; ++i) {
    const int row = points.row(i);
    const Geometry own = geometry ? geometry[row] : Geometry{1, 0, 0, 0};
    for (int k = 0; k < 3; ++k) cells.at(k, i) = positions[row][k];
    cells(R::kE1, i) = values[row].e1, cells(R::kE2, i) = values[row].e2;
    cells(R::kR, i) = values[row].R, cells(R::kVariance, i) = values[row].variance;
    cells(R::kCount, i) = 1;
    if (!geometry) continue;
    cells(R::kLeastZ, i) = cells(R::kMostZ, i) = float(own.z), cells(R::kA, i) = float(own.a);
    cells(R::kB, i) = float(of_lenses ? own.b : own.a * values[row].R);
  }
  const TreeKernels& run = kernels().trees;
  run.find_axes(cells.rows(), size);
  for (int level = 0;; ++level, std::swap(cells, joined)) {
    keep(level, cells, points);
    if (count(level) == 1 && level >= kDepth) break;
    cells.pad(count(level));
    run.join_cells(cells.rows(), count(level + 1), joined.rows());
  }
  for (int i = 0; of_lenses && geometry && i < size; ++i) {
    float* scales = blocks_[0][i / CellBlock::kSize].values[CellBlock::kInverseScale];
    scales[i % CellBlock::kSize] = float(1 / geometry[points.row(i)].scale);
  }
}

void CellTree::keep(int level, Level& cells, Points& points) {
  using B = CellBlock;
  using R = CellRows;
  const TreeKernels& run = kernels().trees;
  const int n = count(level);
  B* blocks = blocks_.emplace_back(new B[(n - 1) / B::kSize + 1]).get();
  run.fill_blocks(cells.rows(), n, blocks);
  for (int i = 0; has_labels && i < round_up(n, B::kSize); ++i) {
    const std::int64_t label = i < n ? points.label(i << level) : 0;
    for (int half : {0, 1})
      blocks[i / B::kSize].labels[half][i % B::kSize] = std::int32_t(label >> 32 * half);
  }
  std::vector<Node>& nodes = nodes_.emplace_back(level >= kDepth || is_of_lenses ? n : 0);
  for (int i = 0; i < int(nodes.size()); ++i) {
    const int first = i << level, held = std::min(size_ - first, 1 << level);
    Node& node = nodes[i];
    for (int k = 0; k < 3; ++k) node.centre[k] = float(cells.at(k, i) - centre_[k]);
    node.radius = std::sqrt(run.farthest(points.from(first), held, node.centre));
    node.grain = std::sqrt(cells(R::kSpread + kDepth, i) / float(held));
    node.least_z = cells(R::kLeastZ, i), node.most_z = cells(R::kMostZ, i);
    node.least_label = points.label(first), node.most_label = points.label(first + held - 1);
  }
}

}  // namespace pdfsym
