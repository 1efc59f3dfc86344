#include "pdfsym/scene/clearance.hpp"

#include <algorithm>
#include <array>
#include <cmath>

namespace pdfsym {
namespace {

// A point's weight is 0 within this many β of a bad pixel or an edge, and rises over this many
// more.
constexpr double kLostBetas = 3.5, kRampBetas = 2;

}  // namespace

Clearance find_clearance(const Frame& frame, const SceneAxis (&axes)[2], double beta) {
  const double reach = (kLostBetas + kRampBetas) * beta;
  const int down = axes[0].points(), across = axes[1].points();
  const auto clearance = [&](double distance) {
    return std::uint8_t(255 * std::clamp((distance / beta - kLostBetas) / kRampBetas, 0.0, 1.0));
  };
  const auto from_edges = [&](int axis, int point, int size) {
    return clearance(std::min(axes[axis].position(point) + 1, size - axes[axis].position(point)));
  };
  Clearance found(Index(down) * across), sideways(across);
  for (int j = 0; j < across; ++j) sideways[j] = from_edges(1, j, frame.nx);
  for (int i = 0; i < down; ++i) {
    const std::uint8_t most = from_edges(0, i, frame.ny);
    std::transform(sideways.begin(), sideways.end(), &found[Index(i) * across],
                   [most](std::uint8_t own) { return std::min(most, own); });
  }

  const auto span = [&](int axis, int first, int last) {
    const auto point = [&](double pixel) { return (pixel - axes[axis].first) / axes[axis].step; };
    return std::array{std::max(int(std::ceil(point(first - reach))), 0),
                      std::min(int(std::floor(point(last + reach))) + 1, axes[axis].points())};
  };
  std::vector<float> squares(across);
  const float slope = float(255 / (beta * kRampBetas)),
              start = float(255 * kLostBetas / kRampBetas);
  for (int y = 0; y < frame.ny; ++y) {
    const std::uint8_t* bad = frame.bad + frame.at(y, 0);
    for (int begin, end = 0; (begin = next_with(bad, 1, end, frame.nx)) < frame.nx;) {
      end = next_with(bad, 0, begin, frame.nx);
      auto [top, bottom] = span(0, y, y);
      // The points on one side are nearer to the next row, if that is bad all along.
      const auto is_covered = [&](int row) {
        return 0 <= row && row < frame.ny &&
               next_with(frame.bad + frame.at(row, 0), 0, begin, end) == end;
      };
      const double middle = (y - axes[0].first) / axes[0].step, half = 0.5 / axes[0].step;
      if (is_covered(y - 1)) top = std::max(top, int(std::ceil(middle - half)));
      if (is_covered(y + 1)) bottom = std::min(bottom, int(std::floor(middle + half)) + 1);
      if (top >= bottom) continue;
      const auto [left, right] = span(1, begin, end - 1);
      for (int j = left; j < right; ++j) {
        const double x = axes[1].position(j), dx = x - std::clamp(int(x + 0.5), begin, end - 1);
        squares[j] = float(dx * dx);
      }
      for (int i = top; i < bottom; ++i) {
        const float dy = float(axes[0].position(i) - y), *along = squares.data();
        std::uint8_t* __restrict row = &found[Index(i) * across];
        for (int j = left; j < right; ++j) {
          const float own = slope * std::sqrt(dy * dy + along[j]) - start, now = row[j];
          row[j] = std::uint8_t(std::max(std::min(own, now), 0.f));
        }
      }
    }
  }
  return found;
}

}  // namespace pdfsym
