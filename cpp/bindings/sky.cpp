#include "bindings/bindings.hpp"
#include "pdfsym/tallies.hpp"

namespace pdfsym::bindings {
namespace {

using Ints = Array<int>;

std::unique_ptr<SkyCatalog> make_catalog(const Array<double>& xyz, const Array<float>& values,
                                         const Array<std::uint32_t>& keys, const Ints& patch,
                                         int patches, const Ints& lot, const Ints& labels,
                                         const std::optional<Array<double>>& geometry) {
  const Index n = keys.size();
  require(n < 1 << 30, "a catalogue on the sky may have 2³⁰ rows");
  require(xyz.size() == 3 * n && values.size() == Source::kValues * n && patch.size() == n &&
              lot.size() == n && labels.ndim() == 2 && labels.shape(0) == n &&
              (!geometry || geometry->size() == 4 * n),
          "the columns differ in length");
  return released([&] {
    std::vector<Source> sources(n);
    std::vector<Geometry> lensing(geometry ? n : 0);
    for (Index i = 0; i < n; ++i) {
      for (int k = 0; k < Source::kValues; ++k) sources[i].values[k] = values.data()[k * n + i];
      sources[i].key = keys.data()[i];
      if (const double* g = geometry ? geometry->data() + i : nullptr) {
        lensing[i] = {g[0], g[n], g[2 * n], g[3 * n]};
      }
    }
    return std::make_unique<SkyCatalog>(
        SkyIndex(xyz.data(), patch.data(), lot.data(), int(n), patches), sources.data(),
        geometry ? lensing.data() : nullptr, labels.data(), int(labels.shape(1)));
  });
}

py::tuple tally(const SkyCatalog& first, const SkyCatalog& second, bool first_is_lens, double least,
                double most, int patch, int begin, int end, Tally& gathered) {
  require(0 <= begin && begin <= end && end <= first.index.size() && patch >= 0, "no such points");
  require(first.label_count == second.label_count &&
              (first.geometry.empty() || second.geometry.size() == second.sources.size()),
          "the catalogues do not match");
  const PatchTallies found = released([&] {
    return tally_pairs({first, second, first_is_lens, least, most}, patch, begin, end, gathered);
  });
  const Index rows = found.patches.size();
  return py::make_tuple(Ints(rows, found.patches.data()),
                        Array<double>({rows, Index(2 + gathered.size())}, found.sums.data()));
}

}  // namespace

void bind_sky(py::module_& module) {
  module.attr("SEPARATION_STEPS") = kSeparationSteps;
  py::class_<SkyCatalog>(module, "SkyCatalog").def(py::init(&make_catalog));
  py::class_<TrialBins>(module, "TrialBins")
      .def(py::init([](std::vector<double> edges, std::vector<double> trials) {
        require(!trials.empty(), "need a trial");
        return TrialBins(std::move(edges), std::move(trials));
      }));
  py::class_<Tally>(module, "Tally").def_property_readonly("size", &Tally::size);
  py::class_<JointTally, Tally>(module, "JointTally").def(py::init<PairGrid, PairGrid>());
  py::class_<ProfileTally, Tally>(module, "ProfileTally")
      .def(py::init<const TrialBins&, const TrialBins&>(), py::keep_alive<1, 2>(),
           py::keep_alive<1, 3>());
  py::class_<MeanTally, Tally>(module, "MeanTally").def(py::init<bool>());
  module.def("tally_pairs", tally);
}

}  // namespace pdfsym::bindings
