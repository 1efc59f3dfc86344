#include "pdfsym/draw.hpp"

#include <cmath>
#include <cstring>

#include "pdfsym/buffer.hpp"
#include "pdfsym/isa.hpp"
#include "pdfsym/parallel.hpp"

namespace pdfsym {
namespace {

constexpr Index kStampsPerPiece = 32;

void untile(const Tiles& tiles, int height, int ny, int nx, float* stamp) {
  const int tile_size = height * kTileWidth;
  for (int y = 0; y < ny; ++y, stamp += nx) {
    const float* from =
        tiles.pixels + (y / height * tiles.across * height + y % height) * kTileWidth;
    int x = 0;
    for (; x + kTileWidth <= nx; x += kTileWidth, from += tile_size) {
      std::memcpy(stamp + x, from, kTileWidth * sizeof(float));
    }
    for (; x < nx; ++x) stamp[x] = *from++;
  }
}

}  // namespace

void draw(const PointSources& sources, const Profile& profile, int ny, int nx, int threads,
          float* stamps) {
  const Kernels& table = kernels();
  const int height = table.floats.lanes / kTileWidth;
  run_parallel(sources.count, kStampsPerPiece, threads, [&](WorkQueue& queue) {
    Buffer<float> canvas(round_up(ny, height) * round_up(nx, kTileWidth));
    const Tiles tiles{canvas.data(), (ny + height - 1) / height,
                      (nx + kTileWidth - 1) / kTileWidth};
    for (Index begin, end; queue.take(begin, end);) {
      for (Index i = begin; i < end; ++i) {
        const Index first = i * sources.points;
        std::fill(canvas.begin(), canvas.end(), 0.f);
        table.draw_points(profile, sources.x + first, sources.y + first, sources.flux + first,
                          sources.points, tiles);
        untile(tiles, height, ny, nx, stamps + i * ny * nx);
      }
    }
  });
}

void draw_blobs(const Blob* blobs, Index count, double least, int ny, int nx, float* frame) {
  for (const Blob* blob = blobs; blob < blobs + count; ++blob) {
    const double det = blob->xx * blob->yy - blob->xy * blob->xy, along = det / blob->yy;
    const double peak = blob->flux / (2 * kPi * std::sqrt(det));
    const double cut2 = std::max(2 * std::log(peak / least), 25.0), fall = std::exp(-1 / along);
    const auto first = [](double from) { return int(std::clamp(std::ceil(from), 0.0, 1e9)); };
    const double reach = std::sqrt(cut2 * blob->yy);
    for (int y = first(blob->y - reach); y < ny && y < blob->y + reach; ++y) {
      // A row is a Gaussian too, and the ratio of its neighbouring values changes by one factor.
      const double dy = y - blob->y, used = dy * dy / blob->yy;
      const double centre = blob->x + dy * blob->xy / blob->yy;
      const double half = std::sqrt(std::max(cut2 - used, 0.0) * along);
      const int begin = first(centre - half), end = std::min(first(centre + half), nx);
      if (begin >= end) continue;
      const double dx = begin - centre;
      double value = peak * std::exp(-(used + dx * dx / along) / 2);
      double ratio = std::exp(-(dx + 0.5) / along);
      float* row = frame + Index(y) * nx;
      for (int x = begin; x < end; ++x, value *= ratio, ratio *= fall) row[x] += float(value);
    }
  }
}

void add_noise(const float* from, const std::uint64_t* keys, Index count, int pixels, float sigma,
               int threads, float* to) {
  const Kernels& table = kernels();
  run_parallel(count, kStampsPerPiece, threads, [&](WorkQueue& queue) {
    for (Index begin, end; queue.take(begin, end);) {
      for (Index i = begin; i < end; ++i) {
        table.add_noise(keys[i], sigma, from + i * pixels, to + i * pixels, pixels);
      }
    }
  });
}

}  // namespace pdfsym
