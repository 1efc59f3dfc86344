#include "pdfsym/sky/sensitivity.hpp"

#include "pdfsym/interrupt.hpp"

namespace pdfsym {

void sum_sensitivities(const SkyCatalog& lenses, const SkyCatalog& sources,
                       const std::vector<double>& edges, Sensitivity* sums) {
  const bool physical = !lenses.geometry.empty();
  double widest = physical ? 0 : 1;
  for (const Geometry& lens : lenses.geometry) widest = std::max(widest, lens.scale);
  const double least = chord(physical ? 0 : edges.front()), most = chord(edges.back() * widest);
  std::vector<double> limits;  // squares of radii, or of chords
  for (double edge : edges) limits.push_back(std::pow(physical ? edge : chord(edge), 2));
  const Index bins = Index(edges.size()) - 1;

  for (int j = 0; j < sources.index.size(); ++j) {
    if (j % 32 == 0) Polling::check();
    const Position at = sources.index.position(j);
    const float* axes = sources.sources[j].values;
    Sensitivity* own = sums + sources.index.row(j) * bins;
    const auto add = [&](int i) {
      const Position to = lenses.index.position(i);
      const double dx = to[0] - at[0], dy = to[1] - at[1], dz = to[2] - at[2];
      double square = dx * dx + dy * dy + dz * dz;
      if (physical) square = std::pow(short_angle(float(square)) / lenses.geometry[i].scale, 2);
      Index bin = -1;
      for (double limit : limits) bin += limit <= square;
      const double c = efficiency(lenses, i, sources, j);
      const double w = c * lenses.sources[i].values[Source::kN];
      if (bin < 0 || bin == bins || !(w > 0)) return;
      const double u = dx * axes[Source::kWestX] + dy * axes[Source::kWestY];
      const double v =
          dx * axes[Source::kNorthX] + dy * axes[Source::kNorthY] + dz * axes[Source::kNorthZ];
      const double scale = 1 / (u * u + v * v + 1e-300);
      const double cosine = scale * (u * u - v * v), sine = scale * 2 * u * v;
      Sensitivity& sum = own[bin];
      sum.cosine += w * cosine, sum.sine += w * sine, sum.squares += w * w;
      sum.response += w * c, sum.cubes += w * c * c * c;
      sum.cosine4 += w * c * (cosine * cosine - sine * sine),
          sum.sine4 += w * c * 2 * cosine * sine;
    };
    lenses.index.search(lenses.index.root(0), at, least * least, most * most, 0,
                        [&](const int* found, int n) { std::for_each(found, found + n, add); });
  }
}

}  // namespace pdfsym
