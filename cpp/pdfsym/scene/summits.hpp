// The peak that lies near a high point of a scene's grid, and each band's flux there.
#pragma once

#include "pdfsym/scene/cell_images.hpp"

namespace pdfsym {

// The slopes and curvatures of ln F at a point, in units of β.
struct LogShape {
  // Takes the point's six variables, `stride` apart.
  LogShape(const float* variables, int stride) {
    inverse = 1 / variables[kF * stride];
    const auto ratio = [&](Part part) { return variables[part * stride] * inverse; };
    d1 = ratio(kD1), d2 = ratio(kD2);
    s1 = ratio(kS1) - (d1 * d1 - d2 * d2), s2 = ratio(kS2) - 2 * d1 * d2;
    t = (d1 * d1 + d2 * d2 - ratio(kT)) / 2;
  }

  float inverse, d1, d2, s1, s2, t;
};

// A point that nothing in its own cell overlooks.
struct Summit {
  int point;        // its number in the cell
  float offset[2];  // of its peak, in pixels as (y, x)
  float F;          // at the peak
  float t;          // the mean curvature of -ln F, which is 1 for a star
};

// Takes Newton's step for ln F.
Summit climb(int point, const LogShape& at, const CellShape& shape, const CellAxes& axes);

// Returns what to add to t, so that a source's Poisson noise does not tie its size to its shape.
// `spin_variance` is that of each component of S, from the sky.
float untying_change(const LogShape& at, const ShotTerms& shot, float spin_variance);

struct BandValue {
  float flux, error;  // in the band's unit; NaN if bad pixels are near
  // Where the band's own light is centred, in pixels from the point as (y, x); NaN if nowhere near.
  float centre[2];
};

// Reads a band's field at a summit's peak, from the 3 × 3 points about it.
class Stencil {
 public:
  // The summit is point (i, j) of the images.
  Stencil(const Summit& summit, int i, int j, const CellImages& images, const CellShape& shape,
          float flux_width2);

  // `scale` turns the field's value into a flux.
  BandValue read(const float* image, float scale) const;

 private:
  int offsets_[2][3];
  float weights_[2][3], step_;
};

}  // namespace pdfsym
