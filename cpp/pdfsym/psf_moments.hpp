// The centres, sizes and shapes of images of a PSF, and what a filter makes of correlated noise.
#pragma once

#include <complex>
#include <vector>

#include "pdfsym/numbers.hpp"

namespace pdfsym {

struct ImageView {
  const double* pixels;
  int ny, nx;
};

// Under a round Gaussian window.
struct PsfMoments {
  double y, x, variance;  // of the window
  std::complex<double> shear;
  double flux;
};

// Moves each window, from where it is given, to the centre of its image. With `fit_width`, its
// variance follows the image's. The images lie one after another, and all take as many steps.
void fit_windows(ImageView images, bool fit_width, std::vector<PsfMoments>& windows);

// The variance of a weighted sum of pixels, given their covariance at each lag.
double filtered_variance(ImageView weights, ImageView covariance);

}  // namespace pdfsym
