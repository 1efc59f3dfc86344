#include "pdfsym/defects/grain.hpp"

#include <array>

#include "pdfsym/parallel.hpp"
#include "pdfsym/ranks.hpp"

namespace pdfsym {
namespace {

constexpr int kNearestLine = 2;
// A line is too smooth under this share of its neighbours' grain, or of the usual grain times the
// second.
constexpr float kSmooth = 0.72f, kLeastUsual = 0.3f;
// What is usual is taken from lines this far apart.
constexpr int kSampledLines = 7;

std::array<int, 2> middle_half(const Edges& edges, Index i) {
  const int quarter = (edges[i + 1] - edges[i]) / 4;
  return {edges[i] + quarter, edges[i + 1] - quarter};
}

float mean_of_enough(int sum, int size, float most) {
  const int count = sum / kGrainOne;
  return 2 * count > size ? most * float(sum % kGrainOne) / float(count * kGrainSteps) : NAN;
}

// Turns a stretch's grain into its ratio to that of the lines on the smoother side, so that a step
// in the noise is not taken for a smooth line. NaN stays.
void to_ratios(float* grain, int lines, float usual) {
  std::vector<float> padded(lines + 2 * kFarthestLine), sums(lines + kFarthestLine + kNearestLine);
  float* own = &padded[kFarthestLine];
  for (int i = 0; i < lines; ++i) own[i] = grain[i] == grain[i] ? grain[i] / usual : 1;
  for (int i = 1; i <= kFarthestLine; ++i)
    own[-i] = own[i], own[lines - 1 + i] = own[lines - 1 - i];
  constexpr int count = kFarthestLine - kNearestLine + 1;
  for (int k = 0; k < count; ++k) {
    for (std::size_t i = 0; i < sums.size(); ++i) sums[i] += padded[i + k];
  }
  for (int i = 0; i < lines; ++i) {
    const float beside = std::min(sums[i], sums[i + kFarthestLine + kNearestLine]) / count;
    grain[i] = grain[i] / usual / std::max(beside, kLeastUsual);
  }
}

}  // namespace

void measure_grain(const Frame& frame, const Mesh& noise, const Edges& ys, const Edges& xs,
                   float most, int threads, float* columns, float* rows) {
  const int nx = frame.nx, across = int(xs.size()) - 1;
  std::vector<std::array<int, 2>> spans;
  for (int j = 0; j < across; ++j) spans.push_back(middle_half(xs, j));
  const FrameKernels& run = kernels().frames;
  run_parallel(Index(ys.size()) - 1, 4, threads, [&](WorkQueue& queue) {
    MeshRows sigmas(noise, 0, 1, nx);
    std::vector<float> scale(nx);
    std::vector<int> down(nx), along(across);
    for (Index begin, end; queue.take(begin, end);) {
      for (Index i = begin; i < end; ++i) {
        sigmas.write((ys[i] + ys[i + 1] - 1) / 2.0, scale.data());
        for (float& value : scale) value = kGrainSteps / (most * value);
        std::fill(down.begin(), down.end(), 0);
        const auto [top, bottom] = middle_half(ys, i);
        const bool any_bad =
            frame.any_bad(std::max(ys[i] - 1, 0), std::min(ys[i + 1] + 1, frame.ny));
        for (int y = ys[i]; y < ys[i + 1]; ++y) {
          const PixelRows row = frame.rows(y, frame.ny - 1 - y, 0, nx);
          if (top <= y && y < bottom) run.grain_along(row, any_bad, scale.data(), down.data());
          const bool inner = y > 0 && y + 1 < frame.ny;
          if (inner) {
            run.grain_across(row, any_bad, scale.data(),
                             reinterpret_cast<const int(*)[2]>(spans.data()), across, along.data());
          }
          for (Index j = 0; j < across; ++j) {
            rows[j * frame.ny + y] =
                mean_of_enough(inner * along[j], spans[j][1] - spans[j][0], most);
          }
        }
        for (int x = 0; x < nx; ++x) {
          columns[i * nx + x] = mean_of_enough(down[x], bottom - top, most);
        }
      }
    }
  });
}

void to_smooth_odds(float* grain, int stretches, int lines) {
  const Index size = Index(stretches) * lines;
  std::vector<float> sampled, means(lines);
  for (int line = 0; line < lines; line += kSampledLines) {
    for (Index at = line; at < size; at += lines) sampled.push_back(grain[at]);
  }
  Ranks ranks;
  const float usual = ranks.of(sampled).middle();
  if (!(usual > 0)) return std::fill(grain, grain + size, 0.f);
  const auto known_or_one = [](float ratio) { return ratio == ratio ? ratio : 1; };
  for (float* own = grain; own < grain + size; own += lines) {
    to_ratios(own, lines, usual);
    for (int i = 0; i < lines; ++i) means[i] += known_or_one(own[i]) / float(stretches);
  }
  double variance = 0;
  for (int line = 0; line < lines; line += kSampledLines) {
    double sum = 0, squares = 0;
    for (Index at = line; at < size; at += lines) {
      const double ratio = std::min(known_or_one(grain[at]), 2.f);
      sum += ratio, squares += ratio * ratio;
    }
    variance += (squares - sum * sum / stretches) / double(sampled.size());
  }
  // Resampling makes whole columns differ, and then only far smoother ones stand out.
  const float middle = ranks.of(means).middle();
  for (float& mean : means) mean = std::abs(mean - middle);
  const double spread = 1.48 * ranks.of(means).middle();
  const double pattern = std::sqrt(std::max(spread * spread - variance / stretches, 0.0));
  const float limit = std::clamp(float(1 - 4 * pattern), 0.1f, kSmooth);
  const float scale = float(2 * (1 - kSmooth) / std::max(variance, 0.01));
  for (Index i = 0; i < size; ++i) grain[i] = grain[i] == grain[i] ? (limit - grain[i]) * scale : 0;
}

}  // namespace pdfsym
