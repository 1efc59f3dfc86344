// A scene's points, and their sums over the basins of its peaks.
#pragma once

#include <limits>

#include "pdfsym/scene/clearance.hpp"
#include "pdfsym/scene/summits.hpp"

namespace pdfsym {

// A point of the grid at which F, which is f over its noise, is over the threshold.
struct ScenePoint {
  std::uint32_t place : 31;  // in the grid, with a border of one point about it
  std::uint32_t has_weight : 1;
  float f;
};

// The point that lies most steeply uphill of one, or else that one itself.
struct Way {
  int to;
  bool overlooked;  // by any point, even one that it may not join
};

// What one cell finds in one copy.
struct CellPoints {
  std::vector<ScenePoint> points;
  std::vector<Way> ways;  // within the cell
  // The points of the cell's two outer rings, and whether each is in the outermost.
  std::vector<std::pair<int, bool>> near_rim;
  std::vector<float> values;     // [point][output]
  std::vector<Summit> summits;   // in the order of their points
  std::vector<BandValue> bands;  // [summit][band], if fluxes were taken
};

// One thread's grid of a cell's points, with a border of one point about it.
class CellSlopes {
 public:
  explicit CellSlopes(int n);

  int places() const { return across_ * across_; }
  int place(int i, int j) const { return (i + 1) * across_ + j + 1; }
  std::array<int, 2> point_at(int place) const {
    return {place / across_ - 1, place % across_ - 1};
  }
  // Fills the ways of points that lie at these places, within so many rows.
  void find_ways(const int* places, int rows, CellPoints& cell);

 private:
  static constexpr float kNoHeight = std::numeric_limits<float>::lowest();
  const int across_;
  std::vector<float> heights_;
  std::vector<int> numbers_;
  std::vector<std::int8_t> steepest_;
};

struct Peak {
  double y, x, flux, snr, t, outputs[kOutputs];
  bool weightless;
  const BandValue* bands;
};

inline Index bordered_place(const SceneAxis (&axes)[2], int y, int x) {
  return Index(y + 1) * (axes[1].points() + 2) + x + 1;
}

// Sends each point uphill, and sums over basins. `rows` gets each point's peak, cell by cell.
std::vector<Peak> find_peaks(const std::vector<CellPoints>& cells, const SceneAxis (&axes)[2],
                             std::vector<int>& rows);

}  // namespace pdfsym
