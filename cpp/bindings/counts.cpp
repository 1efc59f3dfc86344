#include "bindings/bindings.hpp"
#include "pdfsym/bin_counts.hpp"
#include "pdfsym/pair_counts.hpp"

namespace pdfsym::bindings {
namespace {

std::optional<Array<std::int64_t>> count_block(const Array<double>& g, const Array<double>& b,
                                               const Array<double>& edges,
                                               const Array<double>& trials, double null_g,
                                               double null_b, int threads) {
  require(b.size() == 1 || b.size() == g.size(), "need one B, or one for each G");
  require(trials.size() > 0, "need a trial");
  const TrialBins bins(to_vector(edges), to_vector(trials), null_g, null_b);
  auto counts = zeros<std::int64_t>({bins.trials(), bins.bins()});
  const bool finite = released([&, out = counts.mutable_data()] {
    return count_bins(bins, g.data(), b.data(), b.size() == 1, g.size(), threads, out);
  });
  return finite ? std::optional(counts) : std::nullopt;
}

Array<std::int64_t> count_pair_block(const PairGrid& grid, const Array<float>& g1,
                                     const Array<float>& b1, const Array<float>& g2,
                                     const Array<float>& b2, const Array<float>& normals) {
  const Index n = g1.size();
  require(b1.size() == n && g2.size() == n && b2.size() == n && normals.size() == 2 * n,
          "need G, B and a normal deviate for each end of each pair");
  auto counts = zeros<std::int64_t>({kPairTrials, 2, grid.half * grid.half});
  released([&, out = counts.mutable_data()] {
    PairCounter counter(grid);
    counter.add(g1.data(), b1.data(), g2.data(), b2.data(), normals.data(), normals.data() + n, n);
    counter.drain(out);
  });
  return counts;
}

}  // namespace

void bind_counts(py::module_& module) {
  module.def("count_bins", count_block);
  module.attr("PAIR_TRIALS") = kPairTrials;
  module.attr("MAX_PAIR_BINS") = kMostPairBins;
  py::class_<PairGrid>(module, "PairGrid").def(py::init(&make_pair_grid));
  module.def("count_pairs", count_pair_block);
}

}  // namespace pdfsym::bindings
