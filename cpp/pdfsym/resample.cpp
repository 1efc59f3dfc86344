#include "pdfsym/resample.hpp"

#include <array>
#include <cmath>

#include "pdfsym/parallel.hpp"

namespace pdfsym {
namespace {

constexpr int kTaps = 16, kPhases = 2048, kRowsAtOnce = 16;
using Taps = std::array<float, kTaps>;

// A sinc under the window exp(b (√(1 - z²) - 1)), which is nearly Kaiser's, at each phase.
std::vector<Taps> make_kernel() {
  constexpr double kSharpness = 7.5;
  std::vector<Taps> kernel(kPhases + 1);
  for (int phase = 0; phase <= kPhases; ++phase) {
    for (int tap = 0; tap < kTaps; ++tap) {
      const double x = tap + 1 - kTaps / 2 - double(phase) / kPhases, z = 2 * x / kTaps;
      const double window = std::exp(kSharpness * (std::sqrt(std::max(1 - z * z, 0.0)) - 1));
      kernel[phase][tap] = float(x == 0 ? 1 : window * std::sin(kPi * x) / (kPi * x));
    }
  }
  return kernel;
}

float sample(const float* row, int nx, double x, const std::vector<Taps>& kernel) {
  if (!(x > -kTaps && x < nx + kTaps)) return 0;
  const int below = int(x + kTaps) - kTaps, first = below + 1 - kTaps / 2;
  const Taps& taps = kernel[int((x - below) * kPhases + 0.5)];
  float sums[4] = {};
  if (first >= 0 && first + kTaps <= nx) {
    for (int tap = 0; tap < kTaps; tap += 4) {
      for (int lane = 0; lane < 4; ++lane) sums[lane] += taps[tap + lane] * row[first + tap + lane];
    }
  } else {
    for (int tap = std::max(-first, 0); tap < std::min(nx - first, kTaps); ++tap) {
      sums[0] += taps[tap] * row[first + tap];
    }
  }
  return (sums[0] + sums[2]) + (sums[1] + sums[3]);
}

}  // namespace

void resample_rows(const float* image, int ny, int nx, const RowMap& map, int count, int threads,
                   float* transposed) {
  static const std::vector<Taps> kernel = make_kernel();
  run_parallel(ny, kRowsAtOnce, threads, [&](WorkQueue& queue) {
    for (Index begin, end; queue.take(begin, end);) {
      for (Index j = 0; j < count; ++j) {
        for (Index i = begin; i < end; ++i) {
          const double x = map.offset + map.scale * double(j) + map.skew * double(i);
          transposed[j * ny + i] = sample(image + i * nx, nx, x, kernel);
        }
      }
    }
  });
}

}  // namespace pdfsym
