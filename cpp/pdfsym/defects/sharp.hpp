// Pixels that are sharper than anything seen through the PSF.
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

}  // namespace pdfsym
