// A frame's bright peaks under a filter, for the search for blobs that are narrower than the PSF.
#pragma once

#include "pdfsym/frame.hpp"

namespace pdfsym {

struct BlobSearch {
  const Frame& frame;
  const Mesh &level, &noise;
  const Edges &ys, &xs;
  const float* light;  // of the bins between those edges
  // A peak's bin has more light than the first, and the peak is so many sigma high.
  float least_light, least_height;
  const double* filter;  // square, about its middle
  int reach;
};

struct FilteredPeak {
  Index pixel;
  double height, filtered;  // in units of the noise
  // The means of its pairs of neighbours, likewise: along x, along y, and along the diagonals.
  double pairs[4];
};

// Takes the brightest pixel about each bin that is brighter than its neighbours, unless the filter
// would meet a bad pixel or an edge there. They come in the order of their pixels.
std::vector<FilteredPeak> filter_peaks(const BlobSearch& search);

}  // namespace pdfsym
