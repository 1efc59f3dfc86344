#include "pdfsym/pair_counts.hpp"

#include <algorithm>
#include <cmath>
#include <stdexcept>

#include "pdfsym/isa.hpp"

namespace pdfsym {

PairGrid make_pair_grid(const std::vector<float>& first_edges,
                        const std::vector<float>& second_edges, double variance,
                        const std::vector<double>& trials) {
  if (first_edges.size() != second_edges.size() || 2 * first_edges.size() + 2 > kMostPairBins ||
      trials.size() != kPairTrials || !(variance > 0)) {
    throw std::invalid_argument("the edges, trials or variance do not make a grid for pairs");
  }
  PairGrid grid{};
  grid.half = int(first_edges.size()) + 1;
  std::copy(first_edges.begin(), first_edges.end(), grid.first_edges);
  std::copy(second_edges.begin(), second_edges.end(), grid.second_edges);
  const double sigma = std::sqrt(variance);
  grid.sigma = float(sigma);
  for (int t = 0; t < kPairTrials; ++t) {
    const double correlation = trials[t] / variance;
    if (!(std::abs(correlation) <= 1)) throw std::invalid_argument("a trial exceeds the variance");
    grid.along[t] = float(sigma * correlation);
    grid.across[t] = float(sigma * std::sqrt(1 - correlation * correlation));
  }
  return grid;
}

PairCounter::PairCounter(const PairGrid& grid)
    : grid_(grid),
      recent_((grid.half + 1) * 2 * grid.half * kPairTrials),
      earlier_(recent_.size()) {}

void PairCounter::add(const PairBatch& batch) {
  kernels().count_pairs(grid_, batch, recent_.data());
  recent_pairs_ += batch.size;
  if (recent_pairs_ > 1 << 30) carry();
}

void PairCounter::add(const float* g1, const float* b1, const float* g2, const float* b2,
                      const float* z, const float* w, Index n) {
  PairBatch batch{};
  for (Index start = 0; start < n; start += batch.size) {
    batch.size = int(std::min<Index>(PairBatch::kCapacity, n - start));
    std::copy_n(g1 + start, batch.size, batch.g1);
    std::copy_n(b1 + start, batch.size, batch.b1);
    std::copy_n(g2 + start, batch.size, batch.g2);
    std::copy_n(b2 + start, batch.size, batch.b2);
    std::copy_n(z + start, batch.size, batch.z);
    std::copy_n(w + start, batch.size, batch.w);
    add(batch);
  }
}

void PairCounter::carry() {
  for (std::size_t i = 0; i < recent_.size(); ++i) earlier_[i] += recent_[i];
  std::fill(recent_.begin(), recent_.end(), 0);
  recent_pairs_ = 0;
}

void PairCounter::drain(std::int64_t* counts) {
  carry();
  const int half = grid_.half;
  for (int first = 0; first < half; ++first) {
    for (int bin = 0; bin < 2 * half; ++bin) {
      const std::int64_t* above = earlier_.data() + (first * 2 * half + bin) * kPairTrials;
      const int unlike = bin < half, second = unlike ? half - 1 - bin : bin - half;
      for (int t = 0; t < kPairTrials; ++t) {
        const std::int64_t beyond = bin + 1 < 2 * half ? above[kPairTrials + t] : 0;
        counts[((2 * t + unlike) * half + first) * half + second] += above[t] - beyond;
      }
    }
  }
  std::fill(earlier_.begin(), earlier_.end(), 0);
}

}  // namespace pdfsym
