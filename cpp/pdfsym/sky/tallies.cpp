#include "pdfsym/sky/tallies.hpp"

namespace pdfsym {
namespace {

template <class Counter>
void drain_both(std::array<Counter, 2>& counters, double* out) {
  for (Counter& counter : counters) {
    std::vector<std::int64_t> counts(counter.size());
    counter.drain(counts.data());
    for (std::int64_t count : counts) *out++ += double(count);
  }
}

}  // namespace

void JointTally::add(SkyBatch& batch) {
  kernels().draw_deviates(batch.lines, batch.t, batch.x);
  counters_[0].add(batch.t);
  counters_[1].add(batch.x);
}

void JointTally::drain(double* out) { drain_both(counters_, out); }

void ProfileTally::add(SkyBatch& batch) {
  double g[PairBatch::kCapacity], b[PairBatch::kCapacity];
  for (int component : {0, 1}) {
    const PairBatch& values = component ? batch.x : batch.t;
    for (int i = 0; i < values.size; ++i) {
      g[i] = values.g2[i];
      b[i] = values.b2[i] * batch.efficiency[i];
    }
    counters_[component].add(g, b, false, values.size);
  }
}

void ProfileTally::drain(double* out) { drain_both(counters_, out); }

void MeanTally::add(SkyBatch& batch) {
  const LineBatch& lines = batch.lines;
  for (int i = 0; i < lines.size; ++i) {
    const double weight = batch.efficiency[i], n = lines.second[Source::kN][i];
    sums_[0] += (about_lenses_ ? weight : batch.t.g1[i]) * batch.t.g2[i];
    sums_[1] += (about_lenses_ ? weight : batch.x.g1[i]) * batch.x.g2[i];
    sums_[2] += (about_lenses_ ? weight * weight : lines.first[Source::kN][i]) * n;
    sums_[3] += weight * weight;
  }
}

void MeanTally::drain(double* out) {
  for (double sum : sums_) *out++ += sum;
  sums_ = {};
}

}  // namespace pdfsym
