// Mock stamps.
#pragma once

#include "pdfsym/kernels.hpp"

namespace pdfsym {

// `points` sources for each of `count` stamps, in pixels from the first pixel's centre.
struct PointSources {
  const float *x, *y, *flux;
  Index count;
  int points;
};

// Writes count * ny * nx pixels, each the PSF's value at its centre summed over the sources.
void draw(const PointSources& sources, const Profile& profile, int ny, int nx, int threads,
          float* stamps);

// Writes each stamp of `from` plus the noise that its random key names. `to` may be `from`.
void add_noise(const float* from, const std::uint64_t* keys, Index count, int pixels, float sigma,
               int threads, float* to);

}  // namespace pdfsym
