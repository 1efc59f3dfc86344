#include "pdfsym/defects/blobs.hpp"

#include "pdfsym/interrupt.hpp"

namespace pdfsym {
namespace {

// In pixels: a bin's peak is looked for from this far before its first pixel to this far after it.
constexpr int kBeforeBin = 1, kAfterBin = 5;

// Returns -1 if all are bad.
Index brightest_about(const Frame& frame, int top, int left) {
  Index best = -1;
  float most = -__builtin_inff();
  const int begin = std::max(left - kBeforeBin, 0), end = std::min(left + kAfterBin + 1, frame.nx);
  for (int y = std::max(top - kBeforeBin, 0); y <= std::min(top + kAfterBin, frame.ny - 1); ++y) {
    for (Index at = frame.at(y, begin); at < frame.at(y, end); ++at) {
      const bool higher = (frame.pixels[at] > most) & !frame.bad[at];
      best += higher * (at - best), most = higher ? frame.pixels[at] : most;
    }
  }
  return best;
}

std::vector<Index> find_brightest(const BlobSearch& search) {
  const int down = int(search.ys.size()) - 1, across = int(search.xs.size()) - 1;
  std::vector<std::uint8_t> is_top(across);
  std::vector<Index> found;
  for (int i = 1; i + 1 < down; ++i) {
    const float *row = search.light + Index(i) * across, least = search.least_light;
    std::uint8_t* __restrict tops = is_top.data();
    for (int j = 1; j + 1 < across; ++j) {
      const float own = row[j];
      tops[j] = (own > least) & !(row[j - 1] > own) & !(row[j + 1] > own) &
                !(row[j - across] > own) & !(row[j + across] > own);
    }
    for (int j = 0; (j = next_with(tops, 1, j, across)) < across; ++j) {
      found.push_back(search.frame.at(search.ys[i], search.xs[j]));
    }
    if (i % 64 == 0) Polling::check();
  }
  const Frame& frame = search.frame;
  for (std::size_t k = 0; k < found.size(); ++k) {
    const Index later = found[std::min(k + 2, found.size() - 1)];
    for (int i = 0; i <= kAfterBin; ++i)
      frame.prefetch(int(later / frame.nx) + i, int(later % frame.nx), 1);
    found[k] = brightest_about(frame, int(found[k] / frame.nx), int(found[k] % frame.nx));
  }
  return found;
}

}  // namespace

std::vector<FilteredPeak> filter_peaks(const BlobSearch& search) {
  const Frame& frame = search.frame;
  const int reach = search.reach, side = 2 * reach + 1;
  std::vector<FilteredPeak> found;
  std::vector<double> columns(side);
  for (const Index pixel : find_brightest(search)) {
    const int y = int(pixel / frame.nx), x = int(pixel % frame.nx);
    if (std::min({y, x, frame.ny - 1 - y, frame.nx - 1 - x}) < reach) continue;
    const double level = search.level.at(y, x), noise = search.noise.at(y, x);
    const auto light = [&](Index step) { return (frame.pixels[pixel + step] - level) / noise; };
    if (!(light(0) > search.least_height)) continue;
    std::fill(columns.begin(), columns.end(), 0);
    int lost = 0;
    for (int i = 0; i < side; ++i) {
      const Index first = frame.at(y - reach + i, x - reach);
      for (int j = 0; j < side; ++j) {
        columns[j] += search.filter[i * side + j] * (frame.pixels[first + j] - level);
      }
      lost += next_with(frame.bad + first, 1, 0, side) < side;
    }
    if (lost) continue;
    FilteredPeak& peak = found.emplace_back(FilteredPeak{pixel, light(0), 0, {}});
    for (double sum : columns) peak.filtered += sum / noise;
    const Index apart[] = {1, frame.nx, frame.nx - 1, frame.nx + 1};
    for (int k = 0; k < 4; ++k) peak.pairs[k] = (light(-apart[k]) + light(apart[k])) / 2;
  }
  // Two bins may share a peak.
  std::sort(found.begin(), found.end(),
            [](const auto& a, const auto& b) { return a.pixel < b.pixel; });
  const auto same = [](const auto& a, const auto& b) { return a.pixel == b.pixel; };
  found.erase(std::unique(found.begin(), found.end(), same), found.end());
  return found;
}

}  // namespace pdfsym
