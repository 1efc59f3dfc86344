// Columns and rows that are smoother than those beside them, as interpolated ones are.
#pragma once

#include "pdfsym/frame.hpp"

namespace pdfsym {

// A line's grain is compared with that of the lines from two pixels away to this many.
constexpr int kFarthestLine = 9;

// Writes the mean |pixel less the mean of its two neighbours| over the middle half of each stretch
// of up to 256 pixels, in units of the noise, with each term held to `most`. It is NaN if few
// pixels are good. `columns` is (stretch between ys, x), with neighbours along x, and `rows` is
// (stretch between xs, y).
void measure_grain(const Frame& frame, const Mesh& noise, const Edges& ys, const Edges& xs,
                   float most, int threads, float* columns, float* rows);

// Turns such a grain of more than kFarthestLine lines into the log of the odds that each stretch of
// each line is too smooth.
void to_smooth_odds(float* grain, int stretches, int lines);

}  // namespace pdfsym
