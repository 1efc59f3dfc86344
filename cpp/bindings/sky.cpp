#include "bindings/bindings.hpp"
#include "pdfsym/sky/cell_pairs.hpp"
#include "pdfsym/sky/sensitivity.hpp"
#include "pdfsym/sky/tallies.hpp"

namespace pdfsym::bindings {
namespace {

using Labels = Array<std::int64_t>;
using MaybeGeometry = std::optional<Array<double>>;

// The rows of an array, each as one T.
template <class T, class Number>
const T* rows_of(const Array<Number>& array, Index n) {
  require(0 < n && n < 1 << 24, "a tile has 1 to 2²⁴ rows");
  require(array.nbytes() == n * Index(sizeof(T)), "the columns differ in length");
  return reinterpret_cast<const T*>(array.data());
}

std::unique_ptr<SkyCatalog> make_catalog(const Array<double>& xyz, const Array<float>& values,
                                         const Array<std::uint32_t>& keys, const Array<int>& subset,
                                         const Labels& labels, const MaybeGeometry& geometry) {
  const Index n = keys.size();
  require(labels.ndim() == 2 && labels.shape(0) == n, "each row needs its labels");
  const auto* positions = rows_of<Position>(xyz, n);
  const auto* estimators = rows_of<std::array<float, 5>>(values, n);
  const auto* lensing = geometry ? rows_of<Geometry>(*geometry, n) : nullptr;
  const int* subsets = rows_of<int>(subset, n);
  return released([&] {
    std::vector<Source> sources(n);
    for (Index i = 0; i < n; ++i) {
      std::copy_n(local_axes(positions[i]).data(), 5, sources[i].values);
      std::copy_n(estimators[i].data(), 5, sources[i].values + Source::kG1);
      sources[i].key = keys.data()[i];
    }
    return std::make_unique<SkyCatalog>(SkyIndex(positions, subsets, int(n)), sources.data(),
                                        lensing, labels.data(), int(labels.shape(1)));
  });
}

Array<double> tally(const SkyCatalog& first, const std::vector<const SkyCatalog*>& seconds,
                    bool first_is_lens, bool either_way, double least, double most, int begin,
                    int end, Tally& gathered) {
  require(0 <= begin && begin <= end && end <= first.index.size(), "no such points");
  for (const SkyCatalog* second : seconds) {
    require(second && first.label_count == second->label_count &&
                first.geometry.empty() == second->geometry.empty(),
            "the catalogues do not match");
  }
  Array<double> sums = zeros<double>({Index(seconds.size()), 2 + gathered.size()});
  released([&, out = sums.mutable_data()] {
    for (std::size_t i = 0; i < seconds.size(); ++i) {
      tally_pairs({first, *seconds[i], first_is_lens, either_way, least, most}, begin, end,
                  gathered, out + i * (2 + gathered.size()));
    }
  });
  return sums;
}

Array<double> sensitivities(const SkyCatalog& lenses, const SkyCatalog& sources,
                            const std::vector<double>& edges) {
  require(edges.size() > 1 && lenses.index.root(0) >= 0, "need a bin, and a lens of subset 0");
  require(lenses.label_count == sources.label_count &&
              lenses.geometry.empty() == sources.geometry.empty(),
          "the catalogues do not match");
  constexpr Index each = sizeof(Sensitivity) / sizeof(double);
  Array<double> sums = zeros<double>({sources.index.size(), Index(edges.size()) - 1, each});
  released([&, out = reinterpret_cast<Sensitivity*>(sums.mutable_data())] {
    sum_sensitivities(lenses, sources, edges, out);
  });
  return sums;
}

std::unique_ptr<CellTree> make_tree(const Array<double>& xyz, const Array<float>& values,
                                    const MaybeGeometry& geometry,
                                    const std::optional<Labels>& labels, bool of_lenses) {
  const Index n = xyz.size() / 3;
  const auto* positions = rows_of<Position>(xyz, n);
  const auto* own = rows_of<CellValues>(values, n);
  const auto* lensing = geometry ? rows_of<Geometry>(*geometry, n) : nullptr;
  const auto* names = labels ? rows_of<std::int64_t>(*labels, n) : nullptr;
  return released([&] {
    return std::make_unique<CellTree>(positions, own, lensing, names, int(n), of_lenses);
  });
}

Array<double> sum_trees(const CellTree& first, const std::vector<const CellTree*>& seconds,
                        const std::vector<double>& edges, double slop,
                        const std::vector<double>& largest) {
  const Index bins = Index(edges.size()) - 1;
  require(0 < bins && bins <= CellSearch::kMostBins, "too few or too many bins");
  require(Index(largest.size()) == bins, "each bin needs its limit");
  for (const CellTree* second : seconds) {
    require(second && !second->is_of_lenses && first.has_labels == second->has_labels &&
                first.has_geometry == second->has_geometry,
            "the trees do not match");
  }
  Array<double> sums = zeros<double>({Index(seconds.size()), bins, CellSearch::kSums});
  released([&, out = sums.mutable_data()] {
    const CellBins binning{edges, slop, largest};
    for (std::size_t i = 0; i < seconds.size(); ++i) {
      sum_cell_pairs(first, *seconds[i], binning, out + i * bins * CellSearch::kSums);
    }
  });
  return sums;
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
  module.def("tally_pairs", tally);
  module.def("sum_sensitivities", sensitivities);
  module.attr("MAX_SEPARATION_BINS") = CellSearch::kMostBins;
  py::class_<CellTree>(module, "CellTree").def(py::init(&make_tree));
  module.def("sum_cell_pairs", sum_trees);
}

}  // namespace pdfsym::bindings
