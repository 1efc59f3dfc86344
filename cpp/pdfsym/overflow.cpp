#include "pdfsym/overflow.hpp"

#include <algorithm>
#include <numeric>

namespace pdfsym {
namespace {

constexpr int kLeastSide = 12;

int band(int side) { return std::max((side + 6) / 12, 2); }

// The mean of a profile from `begin` to `end` pixels inside each of its two ends.
double near_ends(const std::vector<double>& profile, int begin, int end) {
  double sum = 0;
  for (int i = begin; i < end; ++i) sum += profile[i] + profile[profile.size() - 1 - i];
  return sum / (2 * (end - begin));
}

// The noise of a pixel as a sum over many shows it, which is more if it is correlated. It comes
// from second differences of square blocks along the four edges.
double block_noise(const std::vector<double>& pixels, int ny, int nx, int w) {
  std::vector<double> bends;
  for (int edge = 0; edge < 4; ++edge) {
    const int length = edge < 2 ? nx : ny, depth = edge % 2 ? (edge < 2 ? ny : nx) - w : 0;
    std::vector<double> blocks(length / w);
    for (int i = 0; i < length / w * w; ++i) {
      for (int j = depth; j < depth + w; ++j)
        blocks[i / w] += pixels[edge < 2 ? j * nx + i : i * nx + j];
    }
    for (std::size_t i = 2; i < blocks.size(); ++i) {
      bends.push_back(std::abs(blocks[i] - 2 * blocks[i - 1] + blocks[i - 2]));
    }
  }
  const auto middle = bends.begin() + bends.size() / 2;
  std::nth_element(bends.begin(), middle, bends.end());
  return *middle / (0.6745 * std::sqrt(6.0) * w);
}

}  // namespace

OverflowTest::OverflowTest(int ny, int nx, const std::function<Complex<int>(int, int)>& place) {
  if (std::min(ny, nx) < kLeastSide) return;
  for (int axis : {0, 1}) {
    const int n = axis ? nx : ny, w = band(n);
    // The bands are smooth, so their lower modes suffice.
    for (int k = 1; k <= std::min(n / 2 - 1, n / w); ++k) {
      const auto wave = [&](int at) { return std::polar(1.0 / w, -2 * kPi * k * at / n); };
      Factors factors{{}, {}, axis ? place(0, k) : place(k, 0)};
      for (int i = 0; i < w; ++i) {
        factors.fall += wave(w + i) + wave(n - 1 - w - i) - wave(i) - wave(n - 1 - i);
        factors.tilt += wave(i) - wave(n - 1 - i);
      }
      factors_[axis].push_back(factors);
      least_[axis] += kSigmas * kSigmas * std::norm(factors.fall) / 4;
    }
  }
}

bool OverflowTest::overflows(const Stamps& stamps, Index i) const {
  std::vector<double> pixels(stamps.pixels()), profiles[2];
  profiles[0].resize(stamps.ny), profiles[1].resize(stamps.nx);
  for_each_row(stamps, i, [&](int y, auto row) {
    for (int x = 0; x < stamps.nx; ++x) {
      const double value = pixels[y * stamps.nx + x] = row(x);
      profiles[0][y] += value, profiles[1][x] += value;
    }
  });
  // A small stamp has few blocks, which by chance can look quieter than its pixels.
  const double pixel_noise =
      std::max(block_noise(pixels, stamps.ny, stamps.nx, band(std::min(stamps.ny, stamps.nx))),
               block_noise(pixels, stamps.ny, stamps.nx, 1));
  double share = 0, variance = 0;
  for (const std::vector<double>& profile : profiles) {
    const int n = int(profile.size()), w = band(n);
    const double outer = near_ends(profile, 0, w), inner = near_ends(profile, w, 2 * w);
    double lowest = outer;
    for (int first : {0, w, n - 2 * w, n - w}) {
      lowest = std::min(lowest, std::accumulate(&profile[first], &profile[first] + w, 0.0) / w);
    }
    const double flux = std::accumulate(profile.begin(), profile.end(), 0.0) - n * lowest;
    if (!(flux > 0)) return false;
    const double noise = pixel_noise * std::sqrt(double(stamps.pixels() / n)), scale = n / flux / 2;
    // A compact source that is near the edge, or on it, fills the bands in another way. The slope
    // at the very end bounds the fall, and a step between the two ends counts as one.
    const double slope = std::abs(near_ends(profile, 1, 2) - near_ends(profile, 0, 1));
    const double step = std::abs(profile.front() - profile.back()) / 2 - kSigmas * noise;
    share +=
        scale * std::max(step, std::clamp(std::abs(inner - outer), w * (slope - kSigmas * noise),
                                          2 * w * (slope + 2 * noise)));
    variance += scale * scale * noise * noise / w;
  }
  return share > std::max(kLeastShare, kSigmas * std::sqrt(variance));
}

}  // namespace pdfsym
