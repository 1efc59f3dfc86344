#include "pdfsym/scene/basins.hpp"

#include <algorithm>
#include <memory>
#include <utility>

#include "pdfsym/isa.hpp"

namespace pdfsym {

// Points with weight and points without never join, so no flag on a row can bias the others' sum.
std::vector<Peak> find_peaks(const std::vector<CellPoints>& cells, const SceneAxis (&axes)[2],
                             std::vector<int>& rows) {
  const Index across = axes[1].points() + 2, size = (axes[0].points() + 2) * across;
  std::vector<float> heights(size + kScenePadding, kNoHeight);
  // Twice the number of the point at each place that has one, plus 1 if it has weight.
  const std::unique_ptr<std::uint32_t[]> numbers(new std::uint32_t[size]);
  std::uint32_t count = 0;
  for (const CellPoints& cell : cells) {
    for (const ScenePoint& point : cell.points) {
      numbers[point.place] = 2 * count++ + point.has_weight, heights[point.place] = point.f;
    }
  }
  std::vector<std::int8_t> ways(heights.size());
  kernels().scene.steepest_ways(&heights[across + 1], int(across), int(size - 2 * across - 2),
                                &ways[across + 1]);
  Index steps[9];
  for (int way = 0; way < 9; ++way) steps[way] = (way / 3 - 1) * across + way % 3 - 1;

  std::vector<Peak> found;
  std::vector<int> uphill(count);
  rows.assign(uphill.size(), -1);
  int i = 0;
  for (const CellPoints& cell : cells) {
    const int first = i;
    std::size_t k = 0;
    for (const ScenePoint& point : cell.points) {
      const Index own = point.place;
      const auto is_alike = [&](Index at) { return numbers[at] % 2 == point.has_weight; };
      Index highest = own + steps[ways[own]];
      const bool overlooked = highest != own;
      if (!is_alike(highest)) {
        highest = own;
        for (Index step : steps) {
          if (heights[own + step] > heights[highest] && is_alike(own + step)) highest = own + step;
        }
      }
      uphill[i] = int(numbers[highest] / 2);
      if (highest == own && (point.has_weight || !overlooked)) {
        while (cell.summits[k].point < i - first) ++k;
        const Summit& summit = cell.summits[k];
        const double moved = overlooked ? 0 : 1;
        rows[i] = int(found.size());
        found.push_back({axes[0].position(int(own / across) - 1) + moved * summit.offset[0],
                         axes[1].position(int(own % across) - 1) + moved * summit.offset[1],
                         0,
                         summit.F,
                         summit.t,
                         {},
                         !point.has_weight,
                         cell.bands.data() + k * (cell.bands.size() / cell.summits.size())});
      }
      ++i;
    }
  }

  // Each round doubles how far a point sees. Unlike a walk to the top, it has no branch to guess.
  for (bool moved = true; std::exchange(moved, false);) {
    for (int& next : uphill) moved |= next != uphill[next], next = uphill[next];
  }

  const double area = axes[0].step * axes[1].step;
  i = 0;
  for (const CellPoints& cell : cells) {
    for (std::size_t own = 0; own < cell.points.size(); ++own, ++i) {
      if ((rows[i] = rows[uphill[i]]) < 0) continue;
      Peak& peak = found[rows[i]];
      peak.flux += area * cell.points[own].f;
      for (int k = 0; k < cell.outputs; ++k) peak.outputs[k] += cell.values[own * cell.outputs + k];
    }
  }
  return found;
}

}  // namespace pdfsym
