// The pixels about one pixel, as a Gaussian process in which the unknown ones can be predicted.
#pragma once

#include <algorithm>
#include <array>

#include "pdfsym/frame.hpp"

namespace pdfsym {

constexpr int kWindowReach = 3, kWindowSide = 2 * kWindowReach + 1;
constexpr int kWindowSize = kWindowSide * kWindowSide, kWindowMiddle = kWindowSize / 2;

// What the PSF and the noise imply for a window, under sources of several amplitudes.
struct WindowModel {
  Frame frame;
  const Mesh *level, *noise;       // the sky, and the noise of a pixel
  std::vector<double> amplitudes;  // rising, in units of the noise
  std::vector<double> precisions;  // for each, the inverse of the pixels' covariance

  const double* precision(int rung) const {
    return &precisions[Index(rung) * kWindowSize * kWindowSize];
  }
};

struct Window {
  // `unknown` is a mask of the frame. With `hide_middle`, the middle pixel is unknown too.
  Window(const WindowModel& model, const std::uint8_t* unknown, int y, int x, bool hide_middle);

  // Predicts the unknown pixels. Returns the error of the middle one, if that is among them.
  double complete(const WindowModel& model);

  double level, noise;
  std::array<double, kWindowSize> values;  // over the sky, in units of the noise
  std::array<int, kWindowSize> lost;       // the unknown pixels, with any middle one last
  int lost_count = 0, outside_count = 0;
  int rung = 0;  // the amplitude that suits the known pixels

 private:
  bool read_if_all_known(const Frame& frame, const std::uint8_t* unknown, int y, int x);
};

// Of two windows' worth of numbers. Several sums run side by side.
inline double dot(const double* a, const double* b) {
  constexpr int ways = 8;
  double sums[ways] = {}, total = a[kWindowSize - 1] * b[kWindowSize - 1];
  for (int k = 0; k + ways <= kWindowSize; k += ways) {
    for (int j = 0; j < ways; ++j) sums[j] += a[k + j] * b[k + j];
  }
  for (double sum : sums) total += sum;
  return total;
}

// Writes the inverse of a window's covariance, which must be positive definite.
void invert_covariance(const double* covariance, double* precision);

// Predicts each listed pixel from the good ones near it. NaN where too few of those are left.
void predict_pixels(const WindowModel& model, const Index* pixels, Index count, float* out);

// Lists the bad pixels that lie in patches of up to `most`.
std::vector<Index> small_patches(const Frame& frame, int most);

// Calls visit(y, x) for the pixels of the frame within `reach` of one, itself included.
template <class Visit>
void for_pixels_near(const Frame& frame, Index pixel, int reach, Visit visit) {
  const int y = int(pixel / frame.nx), x = int(pixel % frame.nx);
  for (int i = std::max(y - reach, 0); i <= std::min(y + reach, frame.ny - 1); ++i) {
    for (int j = std::max(x - reach, 0); j <= std::min(x + reach, frame.nx - 1); ++j) visit(i, j);
  }
}

}  // namespace pdfsym
