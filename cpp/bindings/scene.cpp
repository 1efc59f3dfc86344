#include "pdfsym/scene/scene.hpp"

#include <cstring>

#include "bindings/frame.hpp"
#include "pdfsym/isa.hpp"
#include "pdfsym/parallel.hpp"

namespace pdfsym::bindings {
namespace {

using Floats = std::vector<float>;
using Axis = std::pair<double, std::vector<int>>;
constexpr Index kNoiseFloats = sizeof(NoiseTerms) / sizeof(float);

SceneBasis make_basis(float threshold, const Floats& levels, const Floats& radii, int powers,
                      const Floats& elongations, float curvature) {
  SceneBasis basis{
      threshold, int(levels.size()), int(radii.size()), powers, int(elongations.size()), {}, {},
      {},        curvature};
  for (int count : {basis.levels, basis.radii, basis.powers, basis.elongations}) {
    require(0 < count && count <= SceneBasis::kMost,
            "a basis has 1 to 8 functions of each variable");
  }
  std::copy(levels.begin(), levels.end(), basis.level);
  std::copy(radii.begin(), radii.end(), basis.radius);
  std::copy(elongations.begin(), elongations.end(), basis.elongation);
  return basis;
}

SceneBand make_band(const HeldFrame& frame, const Mesh& level, const Mesh& noise,
                    const py::array_t<float, py::array::c_style>& covariance, double unit,
                    float share, std::uint64_t key) {
  require(covariance.ndim() == 2, "need a 2-D covariance");
  const Stamps lags{covariance.data(), PixelType::kFloat, 1, int(covariance.shape(0)),
                    int(covariance.shape(1))};
  return {frame.view(), &level, &noise, unit, lags, share, key};
}

std::unique_ptr<Scene> make_scene(const std::vector<SceneBand>& bands, const Mesh& noise,
                                  const Mesh& weight, int n, int step, double beta,
                                  double most_anisotropy, double shear_step,
                                  const std::array<Axis, 2>& axes, const SceneBasis& basis,
                                  const Array<float>& coefficients, float flux_width,
                                  float least_snr, bool keep_parts, const Array<float>& shot) {
  require(coefficients.size() == basis.size(), "need a coefficient for each function");
  require(n > 0 && n % (2 * kScenePadding) == 0 && step > 0 && beta > 0, "no such cells");
  require(std::any_of(bands.begin(), bands.end(), [](const SceneBand& b) { return b.share != 0; }),
          "some band must give shapes");
  for (const SceneBand& band : bands) {
    require(band.frame.ny == bands[0].frame.ny && band.frame.nx == bands[0].frame.nx,
            "the bands must have one shape");
  }
  require(shot.size() == 0 || shot.size() == 3 * kVariables * kVariables * kParts,
          "need the Poisson terms of each part, or none");
  const CellShape shape{n, step, beta, most_anisotropy, shear_step};
  SceneInput input{
      bands,      &noise,     &weight,         shape,    {}, basis, to_vector(coefficients),
      flux_width, keep_parts, to_vector(shot), least_snr};
  for (int axis : {0, 1}) {
    const auto& [first, starts] = axes[axis];
    const auto unfit = [n](int begin, int end) { return end <= begin || end - begin >= n; };
    require(starts.size() > 1 && starts[0] == 0 &&
                std::adjacent_find(starts.begin(), starts.end(), unfit) == starts.end(),
            "no such cells");
    input.axes[axis] = {first, step, starts};
  }
  return released([&] { return std::make_unique<Scene>(std::move(input)); });
}

// Each array has one entry for all the cells, or one for each.
void measure_cells(Scene& scene, Index first, Index count, const std::vector<Array<float>>& psfs,
                   const std::vector<Array<double>>& centres, const Array<double>& jacobians,
                   const Array<std::complex<float>>& shapes, int threads) {
  require(first >= 0 && count > 0 && first + count <= Index(scene.cells().size()), "no such cells");
  require(psfs.size() == scene.input().bands.size() && centres.size() == psfs.size(),
          "need PSFs and their centres for each band");
  Index given = 1;
  const auto entry = [&](const auto& array, Index size, Index i) {
    require(array.size() == size || array.size() == count * size,
            "need one entry, or one for each");
    if (array.size() > size) given = count;
    return array.data() + i * size % array.size();
  };
  std::vector<Optics> optics;
  for (Index i = 0; i < given; ++i) {
    Optics& own = optics.emplace_back();
    for (std::size_t band = 0; band < psfs.size(); ++band) {
      const Array<float>& images = psfs[band];
      require(images.ndim() == 4 && images.size() && (images.shape(1) == 1 || images.shape(1) == 3),
              "need a PSF, alone or with two slopes");
      const double* centre = entry(centres[band], 2, i);
      own.psfs.push_back({{entry(images, images.size() / images.shape(0), i), PixelType::kFloat,
                           images.shape(1), int(images.shape(2)), int(images.shape(3))},
                          {centre[0], centre[1]}});
    }
    std::copy_n(entry(jacobians, 4, i), 4, own.jacobian);
    own.shape = *entry(shapes, 1, i);
  }
  released([&] { scene.measure(first, count, optics, threads); });
}

py::dict peaks_of(const Scene& scene, int copy) {
  const SceneInput& input = scene.input();
  require(0 <= copy && copy < input.shape.copies(), "no such copy");
  std::vector<int> rows;
  const std::vector<Peak> peaks = released([&] { return scene.peaks(copy, rows); });
  py::dict columns;
  const auto add = [&](const char* name, auto value) { columns[name] = column_of(peaks, value); };
  add("x", [](const Peak& p) { return p.x; });
  add("y", [](const Peak& p) { return p.y; });
  add("flux", [](const Peak& p) { return p.flux; });
  add("snr", [](const Peak& p) { return p.snr; });
  add("t", [](const Peak& p) { return p.t; });
  add("e1", [](const Peak& p) { return p.outputs[kE1]; });
  add("e2", [](const Peak& p) { return p.outputs[kE2]; });
  add("R", [](const Peak& p) { return p.outputs[kSignalResponse] + p.outputs[kNoiseResponse]; });
  add("R_noise", [](const Peak& p) { return p.outputs[kNoiseResponse]; });
  add("weightless", [](const Peak& p) { return p.weightless; });
  const Index bands = input.flux_width > 0 ? input.bands.size() : 0;
  const auto add_bands = [&](const char* name, auto value) {
    Array<float> column({Index(peaks.size()), bands});
    float* to = column.mutable_data();
    for (const Peak& peak : peaks) to = std::transform(peak.bands, peak.bands + bands, to, value);
    columns[name] = column;
  };
  add_bands("band_flux", [](const BandValue& b) { return b.flux; });
  add_bands("band_error", [](const BandValue& b) { return b.error; });
  add_bands("band_y", [](const BandValue& b) { return b.centre[0]; });
  add_bands("band_x", [](const BandValue& b) { return b.centre[1]; });
  if (input.keep_parts) columns["row_of_point"] = Array<int>(Index(rows.size()), rows.data());
  return columns;
}

double added_share(const Scene& scene) {
  double total = 0;
  for (const Scene::Measured& cell : scene.cells()) total += cell.added_share;
  return total / double(scene.cells().size());
}

// The points that a scene kept: their parts (part, point), weights, cells and numbers among all
// points; and each cell's noise terms.
py::dict live_points(const Scene& scene) {
  const Index cells = scene.cells().size();
  Index count = 0, done = 0, before = 0;
  for (const Scene::Measured& cell : scene.cells()) count += cell.live.size();
  Array<float> parts({Index(kParts), count}), weights(count);
  Array<float> noise({cells, Index(3), Index(kVariables), Index(kVariables)});
  Array<Index> owners(count), numbers(count);
  for (Index owner = 0; owner < cells; ++owner) {
    const Scene::Measured& cell = scene.cells()[owner];
    const Index own = cell.live.size(), stride = cell.parts.size() / kParts;
    std::memcpy(noise.mutable_data(owner), &cell.noise, sizeof cell.noise);
    for (int part = 0; part < kParts && own; ++part) {
      std::copy_n(&cell.parts[part * stride], own, parts.mutable_data(part, done));
    }
    std::copy(cell.weights.begin(), cell.weights.end(), weights.mutable_data() + done);
    for (int i : cell.live) {
      owners.mutable_at(done) = owner, numbers.mutable_at(done++) = before + i;
    }
    before += scene.points(0)[owner].points.size();
  }
  return py::dict(py::arg("parts") = parts, py::arg("weights") = weights, py::arg("cell") = owners,
                  py::arg("number") = numbers, py::arg("noise") = noise);
}

// Returns sums (group, function, output), where group i has points [starts[i], starts[i + 1]).
Array<double> basis_sums(const SceneBasis& basis, const Array<float>& parts,
                         const Array<float>& weights, const std::vector<Index>& starts,
                         const Array<float>& noise, int threads) {
  const Index groups = Index(starts.size()) - 1, stride = weights.size();
  require(groups >= 0 && parts.size() == kParts * stride && noise.size() == groups * kNoiseFloats &&
              std::is_sorted(starts.begin(), starts.end()) && starts[0] >= 0 &&
              starts.back() + kScenePadding <= stride,
          "need padded parts and weights, and noise terms for each group");
  auto sums = zeros<double>({groups, basis.size(), kOutputs});
  released([&, out = sums.mutable_data()] {
    run_parallel(groups, 1, threads, [&](WorkQueue& queue) {
      for (Index i, end; queue.take(i, end);) {
        NoiseTerms terms;
        std::memcpy(&terms, noise.data() + i * kNoiseFloats, sizeof terms);
        kernels().scene.basis_sums(basis, terms,
                                   {parts.data() + starts[i], stride, int(starts[end] - starts[i])},
                                   weights.data() + starts[i], out + i * basis.size() * kOutputs);
      }
    });
  });
  return sums;
}

}  // namespace

void bind_scene(py::module_& module) {
  module.attr("SCENE_PADDING") = kScenePadding;
  module.attr("SCENE_VARIABLES") =
      py::dict(py::arg("F") = int(kF), py::arg("T") = int(kT), py::arg("D1") = int(kD1),
               py::arg("D2") = int(kD2), py::arg("S1") = int(kS1), py::arg("S2") = int(kS2));
  py::class_<SceneBasis>(module, "SceneBasis").def(py::init(&make_basis)).def("sums", basis_sums);
  py::class_<SceneBand>(module, "SceneBand")
      .def(py::init(&make_band), py::arg("frame"), py::arg("level"), py::arg("noise"),
           py::arg("covariance").noconvert(), py::arg("unit"), py::arg("share"), py::arg("key"),
           py::keep_alive<1, 2>(), py::keep_alive<1, 3>(), py::keep_alive<1, 4>(),
           py::keep_alive<1, 5>());
  py::class_<Scene>(module, "Scene")
      .def(py::init(&make_scene), py::arg("bands"), py::arg("noise"), py::arg("weight"),
           py::arg("n"), py::arg("step"), py::arg("beta"), py::arg("most_anisotropy"),
           py::arg("shear_step"), py::arg("axes"), py::arg("basis"), py::arg("coefficients"),
           py::arg("flux_width"), py::arg("least_snr"), py::arg("keep_parts"), py::arg("shot"),
           py::keep_alive<1, 2>(), py::keep_alive<1, 3>(), py::keep_alive<1, 4>())
      .def("measure", measure_cells)
      .def("peaks", peaks_of, py::arg("copy") = 0)
      .def("live_points", live_points)
      .def("added_share", added_share);
}

}  // namespace pdfsym::bindings
