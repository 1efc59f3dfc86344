#include "pdfsym/defects/sharp.hpp"

#include <cmath>

#include "pdfsym/isa.hpp"
#include "pdfsym/parallel.hpp"

namespace pdfsym {
namespace {

// In sigmas: a pixel is tested if its Laplacian reaches the first. A defect starts at the second,
// and takes in neighbours that reach the third. Each must also stand that far from the sky.
constexpr double kTested = 3.4, kSeed = 5.5, kGrown = 2.5;
// The shapes that are tested are a point, and tracks of five pixels in this many directions.
constexpr int kDirections = 8, kShapes = 1 + kDirections;
// The noise is measured again within this many pixels, and counts if it is this much too high.
constexpr int kLocalReach = 5;
constexpr double kNoisier = 1.15;
// A bleed trail is flat to this share, and at least this many times the noise.
constexpr double kFlat = 0.1, kLeastBleed = 100;

enum Mark : std::uint8_t { kClear, kBad, kHigh, kLow };

using Shape = std::array<double, kWindowSize>;

// A defect's shapes, and for each rung the matched filters that give their significance.
struct Filters {
  explicit Filters(const WindowModel& model) : matched(model.amplitudes.size()) {
    shapes[0][kWindowMiddle] = 1;
    for (int turn = 0; turn < kDirections; ++turn) {
      const double dy = std::sin(kPi * turn / kDirections), dx = std::cos(kPi * turn / kDirections);
      const double step = 1 / std::max(std::abs(dy), std::abs(dx));
      for (int i = -2; i <= 2; ++i) {
        const long at = std::lround(i * step * dy) * kWindowSide + std::lround(i * step * dx);
        shapes[1 + turn][kWindowMiddle + at] = 1;
      }
    }
    for (std::size_t rung = 0; rung < matched.size(); ++rung) {
      for (int s = 0; s < kShapes; ++s) {
        Shape& filter = matched[rung][s];
        for (int j = 0; j < kWindowSize; ++j) {
          const double* row = model.precision(int(rung)) + j * kWindowSize;
          for (int k = 0; shapes[s][j] && k < kWindowSize; ++k) filter[k] += row[k];
        }
        const double norm = std::sqrt(dot(shapes[s].data(), filter.data()));
        for (double& value : filter) value /= norm;
      }
    }
  }

  Shape shapes[kShapes] = {};
  std::vector<std::array<Shape, kShapes>> matched;
};

struct Found {
  Index pixel;
  Mark mark;
};

class Finder {
 public:
  Finder(const WindowModel& model, NoiseScales scales)
      : model_(model), frame_(model.frame), scales_(scales), filters_(model) {}

  void scan_row(int y, MeshRow level, MeshRow noise, std::vector<int>& columns,
                std::vector<Found>& found) const {
    const int count =
        kernels().frames.rough_pixels(frame_.pixels + frame_.at(y, 0), frame_.nx, noise,
                                      float(kTested * scales_.laplacian), columns.data());
    for (int i = 0; i < count; ++i)
      test_seed(y, columns[i], level[columns[i]], noise[columns[i]], found);
  }

  // Takes in neighbours a round at a time, so that their order does not matter.
  std::vector<Index> grown(std::vector<Found> fresh) const {
    std::vector<Index> all;
    if (fresh.empty()) return all;
    std::vector<std::uint8_t> marks(frame_.bad, frame_.bad + Index(frame_.ny) * frame_.nx);
    for (std::uint8_t& mark : marks) mark = mark ? kBad : kClear;
    for (std::vector<Index> near; !fresh.empty(); near.clear()) {
      const std::size_t first = all.size();
      for (const auto [pixel, mark] : fresh) {
        if (!marks[pixel]) marks[pixel] = mark, all.push_back(pixel);
      }
      for (std::size_t i = first; i < all.size(); ++i) {
        for_pixels_near(frame_, all[i], 2, [&](int y, int x) {
          if (!marks[frame_.at(y, x)]) near.push_back(frame_.at(y, x));
        });
      }
      std::sort(near.begin(), near.end());
      near.erase(std::unique(near.begin(), near.end()), near.end());
      fresh.clear();
      for (Index pixel : near) {
        if (const Mark mark = test_neighbour(pixel, marks.data())) fresh.push_back({pixel, mark});
      }
    }
    return all;
  }

 private:
  // A pixel less the mean of its good neighbours along x and y.
  double laplacian(int y, int x) const {
    double sum = 0, count = 0;
    for (const auto& [i, j] : {std::pair{y - 1, x}, {y + 1, x}, {y, x - 1}, {y, x + 1}}) {
      if (i < 0 || j < 0 || i >= frame_.ny || j >= frame_.nx || frame_.bad[frame_.at(i, j)])
        continue;
      sum += frame_.pixels[frame_.at(i, j)], ++count;
    }
    return count && !frame_.bad[frame_.at(y, x)] ? frame_.pixels[frame_.at(y, x)] - sum / count : 0;
  }

  // How much noisier than the map says it is near a pixel, as on a source or in a shallow strip.
  double local_noise(Index pixel, double noise) const {
    std::vector<float> squares;
    const Index nx = frame_.nx;
    for_pixels_near(frame_, pixel, kLocalReach, [&](int y, int x) {
      const Index at = frame_.at(y, x);
      if (y + 1 == frame_.ny || x + 1 == nx || y > pixel / nx + kLocalReach - 1 ||
          x > pixel % nx + kLocalReach - 1) {
        return;
      }
      const float* a = frame_.pixels + at;
      const std::uint8_t* bad = frame_.bad + at;
      if (bad[0] | bad[1] | bad[nx] | bad[nx + 1]) return;
      squares.push_back(std::abs((a[0] - a[1]) - (a[nx] - a[nx + 1])));
    });
    if (squares.empty()) return 1;
    const auto middle = squares.begin() + squares.size() / 2;
    std::nth_element(squares.begin(), middle, squares.end());
    return std::max(*middle / (kNoisier * scales_.roughness * noise), 1.0);
  }

  void test_seed(int y, int x, float level, float noise, std::vector<Found>& found) const {
    const Index pixel = frame_.at(y, x);
    if (frame_.bad[pixel]) return;
    const double own = laplacian(y, x), sign = own > 0 ? 1 : -1;
    if (sign * (frame_.pixels[pixel] - level) < kGrown * noise) return;
    Window window(model_, frame_.bad, y, x, false);
    if (window.lost_count > kWindowSize / 2) return;
    window.complete(model_);
    int best = 0;
    double most = 0;
    for (int s = 0; s < kShapes; ++s) {
      const double sigmas =
          sign * dot(filters_.matched[window.rung][s].data(), window.values.data());
      if (sigmas > most) most = sigmas, best = s;
    }
    if (most < kSeed || most < kSeed * local_noise(pixel, window.noise)) return;
    // A defect also spoils the prediction of its neighbours.
    bool overlooked = false;
    for_pixels_near(frame_, pixel, 1, [&](int i, int j) {
      overlooked |= std::abs(laplacian(i, j)) > 2 * std::abs(own);
    });
    for (int k = 0; k < kWindowSize && !overlooked; ++k) {
      const int i = y + k / kWindowSide - kWindowReach, j = x + k % kWindowSide - kWindowReach;
      const bool inside = i >= 0 && j >= 0 && i < frame_.ny && j < frame_.nx;
      if (filters_.shapes[best][k] && inside && sign * laplacian(i, j) > 0) {
        found.push_back({frame_.at(i, j), sign > 0 ? kHigh : kLow});
      }
    }
  }

  Mark test_neighbour(Index pixel, const std::uint8_t* marks) const {
    const int y = int(pixel / frame_.nx), x = int(pixel % frame_.nx);
    const double level = model_.level->at(y, x), noise = model_.noise->at(y, x);
    const double value = frame_.pixels[pixel] - level, sign = value > 0 ? 1 : -1;
    if (sign * value < kGrown * noise) return kClear;
    const Mark mark = value > 0 ? kHigh : kLow;
    bool touches = false, level_with_it = false;
    for_pixels_near(frame_, pixel, 1, [&](int i, int j) {
      if (marks[frame_.at(i, j)] != mark) return;
      touches = true;
      level_with_it |= std::abs(frame_.pixels[frame_.at(i, j)] - level - value) < kFlat * value;
    });
    if (!touches) return kClear;
    if (level_with_it && value > kLeastBleed * noise && is_highest(pixel, level)) return mark;
    Window window(model_, marks, y, x, true);
    const double error = window.complete(model_);
    const double sigmas = sign * (value / window.noise - window.values[kWindowMiddle]) / error;
    return sigmas > kGrown && sigmas > kGrown * local_noise(pixel, window.noise) ? mark : kClear;
  }

  // Whether nothing near a pixel is much higher, as on a plateau but not on a galaxy's slope.
  bool is_highest(Index pixel, double level) const {
    bool highest = true;
    for_pixels_near(frame_, pixel, kWindowReach, [&](int y, int x) {
      highest &= frame_.bad[frame_.at(y, x)] || frame_.pixels[frame_.at(y, x)] - level <
                                                    (1 + kFlat) * (frame_.pixels[pixel] - level);
    });
    return highest;
  }

  const WindowModel& model_;
  const Frame& frame_;
  const NoiseScales scales_;
  const Filters filters_;
};

}  // namespace

std::vector<Index> find_sharp(const WindowModel& model, NoiseScales scales, int threads) {
  const Finder finder(model, scales);
  std::vector<Found> seeds;
  run_parallel(model.frame.ny - 2, 64, threads, [&](WorkQueue& queue) {
    std::vector<int> columns(model.frame.nx + kListPadding);
    MeshRows level(*model.level, 0, 1, model.frame.nx), noise(*model.noise, 0, 1, model.frame.nx);
    std::vector<Found> own;
    for (Index begin, end; queue.take(begin, end);) {
      for (int y = int(begin) + 1; y <= end; ++y)
        finder.scan_row(y, level.at(y), noise.at(y), columns, own);
    }
    queue.exclusively([&] { seeds.insert(seeds.end(), own.begin(), own.end()); });
  });
  std::sort(seeds.begin(), seeds.end(), [](const Found& a, const Found& b) {
    return std::pair{a.pixel, a.mark} < std::pair{b.pixel, b.mark};
  });
  return finder.grown(std::move(seeds));
}

}  // namespace pdfsym
