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

constexpr float kNoHeight = std::numeric_limits<float>::lowest();

// What one cell finds in one copy.
struct CellPoints {
  std::vector<ScenePoint> points;
  int outputs = 0;               // the first so many of Output were taken
  std::vector<float> values;     // [point][output]
  std::vector<Summit> summits;   // in the order of their points
  std::vector<BandValue> bands;  // [summit][band], if fluxes were taken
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
