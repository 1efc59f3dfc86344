// Counts of pairs in symmetric 2-D bins, once pseudo-shears are taken from them.
#pragma once

#include <vector>

#include "pdfsym/buffer.hpp"
#include "pdfsym/kernels.hpp"

namespace pdfsym {

// Each trial is a covariance of the pseudo-shears, within ±variance.
PairGrid make_pair_grid(const std::vector<float>& first_edges,
                        const std::vector<float>& second_edges, double variance,
                        const std::vector<double>& trials);

// One thread's counts.
class PairCounter {
 public:
  explicit PairCounter(const PairGrid& grid);

  // Entries in the counts: [trial][like signs, unlike signs][first's bin][second's bin].
  int size() const { return kPairTrials * 2 * grid_.half * grid_.half; }

  void add(const PairBatch& batch);
  void add(const float* g1, const float* b1, const float* g2, const float* b2, const float* z,
           const float* w, Index n);
  // Adds to `counts`, and starts again from zero.
  void drain(std::int64_t* counts);

 private:
  void carry();

  const PairGrid grid_;
  Buffer<std::int32_t> recent_;  // as Kernels::count_pairs keeps them
  std::vector<std::int64_t> earlier_;
  Index recent_pairs_ = 0;
};

}  // namespace pdfsym
