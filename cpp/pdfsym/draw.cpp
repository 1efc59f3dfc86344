#include "pdfsym/draw.hpp"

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
