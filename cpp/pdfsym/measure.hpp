// From stamps to Fourier_Quad estimators.
#pragma once

#include "pdfsym/columns.hpp"
#include "pdfsym/stamps.hpp"

namespace pdfsym {

// `width` numbers for each stamp, or the same ones for all, or none.
struct PerStamp {
  const double* data = nullptr;
  Index count = 0;
  int width = 1;

  const double* at(Index i) const { return count > 1 ? data + i * width : data; }
};

struct MeasureInput {
  Stamps stamps;  // their precision is that of the transforms
  Stamps psfs;    // one, or one for each stamp
  Stamps noise;   // none, or one for each stamp
  PerStamp beta;
  PerStamp jacobian;
  double floor_radius = 0.8;
  bool subtract_floor = true;
  bool extended = false;
  PerStamp noise_variance;  // of a pixel, for the extended columns; by default from the floor

  // The noise's power at each mode of the whole plane, for each pixel; null if it is white. It is
  // scaled to each stamp's floor, or without `subtract_floor` is subtracted as it is.
  const double* noise_power = nullptr;

  int columns() const;
};

// Writes values[column * stride + stamp] and flags[stamp].
void measure(const MeasureInput& input, int threads, double* values, Index stride,
             std::int32_t* flags);

}  // namespace pdfsym
