// Band-limited resampling of an image, one axis at a time.
#pragma once

#include "pdfsym/numbers.hpp"

namespace pdfsym {

// Sample j of row i is taken at x = offset + scale j + skew i.
struct RowMap {
  double offset, scale, skew;
};

// Writes `count` samples of each of `ny` rows, transposed, so that a second call serves the other
// axis. The image is zero beyond its edges. Waves up to 0.7 of the Nyquist frequency keep their
// amplitude to 1e-3.
void resample_rows(const float* image, int ny, int nx, const RowMap& map, int count, int threads,
                   float* transposed);

}  // namespace pdfsym
