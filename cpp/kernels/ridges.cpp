// The loops of the search for straight defects. pdfsym/defects/lines.cpp has the method.
#include "kernels/simd.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

// The mean difference of the ridge filter's two sides on blank sky, over the filter's noise.
constexpr float kUsualSlope = 0.6f;
// A bin counts half where the weaker direction of its gradients has this much power, plus this
// share of the stronger's. A straight feature has none in its weaker direction, unlike a source.
constexpr float kNoisePower = 4, kStrongerShare = 0.18f;

float known_or_zero(float value) { return value == value ? value : 0.f; }

// Convolves with [1, 2, 1] / 4 along both axes, inside the border.
void smooth(float* __restrict a, Index size, Index nx, float* __restrict b) {
  for (Index i = 1; i + 1 < size; ++i) b[i] = a[i - 1] + 2 * a[i] + a[i + 1];
  for (Index i = nx; i + nx < size; ++i) a[i] = (b[i - nx] + 2 * b[i] + b[i + nx]) / 16;
}

// By the structure tensor.
void straightness(const float* map, int ny, int nx, float* scratch, float* weights) {
  const Index size = Index(ny) * nx;
  float *xx = scratch, *yy = xx + size, *xy = yy + size;
  // Scharr's gradient, whose direction is the truest. The rows are taken as one.
  PDFSYM_INDEPENDENT for (Index i = nx + 1; i + nx + 1 < size; ++i) {
    const float *row = map + i, *above = row - nx, *below = row + nx;
    const float rising = below[1] - above[-1], falling = above[1] - below[-1];
    const float dx = known_or_zero(0.65f * (row[1] - row[-1]) + 0.195f * (rising + falling));
    const float dy = known_or_zero(0.65f * (*below - *above) + 0.195f * (rising - falling));
    xx[i] = dx * dx, yy[i] = dy * dy, xy[i] = dx * dy;
  }
  weights[0] = weights[size - 1] = 0;
  for (float* part = scratch; part <= xy; part += size) {
    for (Index i = 0; i < size; i += nx) part[i] = part[i + nx - 1] = 0;
    smooth(part, size, nx, weights);
  }
  PDFSYM_INDEPENDENT for (Index i = 0; i < size; ++i) {
    const float a = xx[i], b = yy[i], c = xy[i], trace = a + b + 1e-6f;
    const float weaker = a * (b / trace) - c * (c / trace);
    const float ratio = weaker / (kNoisePower + kStrongerShare * trace) * 2;
    weights[i] = 1 / (1 + ratio * ratio);
  }
}

// Both sides are at least a vector long.
void transpose_map(const float* map, int ny, int nx, float* turned) {
  for (int top = 0; top < ny; top += kFloats) {
    for (int left = 0; left < nx; left += kFloats) {
      const Index y = min(top, ny - kFloats), x = min(left, nx - kFloats);
      FloatVec square[kFloats];
      PDFSYM_UNROLLED(i, kFloats) square[i] = load(map + (y + i) * nx + x);
      transpose(square);
      PDFSYM_UNROLLED(i, kFloats) store(turned + (x + i) * ny + y, square[i]);
    }
  }
}

// The wings of sources are convex, and would add up to troughs. So a trough must be lower than both
// of its sides.
void ridge_scores(const float* row, const float* weights, int nx, float* scores) {
  PDFSYM_INDEPENDENT for (int x = kRidgeReach; x < nx - kRidgeReach; ++x) {
    const float own = ridge(row + x), slope = kRidgeNorm * __builtin_fabsf(row[x - 2] - row[x + 2]);
    const float most = own + slope - kUsualSlope, least = 0 < most ? 0 : most;
    scores[x] = weights[x] * bounded_ridge(own < least ? least : own);
  }
}

bool join_segments(const float* upper, const float* lower, int count, float least, float* both) {
  FloatVec most{};
  for (int x = 0; x < count; x += kFloats) {
    const FloatVec own = load(upper + x) + load(lower + x);
    store(both + x, own);
    most = max(most, abs(own));
  }
  return any(most > least);
}

}  // namespace

void add_ridge_kernels(Kernels& table) {
  table.frames.straightness = straightness;
  table.frames.transpose_map = transpose_map;
  table.frames.ridge_scores = ridge_scores;
  table.frames.join_segments = join_segments;
}

}  // namespace pdfsym::PDFSYM_ISA
