// Mock images: point sources seen through a PSF, and Gaussian noise.
#include "kernels/functions.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

using V = Vec<float>;
using Bits = Vec<std::uint32_t>;
constexpr int kWidth = kLanes<float>, kTileHeight = kWidth / kTileWidth;

// Each step is taken for several vectors in turn, since one long chain of them leaves units idle.
#define PDFSYM_EACH(i, N) _Pragma("GCC unroll 8") for (int i = 0; i < N; ++i)

// Turns q into peak * q^-3.5, to 5e-6: the exponent's bits give y within 4% of q^-½, and a
// Chebyshev polynomial in 1 - q y² corrects y⁷.
struct PaperMoffat {
  template <int N>
  void operator()(V (&q)[N], float peak) const {
    constexpr float kSeries[] = {0.99999982f, 3.49975906f, 7.87512472f, 14.64404768f, 23.62027370f};
    V y[N], y2[N], series[N];
    PDFSYM_EACH(i, N) y[i] = V(0x5f3759dfu - (Bits(q[i]) >> 1));
    PDFSYM_EACH(i, N) y2[i] = y[i] * y[i];
    PDFSYM_EACH(i, N) q[i] = 1 - q[i] * y2[i];
    PDFSYM_EACH(i, N) series[i] = peak * kSeries[4] * q[i] + peak * kSeries[3];
    PDFSYM_EACH(i, N) y[i] = (y[i] * y2[i]) * (y2[i] * y2[i]);
    PDFSYM_EACH(k, 3) PDFSYM_EACH(i, N) series[i] = series[i] * q[i] + peak * kSeries[2 - k];
    PDFSYM_EACH(i, N) q[i] = series[i] * y[i];
  }
};

struct AnyProfile {
  float index;

  template <int N>
  void operator()(V (&q)[N], float peak) const {
    for (V& each : q) each = peak * exp_minus(index ? index * log(each) : 0.5f * (each - 1));
  }
};

// Tiles that hold the pixels within `reach` of `centre`, as [first, last).
struct Span {
  int first, last;
  Span(float centre, float reach, int tile, int tiles) {
    const auto clamp = [&](float x) { return x > 0 ? int(x < tiles ? x : tiles) : 0; };
    first = clamp((centre - reach + 1) / tile);
    last = clamp((centre + reach) / tile + 1);
  }
};

// Adds one source to `Rows` rows of tiles. dx and dy are the first tile's distances from it.
template <int Rows, class Shape>
inline void add_rows(const Profile& p, Shape shape, float peak, V dx, V dy, int columns,
                     float* tile, int row_size) {
  V linear[Rows], constant[Rows];
  PDFSYM_EACH(r, Rows) {
    linear[r] = 2 * p.xy * dy;
    constant[r] = p.yy * dy * dy + 1;
    dy += float(kTileHeight);
  }
  for (int column = 0; column < columns; ++column, tile += kWidth, dx += float(kTileWidth)) {
    V q[Rows], value[Rows];
    PDFSYM_EACH(r, Rows) value[r] = q[r] = (p.xx * dx + linear[r]) * dx + constant[r];
    shape(value, peak);
    PDFSYM_EACH(r, Rows) {
      const V before = load(tile + r * row_size);
      store(tile + r * row_size, q[r] < 1 + p.cut2 ? before + value[r] : before);
    }
  }
}

template <class Shape>
void add_points(const Profile& profile, const float* x, const float* y, const float* flux,
                int points, const Tiles& canvas, Shape shape) {
  const Profile p = profile;
  const Tiles tiles = canvas;
  V lane_x{}, lane_y{};
  for (int lane = 0; lane < kWidth; ++lane) {
    lane_x[lane] = float(lane % kTileWidth);
    lane_y[lane] = float(lane / kTileWidth);
  }
  for (int i = 0; i < points; ++i) {
    if (flux[i] == 0) continue;
    const Span across(x[i], p.reach_x, kTileWidth, tiles.across);
    const Span down(y[i], p.reach_y, kTileHeight, tiles.down);
    const V dx = lane_x + (float(across.first * kTileWidth) - x[i]);
    for (int row = down.first; row < down.last; row += 3) {
      const auto add = [&](auto rows) {
        add_rows<rows>(p, shape, flux[i] * p.peak, dx, lane_y + (float(row * kTileHeight) - y[i]),
                       across.last - across.first,
                       tiles.pixels + (row * tiles.across + across.first) * kWidth,
                       tiles.across * kWidth);
      };
      if (down.last - row >= 3) {
        add(std::integral_constant<int, 3>());
      } else if (down.last - row == 2) {
        add(std::integral_constant<int, 2>());
      } else {
        add(std::integral_constant<int, 1>());
      }
    }
  }
}

void draw_points(const Profile& profile, const float* x, const float* y, const float* flux,
                 int points, const Tiles& tiles) {
  if (profile.index == 3.5f) return add_points(profile, x, y, flux, points, tiles, PaperMoffat{});
  add_points(profile, x, y, flux, points, tiles, AnyProfile{profile.index});
}

// A pixel's deviate depends on the key and its index alone.
void add_noise(std::uint64_t key, float sigma, const float* from, float* to, int n) {
  constexpr int run = 256;
  Bits lane{};
  for (int i = 0; i < kWidth; ++i) lane[i] = i;
  for (int start = 0; start < n; start += run) {
    std::uint32_t bits[run];
    float noise[run];
    for (int i = 0; i < run; i += kWidth) {
      store(bits + i, random_bits(lane + std::uint32_t(start + i), key));
    }
    to_normals(bits, bits + run / 2, run / 2, noise, noise + run / 2);
    const int size = n - start < run ? n - start : run;
    for (int i = 0; i < size; ++i) to[start + i] = from[start + i] + sigma * noise[i];
  }
}

}  // namespace

void add_draw_kernels(Kernels& table) {
  table.draw_points = draw_points;
  table.add_noise = add_noise;
}

}  // namespace pdfsym::PDFSYM_ISA
