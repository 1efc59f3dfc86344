#include "pdfsym/scene/clearance.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <cstring>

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
    for (int j = 0; j < across; ++j) found[Index(i) * across + j] = std::min(most, sideways[j]);
  }

  const auto lower = [&](int y, int x, double radius) {
    const auto span = [&](int axis, int pixel) {
      const double at = (pixel - axes[axis].first) / axes[axis].step;
      const double points = radius / axes[axis].step;
      return std::array{std::max(int(std::ceil(at - points)), 0),
                        std::min(int(std::floor(at + points)) + 1, axes[axis].points())};
    };
    const auto rows = span(0, y), columns = span(1, x);
    for (int i = rows[0]; i < rows[1]; ++i) {
      for (int j = columns[0]; j < columns[1]; ++j) {
        std::uint8_t& own = found[Index(i) * across + j];
        const double dy = axes[0].position(i) - y, dx = axes[1].position(j) - x,
                     square = dy * dy + dx * dx;
        if (own && square < reach * reach) own = std::min(own, clearance(std::sqrt(square)));
      }
    }
  };
  for (int y = 0; y < frame.ny; ++y) {
    const std::uint8_t* bad = frame.bad + frame.at(y, 0);
    for (int x = 0; x < frame.nx; ++x) {
      const void* next = std::memchr(bad + x, 1, frame.nx - x);
      if (!next) break;
      x = int(static_cast<const std::uint8_t*>(next) - bad);
      const bool inner = y > 0 && x > 0 && y + 1 < frame.ny && x + 1 < frame.nx && bad[x - 1] &&
                         bad[x + 1] && bad[x - frame.nx] && bad[x + frame.nx];
      lower(y, x, inner ? 0.5 : reach);
    }
  }
  return found;
}

}  // namespace pdfsym
