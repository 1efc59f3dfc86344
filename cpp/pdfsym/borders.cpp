#include "pdfsym/borders.hpp"

#include <cmath>

#include "pdfsym/denormals.hpp"
#include "pdfsym/isa.hpp"
#include "pdfsym/parallel.hpp"
#include "pdfsym/spectrum.hpp"

namespace pdfsym {
namespace {

constexpr int kInnerSpacing = 3;

// The two strips along one axis. They lie side by side, with NaN wherever a lag leads out of one.
class Strips {
 public:
  Strips(int width, int length, int reach)
      : width_(width),
        span_(length + reach),
        values_(2 * (width + 1) * span_ + kListPadding, NAN) {}

  float* row(int side, int depth) { return &values_[(2 * depth + side) * span_]; }

  DifferenceSums differences(BorderLag lag) const {
    const int step = 2 * lag[0] * span_ + lag[1];
    return kernels().frames.sum_differences(values_.data(), step, 2 * (width_ - lag[0]) * span_);
  }

 private:
  const int width_, span_;
  std::vector<float> values_;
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
    for (const Strips& strips : strips_) {
      DifferenceSums found{};
      for (BorderLag lag : lags) {
        found = strips.differences(lag);
        *variogram++ = unit * unit * found.squares / (2 * found.count);
      }
      sums.kurtoses[i] += found.count / 2.0 * found.fourths / found.squares / found.squares;
    }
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
