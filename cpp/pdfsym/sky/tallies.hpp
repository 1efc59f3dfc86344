// What can be gathered from pairs on the sky. Each gives the tangential component, then the cross
// component.
#pragma once

#include <array>

#include "pdfsym/bin_counts.hpp"
#include "pdfsym/pair_counts.hpp"
#include "pdfsym/sky/pairs.hpp"

namespace pdfsym {

// Counts of the joint PDF of both ends, laid out as PairCounter's.
class JointTally : public Tally {
 public:
  JointTally(const PairGrid& t, const PairGrid& x) : counters_{PairCounter(t), PairCounter(x)} {}
  int size() const override { return counters_[0].size() + counters_[1].size(); }
  void add(SkyBatch& batch) override;
  void drain(double* out) override;

 private:
  std::array<PairCounter, 2> counters_;
};

// Counts of G - g B / Σ_crit about lenses, laid out as BinCounter's.
class ProfileTally : public Tally {
 public:
  ProfileTally(const TrialBins& t, const TrialBins& x) : counters_{BinCounter(t), BinCounter(x)} {}
  int size() const override { return counters_[0].size() + counters_[1].size(); }
  void add(SkyBatch& batch) override;
  void drain(double* out) override;

 private:
  std::array<BinCounter, 2> counters_;
};

}  // namespace pdfsym
