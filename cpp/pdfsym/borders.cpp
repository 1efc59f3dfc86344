#include "pdfsym/borders.hpp"

#include <cmath>
#include <numeric>

#include "pdfsym/denormals.hpp"
#include "pdfsym/isa.hpp"
#include "pdfsym/parallel.hpp"
#include "pdfsym/spectrum.hpp"

namespace pdfsym {
namespace {

constexpr int kInnerSpacing = 3;
constexpr int kSquare = 6;  // pixels, which is about the size of a faint source

// The two strips along one axis. They lie side by side, with NaN wherever a lag leads out of one.
class Strips {
 public:
  Strips(int width, int length, int reach)
      : width_(width),
        length_(length),
        span_(length + reach),
        values_(2 * (width + 1) * span_ + kListPadding, NAN),
        columns_(length) {}

  float* row(int side, int depth) { return &values_[(2 * depth + side) * span_]; }

  DifferenceSums differences(BorderLag lag) const {
    const int step = 2 * lag[0] * span_ + lag[1];
    return kernels().frames.sum_differences(values_.data(), step, 2 * (width_ - lag[0]) * span_);
  }

  // Raises `above` and `below` to those of these strips.
  void find_extremes(float& above, float& below) {
    const int square = std::min(kSquare, width_);
    for (int side : {0, 1}) {
      for (int next = 0; next < width_; next += square) {
        std::fill(columns_.begin(), columns_.end(), 0.f);
        for (int depth = 0; depth < square; ++depth) {
          const float* from = row(side, std::min(next, width_ - square) + depth);
          for (int i = 0; i < length_; ++i) columns_[i] += from[i];
        }
        const float mean = std::reduce(columns_.begin(), columns_.end()) / float(length_ * square);
        float sum = std::reduce(columns_.begin(), columns_.begin() + square - 1);
        for (int i = square - 1; i < length_; sum -= columns_[++i - square]) {
          sum += columns_[i];
          const float excess = sum * (1.f / float(square * square)) - mean;
          above = std::max(above, excess), below = std::max(below, -excess);
        }
      }
    }
  }

 private:
  const int width_, length_, span_;
  std::vector<float> values_, columns_;
};

// One thread's state.
class Border {
 public:
  Border(const Stamps& stamps, int width, int reach)
      : stamps_(stamps),
        width_(width),
        strips_{{width, stamps.nx, reach}, {width, stamps.ny, reach}} {}

  void sum(Index i, const std::vector<BorderLag>& lags, const BorderSums& sums) {
    sums.ranges[i] = inner_range(i);
    const double unit = sums.ranges[i] > 0 ? sums.ranges[i] : 1;
    read(i, 1 / unit);
    double* variogram = sums.variograms + 2 * i * lags.size();
    sums.kurtoses[i] = 0;
    float above = 0, below = 0;
    for (Strips& strips : strips_) {
      strips.find_extremes(above, below);
      DifferenceSums found{};
      for (BorderLag lag : lags) {
        found = strips.differences(lag);
        *variogram++ = unit * unit * found.squares / (2 * found.count);
      }
      sums.kurtoses[i] += found.count / 2.0 * found.fourths / found.squares / found.squares;
    }
    sums.extremes[2 * i] = unit * above, sums.extremes[2 * i + 1] = unit * below;
  }

 private:
  double inner_range(Index i) {
    double low = HUGE_VAL, high = -HUGE_VAL;
    for_each_row(stamps_, i, [&](int y, auto row) {
      if (y < width_ || y >= stamps_.ny - width_ || y % kInnerSpacing) return;
      for (int x = width_; x < stamps_.nx - width_; x += kInnerSpacing) {
        low = std::min(low, row(x)), high = std::max(high, row(x));
      }
    });
    level_ = low;
    return high - low;
  }

  // Pixels are brought near 1, so that their fourth powers fit in a float.
  void read(Index i, double scale) {
    const int ny = stamps_.ny, nx = stamps_.nx, width = width_;
    const double level = level_;
    for_each_row(stamps_, i, [&](int y, auto row) {
      const auto scaled = [&](int x) { return float((row(x) - level) * scale); };
      for (int depth = 0; depth < width; ++depth) {
        strips_[1].row(0, depth)[y] = scaled(depth);
        strips_[1].row(1, depth)[y] = scaled(nx - width + depth);
      }
      if (y >= width && y < ny - width) return;
      float* to = y < width ? strips_[0].row(0, y) : strips_[0].row(1, y - (ny - width));
      for (int x = 0; x < nx; ++x) to[x] = scaled(x);
    });
  }

  const Stamps& stamps_;
  const int width_;
  Strips strips_[2];
  double level_ = 0;
};

}  // namespace

void sum_borders(const Stamps& stamps, int width, const std::vector<BorderLag>& lags, int threads,
                 const BorderSums& sums) {
  int reach = 0;
  for (BorderLag lag : lags) reach = std::max(reach, std::abs(lag[1]));
  run_parallel(stamps.count, stamps_per_piece(stamps), threads, [&](WorkQueue& queue) {
    Border border(stamps, width, reach);
    for (Index begin, end; queue.take(begin, end);) {
      const FlushDenormals flush;
      for (Index i = begin; i < end; ++i) border.sum(i, lags, sums);
    }
  });
}

}  // namespace pdfsym
