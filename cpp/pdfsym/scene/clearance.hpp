// A scene's coarse grid, and how far each of its points is from bad pixels and edges.
#pragma once

#include "pdfsym/frame.hpp"

namespace pdfsym {

// Along y or x: point i of the coarse grid is at pixel first + i * step.
struct SceneAxis {
  double first;
  int step;
  std::vector<int> starts;  // cell i owns the points [starts[i], starts[i + 1])

  int cells() const { return int(starts.size()) - 1; }
  int points() const { return starts.back(); }
  double position(int point) const { return first + double(point) * step; }
};

// For each point, row by row: from 0 where it must not count, to 255 where it counts in full.
using Clearance = std::vector<std::uint8_t>;
Clearance find_clearance(const Frame& frame, const SceneAxis (&axes)[2], double beta);

}  // namespace pdfsym
