// Discs and strips on a frame, or on a map of its bins.
#pragma once

#include <vector>

#include "pdfsym/numbers.hpp"

namespace pdfsym {

// All that lies within `radius` of a segment about (y, x), at an angle in degrees from x.
struct Strip {
  double y, x, radius, length, angle;
};

// The rising coordinates of a map's rows and columns.
struct MapAxes {
  std::vector<double> ys, xs;
};

// Sets the values that lie inside a strip.
template <class T>
void paint(const MapAxes& axes, const Strip& strip, T value, T* map);

// The median of a map between two radii about a place; NaN unless over a third of it is finite.
float ring_median(const MapAxes& axes, const float* map, double y, double x, double inner,
                  double outer);

}  // namespace pdfsym
