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

}  // namespace pdfsym
