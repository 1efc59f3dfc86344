#include "bindings/bindings.hpp"
#include "pdfsym/bin_counts.hpp"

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

}  // namespace

void bind_counts(py::module_& module) { module.def("count_bins", count_block); }

}  // namespace pdfsym::bindings
