// Each bin gets a bounded score for being on a ridge. A fast Radon transform (Brady 1998, SIAM J.
// Comput. 27, 107) sums the scores along all segments, and the best of those are then traced.
#include "pdfsym/defects/lines.hpp"

#include <algorithm>
#include <cmath>
#include <numeric>

#include "pdfsym/buffer.hpp"
#include "pdfsym/ranks.hpp"

namespace pdfsym {
namespace {

// In bins: the segments that the transform looks at.
constexpr int kShortest = 16, kLongest = 128;
// In sigmas of a sum of scores: a segment is traced from the first, and kept from the second.
constexpr double kTraced = 4.6, kKept = 7;
// Few segments start at a star, so those are kept from the first, and their opposites from the
// second.
constexpr double kKeptAtStar = 5, kKeptOpposite = 2;
// A line goes on while its mean score is over this, and is widened while it is over the second.
constexpr double kFaint = 0.35, kStrong = 0.8;
// The median of a squared normal deviate; and what chance alone can raise its estimate by.
constexpr double kMedianSquare = 0.455, kUsualExcess = 1.4;
constexpr int kWidest = 16, kOverrun = 2;

struct Map {
  Map(int rows, int columns) : ny(rows), nx(columns), values(Index(rows) * columns) {}
  float* operator[](int y) { return &values[Index(y) * nx]; }
  const float* operator[](int y) const { return &values[Index(y) * nx]; }

  Map transposed() const {
    Map turned(nx, ny);
    kernels().frames.transpose_map(values.data(), ny, nx, turned.values.data());
    return turned;
  }

  // Linear along x, and 0 off the map.
  double at(int y, double x) const {
    if (!(x >= 0 && x < nx - 1)) return 0;
    const float* left = (*this)[y] + int(x);
    return left[0] + (x - int(x)) * (left[1] - left[0]);
  }

  int ny, nx;
  Buffer<float> values;
};

double total(const std::vector<float>& values) {
  return std::accumulate(values.begin(), values.end(), 0.0);
}

Map straightness(const Map& map) {
  Map weights(map.ny, map.nx), scratch(3 * map.ny, map.nx);
  kernels().frames.straightness(map[0], map.ny, map.nx, scratch[0], weights[0]);
  return weights;
}

// A line that runs down the rows from `begin` to `end`.
struct Segment {
  double x, slope;  // at row 0
  int begin, end;
  double sum;

  double at(double y) const { return x + slope * y; }
  double strength() const { return std::abs(sum) / std::sqrt(std::max(end - begin, kShortest)); }
};

// Diffraction makes spikes in opposite pairs.
struct Spikes {
  Segment arms[2];
  double strength;  // of the brighter arm, or of both if that is more
};

// Finds the lines within 45° of a map's columns.
class SteepLines {
 public:
  SteepLines(const Map& map, const Map& weights)
      : map_(map), weights_(weights), scores_(map.ny, map.nx) {
    std::vector<float> sums(map.nx), counts(map.nx);
    for (int y = 0; y < map.ny; ++y) {
      kernels().frames.ridge_scores(map[y], weights[y], map.nx, scores_[y]);
      for (int x = 0; y % 4 == 0 && x < map.nx; ++x) {
        sums[x] += scores_[y][x], counts[x] += scores_[y][x] != 0 ? 1.f : 0.f;
      }
    }
    const double sum = total(sums), count = total(counts);
    const float mean = count ? float(sum / count) : 0;
    for (float& score : scores_.values) score -= score != 0 ? mean : 0.f;
  }

  // Takes away a line's scores, with those of the filter's side lobes.
  void erase(const Line& line) {
    const double reach = line.radius + kRidgeReach + 1, dy = line.y1 - line.y0,
                 dx = line.x1 - line.x0;
    const double length = std::hypot(dy, dx), cosine = dx / length, sine = dy / length;
    const int top = std::max(int(std::min(line.y0, line.y1) - reach), 0);
    for (int y = top; y <= std::min(std::max(line.y0, line.y1) + reach, scores_.ny - 1.0); ++y) {
      for (int x = std::max(int(std::min(line.x0, line.x1) - reach), 0);
           x <= std::min(std::max(line.x0, line.x1) + reach, scores_.nx - 1.0); ++x) {
        if (std::abs((x - line.x0) * sine - (y - line.y0) * cosine) < reach) scores_[y][x] = 0;
      }
    }
  }

  std::vector<Line> find(const std::vector<Line>& stars) {
    std::vector<Line> found;
    if (!((sigma_ = scatter()) > 0)) return found;
    banding_ = banding();
    std::vector<Segment> candidates;
    int height = kShortest;
    while (height < std::min(kLongest, scores_.ny)) height *= 2;
    Map sums(height, odd_lines<float>(scores_.nx + 3 * height / 2 + 2 * kListPadding)),
        joined = sums;
    for (int top = 0; top < scores_.ny; top += height) {
      for (int side : {1, -1}) transform(top, side, sums, joined, candidates);
    }
    std::stable_sort(candidates.begin(), candidates.end(), [](const Segment& a, const Segment& b) {
      return a.strength() > b.strength();
    });
    for (Segment segment : candidates) {
      segment.sum = sum_along(segment);
      if (segment.strength() < (kTraced - 1) * chance(segment)) continue;
      if (trace(segment); segment.strength() < kKept * chance(segment)) continue;
      found.push_back(outline(segment));
      erase(found.back());
    }
    for (const Line& star : stars) {
      for (Spikes pair; (pair = best_spikes(star)).strength > kKeptAtStar * sigma_;) {
        for (const Segment& spike : pair.arms) {
          if (!(spike.sum > 0 && spike.strength() > kKeptOpposite * sigma_)) continue;
          found.push_back(outline(spike));
          erase(found.back()), erase(as_line(spike, 1));
        }
      }
    }
    return found;
  }

 private:
  // The sigma of a sum of scores over the root of its length. Sums run along a slope of ½, which a
  // detector's columns do not follow.
  double scatter() const {
    double squares = 0, count = 0;
    std::vector<float> sums(scores_.nx), used(scores_.nx);
    const int width = scores_.nx - kShortest / 2;
    for (int top = 0; top + kShortest <= scores_.ny; top += kShortest) {
      std::fill(sums.begin(), sums.end(), 0.f), std::fill(used.begin(), used.end(), 0.f);
      for (int i = 0; i < kShortest; ++i) {
        const float* row = scores_[top + i] + (top / kShortest % 2 ? i : kShortest - 1 - i) / 2;
        for (int x = 0; x < width; ++x) sums[x] += row[x], used[x] += row[x] != 0 ? 1.f : 0.f;
      }
      for (int x = 0; x < width; ++x) squares += sums[x] * sums[x], count += used[x];
    }
    return count ? std::sqrt(squares / count) : 0;
  }

  // The variance of the mean scores of whole columns, beyond chance. It is a median, so that it
  // shows stripes that fill a frame, as 1/f noise does, but not a few ridges.
  double banding() const {
    std::vector<float> squares, sums(scores_.nx);
    const int rows = std::min(kLongest, scores_.ny);
    for (int top = 0; top + rows <= scores_.ny; top += rows) {
      std::fill(sums.begin(), sums.end(), 0.f);
      for (int y = top; y < top + rows; ++y) {
        for (int x = 0; x < scores_.nx; ++x) sums[x] += scores_[y][x];
      }
      for (float sum : sums) squares.push_back(sum * sum);
    }
    const double middle = Ranks().of(squares).middle();
    return std::max(middle / kMedianSquare / rows - kUsualExcess * sigma_ * sigma_, 0.0) / rows;
  }

  // The sigma of a segment's strength. It stays in one stripe for a few bins across.
  double chance(const Segment& segment) const {
    const double length = segment.end - segment.begin;
    return std::sqrt(sigma_ * sigma_ +
                     banding_ * length / (1 + length * std::abs(segment.slope) / 3));
  }

  // Lists the strong segments in a band of rows that lean to one side. Row s of each block of n
  // rows holds the sums that move s columns over those rows, and two blocks make one of the next
  // size. Column 0 lies as far into a row as the band is high.
  void transform(int top, int side, Map& sums, Map& joined,
                 std::vector<Segment>& candidates) const {
    const int nx = scores_.nx, start = sums.ny, rows = std::min(sums.ny, scores_.ny - top);
    int height = kShortest;
    while (height < rows) height *= 2;
    // Each block is joined as soon as its halves are, while they are in cache.
    for (int y = 0; y < height; ++y) {
      const float* row = y < rows ? scores_[top + y] : nullptr;
      std::fill_n(sums[y], start, 0.f), std::fill_n(joined[y], start, 0.f);
      if (!row) {
        std::fill_n(sums[y] + start, nx, 0.f);
      } else {
        side > 0 ? std::copy_n(row, nx, sums[y] + start)
                 : std::reverse_copy(row, row + nx, sums[y] + start);
      }
      Map *from = &sums, *to = &joined;
      for (int n = 2; (y + 1) % n == 0; n *= 2, std::swap(from, to)) {
        join_halves(top, side, y + 1 - n, n, *from, *to, candidates);
      }
    }
  }

  void join_halves(int top, int side, int block, int n, const Map& halves, Map& joined,
                   std::vector<Segment>& candidates) const {
    const int nx = scores_.nx, start = joined.ny, from = start - round_up(n, kListPadding);
    const float least = float(kTraced * sigma_ * std::sqrt(n));
    const auto join = kernels().frames.join_segments;
    for (int s = 0; s < n; ++s) {
      const float *upper = halves[block + s / 2],
                  *lower = halves[block + n / 2 + s / 2] + (s + 1) / 2;
      float* both = joined[block + s];
      const bool strong = join(upper + from, lower + from, start + nx - from, least, both + from);
      for (int x = start - n + 1; strong && n >= kShortest && x < start + nx; ++x) {
        const float own = std::abs(both[x]);
        if (own <= least || own < std::abs(both[x - 1]) || own < std::abs(both[x + 1])) continue;
        const double slope = side * s / (n - 1.0),
                     first = side > 0 ? x - start : nx - 1 - x + start;
        const int begin = top + block, end = std::min(begin + n, scores_.ny);
        candidates.push_back({first - slope * begin, slope, begin, end, both[x]});
      }
    }
  }

  // The brightest short segments that point at a star, from opposite sides of its disc.
  Spikes best_spikes(const Line& star) const {
    Spikes best{};
    const int turns = int(2 * (star.radius + kShortest));
    for (int turn = -turns; turn <= turns; ++turn) {
      const double slope = double(turn) / turns;
      const double rim = (star.radius + kRidgeReach) / std::hypot(1, slope);
      const auto arm = [&](double first) {
        const int begin = int(std::lround(first));
        Segment own{star.x0 - slope * star.y0, slope, std::max(begin, 0),
                    std::min(begin + kShortest, scores_.ny), 0};
        own.sum = sum_along(own);
        return own;
      };
      const Segment a = arm(star.y0 + rim), b = arm(star.y0 - rim - kShortest + 1);
      const double sum = std::max({a.sum, b.sum, (a.sum + b.sum) / std::sqrt(2)});
      if (const double strength = sum / std::sqrt(kShortest); strength > best.strength) {
        best = {{a, b}, strength};
      }
    }
    return best;
  }

  static Line as_line(const Segment& segment, double radius) {
    const double top = segment.begin - kOverrun, bottom = segment.end - 1 + kOverrun;
    return {top, segment.at(top), bottom, segment.at(bottom), radius};
  }

  double sum_along(const Segment& segment) const {
    double sum = 0;
    for (int y = segment.begin; y < segment.end; ++y) sum += scores_.at(y, segment.at(y));
    return sum;
  }

  // The same beside it, of the plain filter, which also sees the convex wings of a bright line.
  double ridge_beside(const Segment& segment, double offset) const {
    double sum = 0;
    for (int y = segment.begin; y < segment.end; ++y) {
      const long x = std::lround(segment.at(y) + offset);
      if (x >= kRidgeReach && x + kRidgeReach < map_.nx)
        sum += weights_[y][x] * bounded_ridge(ridge(map_[y] + x));
    }
    return sum;
  }

  // Moves each end of a segment along its line, to where its scores less `drift` have most sum.
  void choose_ends(Segment& segment, double drift) const {
    const double sign = segment.sum > 0 ? 1 : -1;
    const int middle = (segment.begin + segment.end) / 2;
    segment.sum = 0;
    for (int step : {-1, 1}) {
      double sum = 0, most = 0, kept = 0;
      int count = 0, length = 0;
      for (int y = middle - (step < 0); y >= 0 && y < scores_.ny; y += step) {
        const double score = scores_.at(y, segment.at(y));
        sum += score, count += score != 0;
        if (const double gain = sign * sum - drift * count; gain > most) {
          most = gain, kept = sum, length = std::abs(y - middle) + (step > 0);
        }
      }
      (step < 0 ? segment.begin : segment.end) = middle + step * length;
      segment.sum += kept;
    }
  }

  void trace(Segment& segment) const {
    for (double step : {0.5, 0.5, 0.5, 0.25, 0.25}) {
      if (segment.end - segment.begin < 2) return;
      const Segment before = segment;
      for (int top : {-1, 0, 1}) {
        for (int bottom : {-1, 0, 1}) {
          Segment moved = before;
          moved.slope += step * (bottom - top) / (moved.end - moved.begin - 1);
          moved.x = before.at(before.begin) + step * top - moved.slope * before.begin;
          moved.sum = sum_along(moved);
          if (moved.sum / segment.sum > 1) segment = moved;
        }
      }
      choose_ends(segment, std::abs(segment.sum) / (segment.end - segment.begin) / 2);
    }
  }

  // Follows a line into its faint ends, and widens it as far as the filter's side lobes are strong.
  Line outline(Segment segment) const {
    const int length = segment.end - segment.begin;
    const double least = std::max(kStrong * length, kTraced * sigma_ * std::sqrt(length));
    double sides[2] = {};
    for (int side : {0, 1}) {
      for (double offset = 0.5; offset < std::min(sides[side] + 3, 1.0 * kWidest); offset += 0.5) {
        if (std::abs(ridge_beside(segment, side ? offset : -offset)) > least) sides[side] = offset;
      }
    }
    Segment longer = segment;
    choose_ends(longer, std::min(std::abs(segment.sum) / length / 2, kFaint));
    segment.begin = std::min(segment.begin, longer.begin);
    segment.end = std::max(segment.end, longer.end);
    segment.x += (sides[1] - sides[0]) / 2;
    const double reach = (sides[0] + sides[1]) / 2;
    const double radius = std::max((reach - kRidgeReach + 0.5) / std::hypot(1, segment.slope), 1.0);
    return as_line(segment, radius);
  }

  const Map &map_, &weights_;
  Map scores_;
  double sigma_ = 0, banding_ = 0;
};

Line transposed(const Line& line) { return {line.x0, line.y0, line.x1, line.y1, line.radius}; }

}  // namespace

std::vector<Line> find_lines(const float* values, int ny, int nx, const std::vector<Line>& known) {
  std::vector<Line> found;
  if (std::min(ny, nx) < kShortest) return found;
  Map map(ny, nx);
  std::copy_n(values, map.values.size(), map.values.begin());
  const Map weights = straightness(map), turned = map.transposed();
  const Map turned_weights = weights.transposed();
  SteepLines steep(map, weights), shallow(turned, turned_weights);
  std::vector<Line> stars, turned_stars;
  for (const Line& line : known) {
    if (line.y0 == line.y1 && line.x0 == line.x1) {
      stars.push_back(line), turned_stars.push_back(transposed(line));
    } else {
      steep.erase(line), shallow.erase(transposed(line));
    }
  }
  found = steep.find(stars);
  for (const Line& line : found) shallow.erase(transposed(line));
  for (const Line& line : shallow.find(turned_stars)) found.push_back(transposed(line));
  return found;
}

}  // namespace pdfsym
