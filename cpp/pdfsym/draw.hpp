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

// A Gaussian of this flux and covariance, in pixels. It should be no narrower than a pixel.
struct Blob {
  double x, y, flux, xx, xy, yy;
};

// Adds blobs to a frame, sampled at its pixels' centres out to where they are under `least`.
void draw_blobs(const Blob* blobs, Index count, double least, int ny, int nx, float* frame);

// Writes each stamp of `from` plus the noise that its random key names. `to` may be `from`.
void add_noise(const float* from, const std::uint64_t* keys, Index count, int pixels, float sigma,
               int threads, float* to);

}  // namespace pdfsym
