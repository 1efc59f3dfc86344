#include "pdfsym/scene/basins.hpp"

#include "pdfsym/isa.hpp"

namespace pdfsym {
namespace {

std::array<Index, 9> steps_about(Index across) {
  std::array<Index, 9> steps;
  for (int way = 0; way < 9; ++way) steps[way] = (way / 3 - 1) * across + way % 3 - 1;
  return steps;
}

// Points with weight and points without never join, so no flag on a row can bias the others' sum.
// point_at(place) gives a point's number and the point, or null if there is none.
template <class PointAt>
Way way_from(Index place, const std::array<Index, 9>& steps, PointAt point_at) {
  const auto [number, own] = point_at(place);
  Way way{number, false};
  float highest = own->f;
  for (Index step : steps) {
    const auto [next, other] = point_at(place + step);
    if (!other) continue;
    way.overlooked |= other->f > own->f;
    if (other->f > highest && other->has_weight == own->has_weight)
      way.to = next, highest = other->f;
  }
  return way;
}

// Gives the points at the rims of cells their ways across those rims. Points are numbered through
// all the cells.
void cross_rims(const std::vector<CellPoints>& cells, const SceneAxis (&axes)[2],
                std::vector<Way>& ways) {
  const Index across = axes[1].points() + 2;
  // Of each place near a rim, its entry in `known`.
  std::vector<int> entries((axes[0].points() + 2) * across);
  std::vector<std::pair<int, const ScenePoint*>> known(1);
  std::vector<Index> at_rims;
  int first = 0;
  for (const CellPoints& cell : cells) {
    for (const auto& [i, is_outermost] : cell.near_rim) {
      entries[cell.points[i].place] = int(known.size());
      known.emplace_back(first + i, &cell.points[i]);
      if (is_outermost) at_rims.push_back(cell.points[i].place);
    }
    first += int(cell.points.size());
  }
  const auto point_at = [&](Index place) { return known[entries[place]]; };
  const auto steps = steps_about(across);
  for (Index place : at_rims) ways[point_at(place).first] = way_from(place, steps, point_at);
}

}  // namespace

CellSlopes::CellSlopes(int n)
    : across_(n + 2),
      heights_(across_ * across_ + kScenePadding, kNoHeight),
      numbers_(heights_.size()),
      steepest_(heights_.size()) {}

void CellSlopes::find_ways(const int* places, int rows, CellPoints& cell) {
  const int count = int(cell.points.size());
  const ScenePoint* points = cell.points.data();
  for (int i = 0; i < count; ++i) heights_[places[i]] = points[i].f, numbers_[places[i]] = i;
  kernels().scene.steepest_ways(&heights_[across_ + 1], across_, rows * across_ - 2,
                                &steepest_[across_ + 1]);
  const auto steps = steps_about(across_);
  const auto point_at = [&](Index place) {
    return std::pair(numbers_[place],
                     heights_[place] > kNoHeight ? points + numbers_[place] : nullptr);
  };
  cell.ways.resize(count);
  for (int i = 0; i < count; ++i) {
    const int next = numbers_[places[i] + steps[steepest_[places[i]]]];
    const bool is_alike = points[next].has_weight == points[i].has_weight;
    cell.ways[i] = is_alike ? Way{next, next != i} : way_from(places[i], steps, point_at);
  }
  for (int i = 0; i < count; ++i) heights_[places[i]] = kNoHeight;
}

std::vector<Peak> find_peaks(const std::vector<CellPoints>& cells, const SceneAxis (&axes)[2],
                             std::vector<int>& rows) {
  std::size_t count = 0, summits = 0;
  for (const CellPoints& cell : cells) count += cell.points.size(), summits += cell.summits.size();
  std::vector<Way> ways(count);
  int first = 0;
  for (const CellPoints& cell : cells) {
    Way* to = ways.data() + first;
    for (const Way way : cell.ways) *to++ = {first + way.to, way.overlooked};
    first += int(cell.ways.size());
  }
  cross_rims(cells, axes, ways);

  const int across = axes[1].points() + 2;
  std::vector<Peak> found;
  found.reserve(summits);
  rows.assign(count, -1);
  first = 0;
  for (const CellPoints& cell : cells) {
    const BandValue* bands = cell.bands.data();
    for (const Summit& summit : cell.summits) {
      const ScenePoint& point = cell.points[summit.point];
      const int own = first + summit.point;
      if (ways[own].to == own && (point.has_weight || !ways[own].overlooked)) {
        const double moved = ways[own].overlooked ? 0 : 1;
        const double y = axes[0].position(int(point.place) / across - 1) + moved * summit.offset[0];
        const double x = axes[1].position(int(point.place) % across - 1) + moved * summit.offset[1];
        rows[own] = int(found.size());
        found.push_back({y, x, 0, summit.F, summit.t, {}, !point.has_weight, bands});
      }
      bands += cell.bands.size() / cell.summits.size();
    }
    first += int(cell.points.size());
  }

  const double area = axes[0].step * axes[1].step;
  first = 0;
  for (const CellPoints& cell : cells) {
    for (int i = 0; i < int(cell.points.size()); ++i) {
      // Nearly every point is within so many steps of its peak, and a peak leads to itself.
      int top = ways[ways[ways[ways[first + i].to].to].to].to;
      while (ways[top].to != top) top = ways[top].to;
      ways[first + i].to = top;
      if ((rows[first + i] = rows[top]) < 0) continue;
      Peak& peak = found[rows[top]];
      peak.flux += area * cell.points[i].f;
      for (int k = 0; k < kOutputs; ++k) peak.outputs[k] += cell.values[i * kOutputs + k];
    }
    first += int(cell.points.size());
  }
  return found;
}

}  // namespace pdfsym
