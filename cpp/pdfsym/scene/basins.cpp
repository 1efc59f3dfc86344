#include "pdfsym/scene/basins.hpp"

#include <algorithm>
#include <limits>
#include <utility>

namespace pdfsym {

// Points with weight and points without never join, so no flag on a row can bias the others' sum.
std::vector<Peak> find_peaks(const std::vector<CellPoints>& cells, const SceneAxis (&axes)[2],
                             std::vector<int>& rows) {
  const Index across = axes[1].points() + 2;
  std::vector<int> number((axes[0].points() + 2) * across, -1);
  std::vector<float> heights(number.size(), std::numeric_limits<float>::lowest());
  std::vector<std::uint8_t> has_weight;
  for (const CellPoints& cell : cells) {
    for (const ScenePoint& point : cell.points) {
      number[point.place] = int(has_weight.size());
      heights[point.place] = point.f;
      has_weight.push_back(point.has_weight);
    }
  }

  std::vector<Peak> found;
  std::vector<int> uphill(has_weight.size());
  rows.assign(uphill.size(), -1);
  int i = 0;
  for (const CellPoints& cell : cells) {
    const int first = i;
    std::size_t k = 0;
    for (const ScenePoint& point : cell.points) {
      const Index own = point.place;
      const Index around[] = {own - across - 1, own - across, own - across + 1, own - 1, own + 1,
                              own + across - 1, own + across, own + across + 1};
      const auto is_alike = [&](Index at) { return has_weight[number[at]] == point.has_weight; };
      Index highest = own;
      float height = point.f;
      for (Index at : around) {
        highest = heights[at] > height ? at : highest;
        height = std::max(height, heights[at]);
      }
      const bool overlooked = highest != own;
      if (!is_alike(highest)) {
        highest = own;
        for (Index at : around) {
          if (heights[at] > heights[highest] && is_alike(at)) highest = at;
        }
      }
      uphill[i] = number[highest];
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

  const double area = axes[0].step * axes[1].step;
  i = 0;
  for (const CellPoints& cell : cells) {
    for (std::size_t own = 0; own < cell.points.size(); ++own, ++i) {
      int top = uphill[i];
      while (uphill[top] != top) top = uphill[top];
      for (int at = i; at != top;) at = std::exchange(uphill[at], top);
      if ((rows[i] = rows[top]) < 0) continue;
      Peak& peak = found[rows[i]];
      peak.flux += area * cell.points[own].f;
      for (int k = 0; k < cell.outputs; ++k) peak.outputs[k] += cell.values[own * cell.outputs + k];
    }
  }
  return found;
}

}  // namespace pdfsym
