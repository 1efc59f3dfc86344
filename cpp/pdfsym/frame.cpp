#include "pdfsym/frame.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <stdexcept>

#include "pdfsym/parallel.hpp"
#include "pdfsym/spectrum.hpp"

namespace pdfsym {
namespace {

constexpr Index kTilesPerPiece = 32;

// The interval of rising nodes that holds x, or else the nearest.
template <class T>
int interval(const std::vector<T>& nodes, double x) {
  return int(std::upper_bound(nodes.begin() + 1, nodes.end() - 1, x) - nodes.begin()) - 1;
}

double share(const std::vector<double>& nodes, int i, double x) {
  return (x - nodes[i]) / (nodes[i + 1] - nodes[i]);
}

// Fills a padded tile of pixels, and one of ones where they are empty sky.
void fill_tile(const EmptySky& sky, const int (&tile)[4], float* pixels, float* mask) {
  const auto [y0, y1, x0, x1] = tile;
  std::fill_n(pixels, kTileSide * kTileSide, 0.f);
  std::fill_n(mask, kTileSide * kTileSide, 0.f);
  const int width = x1 - x0;
  std::uint8_t empty[kTileSide];
  for (int y = y0, bin_y = -1; y < y1; ++y, pixels += kTileSide, mask += kTileSide) {
    if (bin_y < 0 || y == sky.ys[bin_y + 1]) {
      bin_y = interval(sky.ys, y);
      for (int x = x0, bin_x = interval(sky.xs, x0); x < x1; ++x) {
        bin_x += x == sky.xs[bin_x + 1];
        empty[x - x0] = sky.empty[bin_y * (sky.xs.size() - 1) + bin_x];
      }
    }
    sky.frame.prefetch(y + 2, x0, width);
    float level[kTileSide], noise[kTileSide];
    sky.level.row(y, x0, 1, width, level);
    sky.noise.row(y, x0, 1, width, noise);
    const std::uint8_t* bad = sky.frame.bad + sky.frame.at(y, x0);
    const float* from = sky.frame.pixels + sky.frame.at(y, x0);
#pragma GCC ivdep
    for (int x = 0; x < width; ++x) {
      const float value = (from[x] - level[x]) / noise[x];
      const bool used = (empty[x] != 0) & (bad[x] == 0);
      pixels[x] = used ? value : 0.f;
      mask[x] = used ? 1.f : 0.f;
    }
  }
}

}  // namespace

Mesh::Mesh(std::vector<double> ys, std::vector<double> xs, std::vector<double> values)
    : ys_(std::move(ys)), xs_(std::move(xs)), values_(std::move(values)) {
  if (ys_.size() < 2 || xs_.size() < 2 || values_.size() != ys_.size() * xs_.size()) {
    throw std::invalid_argument("a mesh needs two nodes each way, and a value at each");
  }
}

double Mesh::at(double y, double x) const {
  const int i = interval(ys_, y), j = interval(xs_, x);
  const double down = share(ys_, i, y), across = share(xs_, j, x);
  const double *above = &values_[i * xs_.size() + j], *below = above + xs_.size();
  return (1 - down) * (above[0] + across * (above[1] - above[0])) +
         down * (below[0] + across * (below[1] - below[0]));
}

void Mesh::row(double y, double x, double step, int count, float* out) const {
  const int i = interval(ys_, y), last = int(xs_.size()) - 2;
  const double down = share(ys_, i, y), *above = &values_[i * xs_.size()];
  const auto node = [&](int j) { return above[j] + down * (above[j + xs_.size()] - above[j]); };
  for (int j = interval(xs_, x), done = 0; done < count; ++j) {
    const int stop = j == last ? count : std::min(count, int((xs_[j + 1] - x) / step) + 1);
    const double slope = (node(j + 1) - node(j)) / (xs_[j + 1] - xs_[j]);
    const float start = float(node(j) + slope * (x + done * step - xs_[j])),
                rise = float(slope * step);
    float* to = out + done;
    for (int k = 0, length = stop - done; k < length; ++k) to[k] = start + rise * float(k);
    done = std::max(done, stop);
  }
}

void Mesh::on(const std::vector<double>& ys, const std::vector<double>& xs, float* out) const {
  const std::size_t nx = xs.size();
  std::vector<float> rows(ys_.size() * nx);
  for (std::size_t x = 0; x < nx; ++x) {
    const int j = interval(xs_, xs[x]);
    const double across = share(xs_, j, xs[x]);
    for (std::size_t i = 0; i < ys_.size(); ++i) {
      const double* left = &values_[i * xs_.size() + j];
      rows[i * nx + x] = float(left[0] + across * (left[1] - left[0]));
    }
  }
  for (double y : ys) {
    const int i = interval(ys_, y);
    const float down = float(share(ys_, i, y)), *above = rows.data() + i * nx;
    for (std::size_t x = 0; x < nx; ++x) *out++ = above[x] + down * (above[x + nx] - above[x]);
  }
}

void bin_frame(const Frame& frame, const Edges& ys, const Edges& xs, int threads,
               const Bins& bins) {
  const Index across = xs.size() - 1, nx = frame.nx;
  run_parallel(ys.size() - 1, 16, threads, [&](WorkQueue& queue) {
    // Each column's sums down a row of bins.
    Buffer<float> columns(4 * nx);
    float *count = columns.data(), *sum = count + nx, *squares = sum + nx, *rough = squares + nx;
    for (Index begin, end; queue.take(begin, end);) {
      for (Index i = begin; i < end; ++i) {
        std::fill(columns.begin(), columns.end(), 0.f);
        for (int y = ys[i]; y < ys[i + 1]; ++y) {
          const float* __restrict a = frame.pixels + frame.at(y, 0);
          const std::uint8_t* __restrict bad = frame.bad + frame.at(y, 0);
          const bool is_last = y + 1 == ys[i + 1];
          if (!std::memchr(bad, 1, is_last ? nx : 2 * nx)) {  // as in most rows
#pragma GCC ivdep
            for (Index x = 0; x < nx; ++x) count[x] += 1, sum[x] += a[x];
            if (is_last) continue;
#pragma GCC ivdep
            for (Index x = 0; x + 1 < nx; ++x) {
              squares[x] += 1;
              rough[x] += std::abs((a[x] - a[x + 1]) - (a[x + nx] - a[x + nx + 1]));
            }
            continue;
          }
#pragma GCC ivdep
          for (Index x = 0; x < nx; ++x) {
            const float value = a[x];
            count[x] += bad[x] ? 0.f : 1.f;
            sum[x] += bad[x] ? 0.f : value;
          }
          if (is_last) continue;
#pragma GCC ivdep
          for (Index x = 0; x + 1 < nx; ++x) {
            const bool lost = bad[x] | bad[x + 1] | bad[x + nx] | bad[x + nx + 1];
            const float value = std::abs((a[x] - a[x + 1]) - (a[x + nx] - a[x + nx + 1]));
            squares[x] += lost ? 0.f : 1.f;
            rough[x] += lost ? 0.f : value;
          }
        }
        for (Index j = 0; j < across; ++j) {
          const auto total = [&](const float* column, int less) {
            float found = 0;
            for (int x = xs[j]; x < xs[j + 1] - less; ++x) found += column[x];
            return found;
          };
          const Index at = i * across + j;
          bins.count[at] = total(count, 0);
          bins.mean[at] = total(sum, 0) / bins.count[at];
          bins.roughness[at] = total(rough, 1) / total(squares, 1);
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
      for (Index i = begin; i < end; ++i) {
        fill_tile(sky, tiles[i], pair.data(), pair.data() + size);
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
