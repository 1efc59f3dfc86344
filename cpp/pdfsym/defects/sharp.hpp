// Pixels that are sharper than anything seen through the PSF, and pixels that are too smooth.
#pragma once

#include "pdfsym/defects/window.hpp"

namespace pdfsym {

// Of the noise, in units of a pixel's: the sigma of a pixel less the mean of its four neighbours,
// and the median |a - b - c + d| of 2 × 2 pixels.
struct NoiseScales {
  double laplacian, roughness;
};

// Lists the pixels of cosmic rays, hot and dead pixels and bleed trails, in no order.
std::vector<Index> find_sharp(const WindowModel& model, NoiseScales scales, int threads);

// Writes the mean |pixel less the mean of its two neighbours| over the middle half of each stretch
// of up to 256 pixels, in units of the noise, with each term held to `most`. It is NaN if few
// pixels are good. `columns` is (stretch between ys, x), with neighbours along x, and `rows` is (y,
// stretch between xs).
void measure_grain(const Frame& frame, const Mesh& noise, const Edges& ys, const Edges& xs,
                   float most, int threads, float* columns, float* rows);

}  // namespace pdfsym
