// How much the pixels along the borders of stamps differ, which shows the spectrum of their noise.
#pragma once

#include <array>
#include <vector>

#include "pdfsym/stamps.hpp"

namespace pdfsym {

// A step within a strip along an edge: across it, which is not negative, and along it.
using BorderLag = std::array<int, 2>;

struct BorderSums {
  // [stamp][strips along x, or along y][lag]: half the mean square of the differences at that lag.
  double* variograms;
  // For each stamp: the kurtosis of the differences at the last lag, which is 3 for Gaussian noise.
  double* kurtoses;
  // For each stamp: the range of a grid of the pixels within its border.
  double* ranges;
  // [stamp][above, or below]: how far the mean of a small square lies at most from that of its
  // strip.
  double* extremes;
};

// The strips are `width` pixels wide. Pixels that are not finite are left out.
void sum_borders(const Stamps& stamps, int width, const std::vector<BorderLag>& lags, int threads,
                 const BorderSums& sums);

}  // namespace pdfsym
