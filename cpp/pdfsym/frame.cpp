#include "pdfsym/frame.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <stdexcept>

#include "pdfsym/denormals.hpp"
#include "pdfsym/isa.hpp"
#include "pdfsym/parallel.hpp"
#include "pdfsym/spectrum.hpp"

namespace pdfsym {
namespace {

constexpr Index kTilesPerPiece = 32;

// Fills a padded tile of pixels, and one of ones where they are empty sky. It fetches the next.
void fill_tile(const EmptySky& sky, const int (&tile)[4], const int (&next)[4], float* pixels,
               float* mask) {
  const auto [y0, y1, x0, x1] = tile;
  constexpr int most = kTileSide - kMostLag;  // past which they stay zero
  for (int y = 0; y < most; ++y) {
    for (float* plane : {pixels, mask}) std::fill_n(plane + y * kTileSide, most, 0.f);
  }
  const int width = x1 - x0;
  const FrameKernels& run = kernels().frames;
  MeshRows level(sky.level, x0, 1, width), noise(sky.noise, x0, 1, width);
  std::uint8_t empty[kTileSide];
  for (int y = y0, bin_y = -1; y < y1; ++y, pixels += kTileSide, mask += kTileSide) {
    if (bin_y < 0 || y == sky.ys[bin_y + 1]) {
      bin_y = interval(sky.ys, y);
      const std::uint8_t* bins = sky.empty + bin_y * (sky.xs.size() - 1);
      for (int x = x0, bin_x = interval(sky.xs, x0); x < x1; ++bin_x) {
        for (; x < std::min(sky.xs[bin_x + 1], x1); ++x) empty[x - x0] = bins[bin_x];
      }
    }
    sky.frame.prefetch(next[0] + y - y0, next[2], next[3] - next[2]);
    run.standardize(sky.frame.rows(y, 1, x0, width), empty, level.at(y), noise.at(y), pixels, mask);
  }
}

}  // namespace

std::vector<double> centres(const Edges& edges) {
  std::vector<double> found(edges.size() - 1);
  for (std::size_t i = 0; i < found.size(); ++i) found[i] = (edges[i] + edges[i + 1] - 1) / 2.0;
  return found;
}

void bin_frame(const Frame& frame, const Edges& ys, const Edges& xs, int threads,
               const Bins& bins) {
  const int across = int(xs.size()) - 1, nx = frame.nx;
  const auto width = [&](int j) { return xs[j + 1] - xs[j]; };
  std::vector<int> runs{0};  // of bins that have one width
  for (int j = 1; j <= across; ++j) {
    if (j == across || width(j) != width(j - 1)) runs.push_back(j);
  }
  const FrameKernels& run = kernels().frames;
  run_parallel(ys.size() - 1, 16, threads, [&](WorkQueue& queue) {
    const Index stride = odd_lines<float>(nx);
    Buffer<float> columns(4 * stride);
    const auto from = [&](int x) {
      float* first = &columns[x];
      return BinSums{first, first + stride, first + 2 * stride, first + 3 * stride};
    };
    for (Index begin, end; queue.take(begin, end);) {
      for (Index i = begin; i < end; ++i) {
        run.sum_columns(frame.rows(ys[i], ys[i + 1] - ys[i], 0, nx),
                        frame.any_bad(ys[i], ys[i + 1]), from(0));
        for (std::size_t k = 0; k + 1 < runs.size(); ++k) {
          const Index j = runs[k], at = i * across + j;
          run.sum_bins(from(xs[j]), width(j), runs[k + 1] - j, bins.count + at, bins.mean + at,
                       bins.roughness + at);
        }
      }
    }
  });
}

void sum_tile_power(const EmptySky& sky, const int (*tiles)[4], Index count, int threads,
                    double* power, double* mask_power) {
  constexpr int size = kTileSide * kTileSide;
  const auto grid = Grid<float>::get(kTileSide, kTileSide, 1.0);
  // Each piece has sums of its own, so that they are added in one order whatever the threads.
  std::vector<Buffer<float>> sums(2 * (count / kTilesPerPiece + 1), Buffer<float>(grid->size()));
  run_parallel(count, kTilesPerPiece, threads, [&](WorkQueue& queue) {
    Transformer<float> transform(*grid);
    Spectrum<float> spectrum(*grid);
    Buffer<float> pair(2 * size);
    for (Index begin, end; queue.take(begin, end);) {
      const FlushDenormals flush;
      for (Index i = begin; i < end; ++i) {
        fill_tile(sky, tiles[i], tiles[std::min(i + 1, count - 1)], pair.data(),
                  pair.data() + size);
        for (int which : {0, 1}) {
          if (!transform({pair.data(), PixelType::kFloat, 2, kTileSide, kTileSide}, which,
                         spectrum)) {
            throw std::invalid_argument("a pixel that is not finite was not marked as bad");
          }
          float* sum = sums[2 * (begin / kTilesPerPiece) + which].data();
          const float scale = float(spectrum.scale);
          for (int k = 0; k < grid->size(); ++k) sum[k] += scale * spectrum.power[k];
        }
      }
    }
  });
  std::vector<double> plane(size);
  for (std::size_t i = 0; i < sums.size(); ++i) {
    grid->unfold(sums[i].data(), 1, plane.data());
    double* out = i % 2 ? mask_power : power;
    for (int k = 0; k < size; ++k) out[k] += plane[k];
  }
}

}  // namespace pdfsym
