// Counts of G - g B in symmetric bins, for a whole grid of trial values g in one pass.
#pragma once

#include <vector>

#include "pdfsym/kernels.hpp"

namespace pdfsym {

// Bins and trials, shared by all threads. Edges are positive and rise; trials do not fall.
class TrialBins {
 public:
  TrialBins(std::vector<double> edges, std::vector<double> trials, double null_g = 0,
            double null_b = 0);

  int bins() const { return 2 * half_; }
  int trials() const { return trial_count_; }

 private:
  friend class BinCounter;

  // The first trial at which a point has crossed a threshold, given that it does so.
  int crossing(double g, double b, double threshold) const;

  std::vector<double> edges_, trials_;
  double null_g_, null_b_;
  int half_, trial_count_;
  // A point's level, counted from the lowest, is the number of these at or below it.
  std::vector<double> thresholds_;
  // The first trial in each of a run of equal cells.
  std::vector<int> cell_start_;
  double cells_per_unit_ = 0;
};

// One thread's counts. A point changes bin only where it crosses an edge, so the counter keeps the
// counts at the first trial and the crossings after it.
class BinCounter {
 public:
  explicit BinCounter(const TrialBins& bins);

  // Adds n points; one B serves all if `shared_b`. Returns false if any input is not finite.
  bool add(const double* g, const double* b, bool shared_b, Index n);
  // Adds to counts[trial * bins + bin], of size(), and starts again from zero.
  void drain(std::int64_t* counts);
  int size() const { return int(upward_.size()); }

 private:
  bool add_chunk(const double* g, const double* b, int n);

  const TrialBins& bins_;
  std::vector<std::int64_t> initial_;  // by level
  std::vector<std::int64_t> upward_;   // net crossings, by trial and threshold
};

// Adds to `counts`, as BinCounter does, on several threads.
bool count_bins(const TrialBins& bins, const double* g, const double* b, bool shared_b, Index n,
                int threads, std::int64_t* counts);

}  // namespace pdfsym
