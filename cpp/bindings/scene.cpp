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

std::unique_ptr<Scene> make_scene(const HeldFrame& frame, const Mesh& level, const Mesh& noise,
                                  const Mesh& weight,
                                  const py::array_t<float, py::array::c_style>& covariance,
                                  double unit, int n, int step, double beta, double most_anisotropy,
                                  const std::array<Axis, 2>& axes, const SceneBasis& basis,
                                  const Array<float>& coefficients, std::uint64_t key,
                                  bool keep_parts, const Array<float>& shot) {
  require(covariance.ndim() == 2 && coefficients.size() == basis.size(),
          "need a 2-D covariance, and a coefficient for each function");
  require(n > 0 && n % kScenePadding == 0 && step > 0 && beta > 0, "no such cells");
  const Stamps lags{covariance.data(), PixelType::kFloat, 1, int(covariance.shape(0)),
                    int(covariance.shape(1))};
  SceneInput input{frame.view(), &level,    &noise,
                   &weight,      unit,      {n, step, beta, lags, most_anisotropy},
                   {},           basis,     to_vector(coefficients),
                   key,          keep_parts};
  require(shot.size() == 0 || shot.size() == 2 * kVariables * kVariables * kParts,
          "need the Poisson terms of each part, or none");
  input.shot = to_vector(shot);
  for (int axis : {0, 1}) {
    const auto& [first, starts] = axes[axis];
    const auto unfit = [n](int begin, int end) { return end <= begin || end - begin > n; };
    require(starts.size() > 1 && starts[0] == 0 &&
                std::adjacent_find(starts.begin(), starts.end(), unfit) == starts.end(),
            "no such cells");
    input.axes[axis] = {first, starts};
  }
  return released([&] { return std::make_unique<Scene>(std::move(input)); });
}

void measure_cells(Scene& scene, Index first, Index count, const Array<float>& psfs,
                   const Array<double>& centres, const Array<double>& jacobians,
                   const Array<std::complex<float>>& shapes, int threads) {
  require(first >= 0 && count > 0 && first + count <= Index(scene.cells().size()), "no such cells");
  const Index given = psfs.shape(0);
  require(psfs.ndim() == 4 && (given == 1 || given == count) &&
              (psfs.shape(1) == 1 || psfs.shape(1) == 3) && centres.size() == 2 * given &&
              jacobians.size() == 4 * given && shapes.size() == given,
          "need a PSF, its centre, its shape and a Jacobian, once or for each cell");
  std::vector<Optics> optics(given);
  for (Index i = 0; i < given; ++i) {
    optics[i].psf = {psfs.data(i), PixelType::kFloat, psfs.shape(1), int(psfs.shape(2)),
                     int(psfs.shape(3))};
    std::copy_n(centres.data() + 2 * i, 2, optics[i].centre);
    std::copy_n(jacobians.data() + 4 * i, 4, optics[i].jacobian);
    optics[i].shape = shapes.data()[i];
  }
  released([&] { scene.measure(first, count, optics, threads); });
}

py::dict peaks_of(const Scene& scene) {
  std::vector<int> rows;
  const std::vector<Peak> peaks = released([&] { return scene.peaks(rows); });
  py::dict columns;
  const auto add = [&](const char* name, auto value) {
    Array<decltype(value(peaks[0]))> column(Index(peaks.size()));
    std::transform(peaks.begin(), peaks.end(), column.mutable_data(), value);
    columns[name] = column;
  };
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
  columns["row_of_point"] = Array<int>(Index(rows.size()), rows.data());
  return columns;
}

bool adds_noise(const Scene& scene) {
  return std::any_of(scene.cells().begin(), scene.cells().end(),
                     [](const Scene::Measured& cell) { return cell.added_noise; });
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
    for (int i : cell.live) {
      weights.mutable_at(done) = cell.points[i].weight;
      owners.mutable_at(done) = owner, numbers.mutable_at(done++) = before + i;
    }
    before += cell.points.size();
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
  py::class_<Scene>(module, "Scene")
      .def(py::init(&make_scene), py::arg("frame"), py::arg("level"), py::arg("noise"),
           py::arg("weight"), py::arg("covariance").noconvert(), py::arg("unit"), py::arg("n"),
           py::arg("step"), py::arg("beta"), py::arg("most_anisotropy"), py::arg("axes"),
           py::arg("basis"), py::arg("coefficients"), py::arg("key"), py::arg("keep_parts"),
           py::arg("shot"), py::keep_alive<1, 2>(), py::keep_alive<1, 3>(), py::keep_alive<1, 4>(),
           py::keep_alive<1, 5>(), py::keep_alive<1, 6>())
      .def("measure", measure_cells)
      .def("peaks", peaks_of)
      .def("live_points", live_points)
      .def("adds_noise", adds_noise);
}

}  // namespace pdfsym::bindings
