#include "pdfsym/cutouts.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "pdfsym/flags.hpp"
#include "pdfsym/isa.hpp"

namespace pdfsym {
namespace {

// Outlines grow by a disc of this radius, to take in the light just under the threshold.
constexpr int kMargin = 3, kDiscWidths[2 * kMargin + 1] = {1, 2, 3, 3, 3, 2, 1};
// A source's own pixels reach at least this far from its position.
constexpr double kCore = 4;
// A mask that only had to miss an outline would keep the galaxies that lie along it. So it must
// miss a disc too, which is this much wider than one of the outline's area and holds nearly any
// shape.
constexpr double kRoundReach = 1.4;
// A noise stamp may lose this share of its pixels to sources and defects.
constexpr double kMostCovered = 0.1;

// Marks all within the margin of the pixels for which inside(y, x) holds, a run of them at a time.
template <class Inside>
void grow(int ny, int nx, std::uint8_t* grown, Inside inside) {
  for (int y = 0; y < ny; ++y) {
    for (int x = 0; x < nx; ++x) {
      if (!inside(y, x)) continue;
      const int first = x;
      while (x + 1 < nx && inside(y, x + 1)) ++x;
      for (int row = std::max(y - kMargin, 0); row <= std::min(y + kMargin, ny - 1); ++row) {
        const int width = kDiscWidths[row - y + kMargin];
        std::uint8_t* line = grown + Index(row) * nx;
        std::fill(line + std::max(first - width, 0), line + std::min(x + width + 1, nx), 1);
      }
    }
  }
}

// The first column and the end of a disc, in a row that is `dy` from its centre.
std::pair<int, int> span_in_disc(double centre, double dy, double radius, int size) {
  if (std::abs(dy) > radius) return {0, 0};
  const double half = std::sqrt(radius * radius - dy * dy);
  return {std::max(int(std::ceil(centre - half)), 0), std::min(int(centre + half) + 1, size)};
}

}  // namespace

Cutter::Cutter(const Frame& frame, const std::uint8_t* saturated, const std::int32_t* outlines,
               const Mesh& level, const Mesh& noise, NoiseSheet sheet)
    : frame_(frame),
      saturated_(saturated),
      outlines_(outlines),
      level_(level),
      noise_(noise),
      sheet_(sheet),
      grown_(Index(frame.ny) * frame.nx) {
  grow(frame.ny, frame.nx, grown_.data(),
       [=](int y, int x) { return outlines[frame.at(y, x)] > 0; });
}

std::int32_t Cutter::owner(double x, double y) const {
  if (!(x > -0.5 && x < frame_.nx - 0.5 && y > -0.5 && y < frame_.ny - 0.5)) return 0;
  const int i = int(y + 0.5), j = int(x + 0.5);
  std::int32_t found = outlines_[frame_.at(i, j)];
  if (found) return found;
  for (int row = std::max(i - kMargin, 0); row <= std::min(i + kMargin, frame_.ny - 1); ++row) {
    const int width = kDiscWidths[row - i + kMargin];
    const std::int32_t* line = outlines_ + frame_.at(row, 0);
    found = std::max(found, *std::max_element(line + std::max(j - width, 0),
                                              line + std::min(j + width + 1, frame_.nx)));
  }
  return found;
}

std::optional<Cutter::Window> Cutter::window(double x, double y, int size) const {
  // The offset keeps whole and half pixels clear of the point at which rounding turns.
  const double top = std::floor(y - size / 2.0 + 1.001), left = std::floor(x - size / 2.0 + 1.001);
  if (!(top >= 0 && left >= 0 && top + size <= frame_.ny && left + size <= frame_.nx)) return {};
  return Window{int(top), int(left), size};
}

// Returns a source's flags, and marks the pixels of its stamp that are not to be measured.
std::int32_t Cutter::inspect(const Window& w, double x, double y, std::int32_t owner,
                             Mask& foreign) const {
  const int size = w.size;
  Mask body(size * size), own(size * size);
  std::uint8_t truncated = 0, bad = 0, saturated = 0, blended = 0;
  for (int i = 0; i < size; ++i) {
    const std::int32_t* outlines = outlines_ + frame_.at(w.y + i, w.x);
    std::uint8_t* row = &body[i * size];
#pragma GCC ivdep
    for (int j = 0; j < size; ++j) row[j] = (outlines[j] == owner) & (owner > 0);
    const bool is_end = i == 0 || i == size - 1;
    truncated |= is_end ? *std::max_element(row, row + size) : row[0] | row[size - 1];
    const auto [first, end] = span_in_disc(x - w.x, w.y + i - y, kCore, size);
    std::fill(row + first, row + end, 1);
  }
  grow(size, size, own.data(),
       [pixels = body.data(), size](int i, int j) { return pixels[i * size + j]; });
  const double area = double(std::count(body.begin(), body.end(), 1));
  const double reach = kRoundReach * std::sqrt(area / kPi) + kMargin;
  for (int i = 0; i < size; ++i) {
    const Index start = frame_.at(w.y + i, w.x);
    const std::int32_t* outlines = outlines_ + start;
    const std::uint8_t *mine = &own[i * size], *defects = frame_.bad + start,
                       *near = &grown_[start];
    std::uint8_t* out = &foreign[i * size];
#pragma GCC ivdep
    for (int j = 0; j < size; ++j) {
      const std::uint8_t other = (outlines[j] > 0) & (outlines[j] != owner);
      bad |= mine[j] & defects[j];
      blended |= mine[j] & other;
      out[j] = (near[j] & (mine[j] ^ 1)) | other | defects[j];
    }
    const auto [first, end] = span_in_disc(x - w.x, w.y + i - y, reach, size);
    for (int j = first; j < end; ++j) bad |= defects[j];
    for (int j = 0; saturated_ && j < size; ++j) saturated |= mine[j] & saturated_[start + j];
  }
  return (bad ? kBadPixels : 0) | (saturated ? kSaturated : 0) | (blended ? kBlended : 0) |
         (truncated ? kTruncated : 0);
}

// The nearest window without sources, or else the emptiest if that will do.
std::optional<Cutter::Window> Cutter::empty_sky(double x, double y, int size) const {
  std::optional<Window> best;
  double least = kMostCovered * size * size;
  for (double distance : {1.5, 2.0, 3.0, 4.0}) {
    for (int turn = 0; turn < 12 && least > 0; ++turn) {
      const double angle = 2 * kPi * turn / 12, reach = distance * size;
      const auto w = window(x + reach * std::cos(angle), y + reach * std::sin(angle), size);
      int covered = 0;
      for (int i = 0; w && i < size && covered < least; ++i) {
        const Index start = frame_.at(w->y + i, w->x);
        for (int j = 0; j < size; ++j) covered += grown_[start + j] | frame_.bad[start + j];
      }
      if (w && covered < least) best = w, least = covered;
    }
  }
  return best;
}

void Cutter::clean(const Window& w, const Mask& foreign, float* stamp) const {
  const int size = w.size, wrap = sheet_.side - 1;
  // Each window takes its own part of the sheet.
  const std::uint64_t hash = (std::uint64_t(w.y) << 32 | std::uint64_t(w.x)) * 0x9e3779b97f4a7c15u;
  const int sheet_y = int(hash >> 48), sheet_x = int(hash >> 32 & 0xffff);
  const float noise = float(noise_.at(w.y + (size - 1) / 2.0, w.x + (size - 1) / 2.0));
  MeshRows level(level_, w.x, 1, size);
  for (int i = 0; i < size; ++i, stamp += size) {
    level.write(w.y + i, stamp);
    const float *from = frame_.pixels + frame_.at(w.y + i, w.x),
                *sheet = sheet_.pixels + ((sheet_y + i) & wrap) * sheet_.side;
    const std::uint8_t* replaced = &foreign[i * size];
    for (int j = 0; j < size; ++j) stamp[j] = from[j] - stamp[j];
    for (int j = 0; j < size; ++j) {
      if (replaced[j]) stamp[j] = noise * sheet[(sheet_x + j) & wrap];
    }
  }
}

std::int32_t Cutter::cut(double x, double y, std::int32_t owner, int size, float* stamp,
                         float* blank) const {
  const auto w = window(x, y, size);
  Mask foreign(size * size);
  const std::int32_t flags = w ? inspect(*w, x, y, owner, foreign) : kEdge;
  if (flags & (kEdge | kBadPixels)) {
    std::fill_n(stamp, size * size, NAN);
  } else {
    clean(*w, foreign, stamp);
  }
  if (!blank) return flags;
  std::fill_n(blank, size * size, 0.f);
  if (!w) return flags;
  const auto empty = empty_sky(x, y, size);
  if (!empty) return flags | kNoBlank;
  for (int i = 0; i < size; ++i) {
    const Index start = frame_.at(empty->y + i, empty->x);
    for (int j = 0; j < size; ++j)
      foreign[i * size + j] |= grown_[start + j] | frame_.bad[start + j];
  }
  clean(*empty, foreign, blank);
  return flags;
}

void standardize(const Frame& frame, const Mesh& level, const Mesh& noise, float* out) {
  const int nx = frame.nx;
  MeshRows levels(level, 0, 1, nx), sigmas(noise, 0, 1, nx);
  const std::vector<std::uint8_t> all(nx, 1);
  std::vector<float> good(nx);
  for (int y = 0; y < frame.ny; ++y, out += nx) {
    kernels().frames.standardize(frame.rows(y, 1, 0, nx), all.data(), levels.at(y), sigmas.at(y),
                                 out, good.data());
  }
}

}  // namespace pdfsym
