#include "pdfsym/defects/marks.hpp"

#include <algorithm>

#include "pdfsym/ranks.hpp"

namespace pdfsym {
namespace {

// Calls visit(index, dy, dx) for the places of a map that lie in a box about (y, x).
template <class Visit>
void for_box(const MapAxes& axes, double y, double x, double down, double across, Visit visit) {
  const auto first = [](const std::vector<double>& axis, double at) {
    return std::lower_bound(axis.begin(), axis.end(), at) - axis.begin();
  };
  const Index left = first(axes.xs, x - across), right = first(axes.xs, x + across);
  for (Index i = first(axes.ys, y - down), end = first(axes.ys, y + down); i < end; ++i) {
    for (Index j = left; j < right; ++j)
      visit(i * Index(axes.xs.size()) + j, axes.ys[i] - y, axes.xs[j] - x);
  }
}

}  // namespace

template <class T>
void paint(const MapAxes& axes, const Strip& strip, T value, T* map) {
  // A strip is painted in pieces of this many pixels, so that a slanting one has small boxes.
  constexpr double piece = 64;
  const int pieces = int(strip.length / piece) + 1;
  const double angle = strip.length ? strip.angle * kPi / 180 : 0, half = strip.length / pieces / 2;
  const double cosine = std::cos(angle), sine = std::sin(angle), radius = strip.radius;
  for (int i = 0; i < pieces; ++i) {
    const double middle = half * (2 * i + 1 - pieces);
    for_box(axes, strip.y + middle * sine, strip.x + middle * cosine,
            half * std::abs(sine) + radius, half * std::abs(cosine) + radius,
            [&](Index at, double dy, double dx) {
              const double past = std::max(std::abs(dx * cosine + dy * sine) - half, 0.0);
              const double across = dy * cosine - dx * sine;
              if (past * past + across * across < radius * radius) map[at] = value;
            });
  }
}

template void paint(const MapAxes&, const Strip&, bool, bool*);
template void paint(const MapAxes&, const Strip&, float, float*);

float ring_median(const MapAxes& axes, const float* map, double y, double x, double inner,
                  double outer) {
  std::vector<float> ring;
  for_box(axes, y, x, outer, outer, [&](Index at, double dy, double dx) {
    const double square = dy * dy + dx * dx;
    if (inner * inner <= square && square < outer * outer) ring.push_back(map[at]);
  });
  Ranks ranks;
  return 3 * std::size_t(ranks.of(ring).size()) > ring.size() ? ranks.middle() : NAN;
}

}  // namespace pdfsym
