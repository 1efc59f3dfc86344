// A frame's sky, the level of its noise, and where it is empty. Flipping it changes none of them.
#pragma once

#include "pdfsym/frame.hpp"

namespace pdfsym {

// Along y or x: the edges of the bins in pixels, and in bins those of the mesh's blocks and of the
// small groups that follow steps in the noise.
struct SkyAxis {
  Edges bins, blocks, groups;
};

// For each bin, row by row.
struct SkyBins {
  float* light;         // its mean over the sky; NaN if it has no data
  std::uint8_t* lost;   // its number of bad pixels
  std::uint8_t* empty;  // 1 if no source covers it
};

struct Background {
  Mesh level;
  // The mean |a - b - c + d| of 2 × 2 pixels, over the expected noise; 0 if there is no noise.
  Mesh roughness;
  // The same in each group, row by row; NaN where sources cover it. Empty if there is no noise.
  std::vector<double> group_roughness;
};

// Finds the sky by medians, outlines the sources over it, and averages what they leave. `expected`
// is the relative noise that a weight map gives, or null.
Background find_background(const Frame& frame, const SkyAxis (&axes)[2], const Mesh* expected,
                           int threads, const SkyBins& bins);

}  // namespace pdfsym
