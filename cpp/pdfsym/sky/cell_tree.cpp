#include "pdfsym/sky/cell_tree.hpp"

#include <complex>

namespace pdfsym {

struct CellTree::Point {
  float at[4];  // from the centre, and z
  std::int64_t label;
  int row;
};

struct CellTree::Cell {
  Position at;
  std::array<float, 5> axes;
  CellValues sums;
  float count;
  // Σ distance² from the centres of the cells that lie 0 to kDepth levels down.
  std::array<float, kDepth + 1> spread;
  float inverse_scale, least_z, most_z, a, b;

  Cell joined(const Cell& other) const;
};

namespace {

// Sources behind physical lenses are first cut in redshift, so that few cells straddle a lens.
constexpr int kSlices = 8, kLeastInSlice = 256;

// The square of cos + i sin of the angle from one set of axes to another nearby.
std::array<float, 2> turn(const std::array<float, 5>& from, const std::array<float, 5>& to) {
  float cosine = 0;
  for (int k = 0; k < 5; ++k) cosine += from[k] * to[k];
  const float sine = from[2] * to[0] + from[3] * to[1] - from[0] * to[2] - from[1] * to[3];
  const float inverse = 1 / (cosine * cosine + sine * sine + 1e-30f);
  return {(cosine * cosine - sine * sine) * inverse, 2 * cosine * sine * inverse};
}

}  // namespace

CellTree::Cell CellTree::Cell::joined(const Cell& other) const {
  Cell both{};
  both.count = count + other.count;
  double length2 = 0;
  for (int k = 0; k < 3; ++k) {
    both.at[k] = count * at[k] + other.count * other.at[k];
    length2 += both.at[k] * both.at[k];
  }
  const double inverse = 1 / std::sqrt(length2 + 1e-300);
  for (double& coordinate : both.at) coordinate *= inverse;
  both.axes = local_axes(both.at);
  for (const Cell* part : {this, &other}) {
    const auto [cos2, sin2] = turn(part->axes, both.axes);
    both.sums.e1 += part->sums.e1 * cos2 + part->sums.e2 * sin2;
    both.sums.e2 += part->sums.e2 * cos2 - part->sums.e1 * sin2;
    both.sums.R += part->sums.R, both.sums.variance += part->sums.variance;
    both.a += part->a * part->count / both.count, both.b += part->b;
    both.spread[0] += part->spread[0];
    for (int k = 0; k < 3; ++k)
      both.spread[0] += part->count * float(std::norm(part->at[k] - both.at[k]));
    for (int k = 0; k < kDepth; ++k) both.spread[k + 1] += part->spread[k];
  }
  both.least_z = std::min(least_z, other.least_z), both.most_z = std::max(most_z, other.most_z);
  return both;
}

CellTree::CellTree(const Position* positions, const CellValues* values, const Geometry* geometry,
                   const std::int64_t* labels, int size, bool of_lenses)
    : is_of_lenses(of_lenses), has_geometry(geometry), has_labels(labels), size_(size) {
  for (int i = 0; i < size; ++i) {
    for (int k = 0; k < 3; ++k) centre_[k] += positions[i][k] / size;
  }
  std::vector<Point> points(size);
  for (int i = 0; i < size; ++i) {
    points[i] = {{0, 0, 0, geometry ? float(geometry[i].z) : 0}, labels ? labels[i] : 0, i};
    for (int k = 0; k < 3; ++k) points[i].at[k] = float(positions[i][k] - centre_[k]);
  }
  const bool is_deep = std::any_of(points.begin(), points.end(), [&](const Point& point) {
    return point.at[3] != points[0].at[3];
  });
  arrange(points.data(), points.data() + size, is_deep && !of_lenses ? kSlices : 1);

  std::vector<Cell> cells(size);
  for (int i = 0; i < size; ++i) {
    const int row = points[i].row;
    const Geometry own = geometry ? geometry[row] : Geometry{1, 0, 0, 0};
    const float b = float(of_lenses ? own.b : own.a * values[row].R);
    cells[i] = {positions[row],
                local_axes(positions[row]),
                values[row],
                1,
                {},
                float(1 / own.scale),
                float(own.z),
                float(own.z),
                float(own.a),
                b};
  }
  for (int level = 0;; ++level) {
    keep(level, cells, points);
    if (cells.size() == 1 && level >= kDepth) return;
    for (std::size_t i = 0; i < cells.size(); i += 2) {
      Cell& both = cells[i / 2] = i + 1 < cells.size() ? cells[i].joined(cells[i + 1]) : cells[i];
      if (i + 1 == cells.size())
        std::copy_backward(both.spread.begin(), both.spread.end() - 1, both.spread.end());
    }
    cells.resize(count(level + 1));
  }
}

// Splits by label, and within one along the widest axis, after the greatest power of 2 that fits.
void CellTree::arrange(Point* begin, Point* end, int slices) const {
  const auto size = end - begin;
  if (size <= 2) return;
  int axis = 3;
  if (slices == 1 || size < 2 * kLeastInSlice) {
    float low[4] = {2, 2, 2, 2}, high[4] = {-2, -2, -2, -2};
    for (const Point* point = begin; point < end; point += 1 + size / 128) {
      for (int k = 0; k < 4; ++k) {
        low[k] = std::min(low[k], point->at[k]), high[k] = std::max(high[k], point->at[k]);
      }
    }
    axis = 0;
    for (int k : {1, 2}) axis = high[k] - low[k] > high[axis] - low[axis] ? k : axis;
  }
  Point* middle = begin + (1 << std::ilogb(double(size - 1)));
  if (has_labels) {
    std::nth_element(begin, middle, end, [axis](const Point& a, const Point& b) {
      return a.label != b.label ? a.label < b.label : a.at[axis] < b.at[axis];
    });
  } else {
    std::nth_element(begin, middle, end,
                     [axis](const Point& a, const Point& b) { return a.at[axis] < b.at[axis]; });
  }
  arrange(begin, middle, std::max(slices / 2, 1));
  arrange(middle, end, std::max(slices / 2, 1));
}

void CellTree::keep(int level, const std::vector<Cell>& cells, const std::vector<Point>& points) {
  using B = CellBlock;
  const int n = int(cells.size());
  std::vector<B>& blocks = blocks_.emplace_back((n - 1) / B::kSize + 1);
  std::vector<Node>& nodes = nodes_.emplace_back(level >= kDepth || is_of_lenses ? n : 0);
  for (int i = 0; i < n; ++i) {
    const Cell& cell = cells[i];
    B& block = blocks[i / B::kSize];
    if (i % B::kSize == 0) std::copy_n(cell.at.data(), 3, block.origin);
    float step[3];
    for (int k = 0; k < 3; ++k) {
      step[k] = float(cell.at[k] - block.origin[k]);
      block.rounding = std::max(block.rounding, kRounding * std::abs(step[k]));
    }
    const float values[B::kValues] = {
        step[0],      step[1],      step[2],
        cell.axes[0], cell.axes[1], cell.axes[2],
        cell.axes[3], cell.axes[4], is_of_lenses ? cell.inverse_scale : cell.sums.e1,
        cell.sums.e2, cell.sums.R,  cell.sums.variance,
        cell.count,   cell.least_z, cell.a,
        cell.b};
    for (int k = 0; k < B::kValues; ++k) block.values[k][i % B::kSize] = values[k];
    const Point *first = &points[i << level], *last = first + int(cell.count);
    for (int half : {0, 1})
      block.labels[half][i % B::kSize] = std::int32_t(first->label >> 32 * half);
    if (nodes.empty()) continue;

    const float x = float(cell.at[0] - centre_[0]), y = float(cell.at[1] - centre_[1]),
                z = float(cell.at[2] - centre_[2]);
    Node& node = nodes[i] = {{x, y, z},    0,           std::sqrt(cell.spread[kDepth] / cell.count),
                             cell.least_z, cell.most_z, first->label,
                             first->label};
    for (const Point* point = first; point < last; ++point) {
      const float dx = point->at[0] - x, dy = point->at[1] - y, dz = point->at[2] - z;
      node.radius = std::max(node.radius, dx * dx + dy * dy + dz * dz);
      node.least_label = std::min(node.least_label, point->label);
      node.most_label = std::max(node.most_label, point->label);
    }
    node.radius = std::sqrt(node.radius);
  }
}

}  // namespace pdfsym
