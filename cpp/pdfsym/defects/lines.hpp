// Long straight ridges, troughs and steps in a binned frame.
#pragma once

#include <vector>

namespace pdfsym {

// A segment and its half width, in bins.
struct Line {
  double y0, x0, y1, x1, radius;
};

// `map` has a noise of about 1, and is NaN where there are no data. Lines in `known` are passed by.
// Those of no length are stars, whose spikes are looked for more closely.
std::vector<Line> find_lines(const float* map, int ny, int nx, const std::vector<Line>& known);

}  // namespace pdfsym
