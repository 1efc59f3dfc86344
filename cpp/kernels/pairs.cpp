// Sorting pairs into 2-D bins, with the trials across the lanes of a vector.
#include "kernels/simd.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

using V = Vec<float>;
using Ints = Mask<float>;
constexpr int kWidth = kLanes<float>;

// Half is grid.half where that is known when compiling, and else 0.
template <int Half>
void count_with(const PairGrid& settings, const PairBatch& batch, std::int32_t* above) {
  const PairGrid grid = settings;
  const int half = Half ? Half : grid.half, size = batch.size;
  // The first galaxy's bin is the same at all trials, and its sign is folded into the second.
  alignas(64) std::int32_t start[PairBatch::kCapacity];
  alignas(64) float g[PairBatch::kCapacity], bz[PairBatch::kCapacity], bw[PairBatch::kCapacity];
  for (int i = 0; i < size; i += kWidth) {
    const V z = load(batch.z + i), g2 = load(batch.g2 + i), b2 = load(batch.b2 + i);
    const V x = load(batch.g1 + i) - grid.sigma * z * load(batch.b1 + i);
    Ints bin{};
    for (int e = 0; e < half - 1; ++e) bin -= abs(x) >= grid.first_edges[e];
    bin = (x == 0) | ((g2 == 0) & (b2 == 0)) ? splat(half) : bin;
    store(start + i, bin * (2 * half * kPairTrials));
    const V b = x < 0 ? -b2 : b2;
    store(g + i, x < 0 ? -g2 : g2);
    store(bz + i, b * z);
    store(bw + i, b * load(batch.w + i));
  }
  for (int t = 0; t < kPairTrials; t += kWidth) {
    const V along = load(grid.along + t), across = load(grid.across + t);
    for (int i = 0; i < size; ++i) {
      const V y = g[i] - (along * bz[i] + across * bw[i]);
      std::int32_t* row = above + start[i] + t;
      const auto add = [row](int threshold, Ints past) {
        const Ints before = load(row + threshold * kPairTrials);
        store(row + threshold * kPairTrials, past ? before + 1 : before);
      };
      store(row, load(row) + 1);
      add(half, y >= 0);
      for (int e = 0; e < half - 1; ++e) {
        add(half - 1 - e, y > -grid.second_edges[e]);
        add(half + 1 + e, y >= grid.second_edges[e]);
      }
    }
  }
}

void count_pairs(const PairGrid& grid, const PairBatch& batch, std::int32_t* above) {
  (grid.half == 4 ? count_with<4> : count_with<0>)(grid, batch, above);
}

}  // namespace

void add_pair_kernels(Kernels& table) { table.count_pairs = count_pairs; }

}  // namespace pdfsym::PDFSYM_ISA
