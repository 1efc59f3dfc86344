#include "pdfsym/scene/scene.hpp"

#include <cmath>
#include <limits>
#include <utility>

#include "pdfsym/denormals.hpp"
#include "pdfsym/isa.hpp"
#include "pdfsym/parallel.hpp"

namespace pdfsym {
namespace {

// Where the real part of each derivative goes among the parts. Its imaginary part follows.
constexpr Part kRealPart[kTwoFields] = {kF,       kD1,      kS1,      kF21Real,
                                        kF30Real, kF31Real, kF40Real, kF22Real};

}  // namespace

struct Scene::Workspace {
  explicit Workspace(const SceneInput& input)
      : flux_width2(std::max(input.flux_width * input.flux_width, 1.f)),
        cell(input.shape, input.bands, flux_width2),
        levels(input.shape.n * input.shape.n),
        weights(levels.size()),
        above(input.shape.n) {}

  // Writes a derivative's parts at those points, in units of the noise.
  void gather(Derivative which, const float* image, float* to, int stride) const {
    const int count = int(offsets.size());
    float* real = to + kRealPart[which] * stride;
    for (int i = 0; i < count; ++i) real[i] = image[offsets[i]] * scales[i];
    if (which == kF22) return;
    for (int i = 0; i < count; ++i) real[stride + i] = -image[offsets[i] + 1] * scales[i];
  }

  void set_optics(const Optics& given) { cell.set_optics(*(optics = &given)); }

  const float flux_width2;
  Cell cell;
  const Optics* optics = nullptr;
  // Of the cell, as (y, x): its first point in the grid, its number of points, and its middle.
  int start[2], owned[2];
  double centre[2];
  // At each point that it owns: the noise, and the weight before bad pixels lower it.
  Buffer<float> levels, weights;
  // Of the points that are being worked on: where each is in the cell's transform, and its number.
  std::vector<int> above, offsets, live;
  Buffer<float> scales, point_weights, variables, parts, outputs;
  // The f of the points without weight, and then of those with it, on the grid of a cell's points.
  Buffer<float> heights;
  std::vector<ScenePoint> points;
  std::vector<Summit> summits;
};

Scene::Scene(SceneInput input)
    : input_(std::move(input)),
      cells_(Index(input_.axes[0].cells()) * input_.axes[1].cells()),
      copies_(input_.shape.copies(), std::vector<CellPoints>(cells_.size())) {
  for (const SceneBand& band : input_.bands) {
    Clearance own = find_clearance(band.frame, input_.axes, input_.shape.beta);
    if (band.share != 0) {
      clearance_.resize(own.size(), 255);
      for (std::size_t i = 0; i < own.size(); ++i) clearance_[i] = std::min(clearance_[i], own[i]);
    }
    if (input_.flux_width > 0) of_each_band_.push_back(std::move(own));
  }
}

void Scene::measure_cell(Index index, Workspace& work) {
  const Frame& frame = input_.bands[0].frame;
  const SceneAxis(&axes)[2] = input_.axes;
  const int sizes[] = {frame.ny, frame.nx}, step = input_.shape.step;
  const Index place[] = {index / axes[1].cells(), index % axes[1].cells()};
  int corner[2];
  double first[2];
  for (int axis : {0, 1}) {
    const int start = work.start[axis] = axes[axis].starts[place[axis]];
    work.owned[axis] = axes[axis].starts[place[axis] + 1] - start;
    const double centre = axes[axis].position(start) + (work.owned[axis] - 1) * step / 2.0;
    // A tie goes towards the frame's middle, so that a flipped frame has the same cells.
    const double inward = centre < (sizes[axis] - 1) / 2.0 ? 0.01 : -0.01;
    corner[axis] = int(std::lround(centre - (input_.shape.side() - 1) / 2.0 + inward));
    first[axis] = axes[axis].position(start) - corner[axis];
    work.centre[axis] = centre;
  }
  for (int i = 0; i < work.owned[0]; ++i) {
    const double y = axes[0].position(work.start[0] + i), x = axes[1].position(work.start[1]);
    input_.noise->row(y, x, step, work.owned[1], &work.levels[i * work.owned[1]]);
    input_.weight->row(y, x, step, work.owned[1], &work.weights[i * work.owned[1]]);
  }
  work.cell.read(corner, first, index);

  Measured& measured = cells_[index] = {};
  measured.noise = noise_terms(work.cell.noise_at(work.centre[0], work.centre[1]));
  measured.added_share = work.cell.added_share();
  // The noise of copies is round, and e must be the same function in all of them.
  for (auto& row : measured.noise.e) {
    if (input_.shape.copies() > 1) std::fill_n(row, kVariables, 0.f);
  }
  for (int copy = 0; copy < input_.shape.copies(); ++copy) {
    CellPoints& found = copies_[copy][index] = {};
    work.cell.choose_copy(copy, input_.flux_width > 0);
    find_points(work, found);
    if (found.points.empty()) continue;
    find_summits(work, found);
    if (input_.flux_width > 0) take_fluxes(work, found);
    keep_live_points(work);
    if (work.live.empty()) continue;
    sum_psi(copy, measured.noise, work, found);
    if (!input_.keep_parts || copy) continue;
    measured.live = work.live, measured.parts = work.parts;
    for (int i : work.live) measured.weights.push_back(work.point_weights[i]);
  }
}

// Lists the points over the threshold, and gathers their six variables.
void Scene::find_points(Workspace& work, CellPoints& found) const {
  const Frame& frame = input_.bands[0].frame;
  const SceneAxis(&axes)[2] = input_.axes;
  Cell& cell = work.cell;
  const int step = input_.shape.step, (&start)[2] = work.start, (&owned)[2] = work.owned;
  const float sigma = float(std::sqrt(cell.variance()));
  const float area = float(step * step / (input_.shape.beta * input_.shape.beta));
  const double x = axes[1].position(start[1]);
  const int begin = std::max(int(std::ceil((-0.5 - x) / step)), 0);
  const int end = std::min(int(std::floor((frame.nx - 0.5 - x) / step)) + 1, owned[1]);
  const float* image = cell.derivative(kF00And11);
  work.offsets.clear(), work.scales.clear(), work.point_weights.clear(), work.points.clear();
  for (int i = 0; i < owned[0]; ++i) {
    const double y = axes[0].position(start[0] + i);
    if (y < -0.5 || y > frame.ny - 0.5) continue;
    const float *f = image + i * cell.stride(), *levels = &work.levels[i * owned[1]];
    int count = 0;
    for (int j = begin; j < end; ++j) {
      work.above[count] = j;
      count += f[2 * j] > input_.basis.threshold * sigma * levels[j];
    }
    const std::uint8_t* clearance = &clearance_[Index(start[0] + i) * axes[1].points() + start[1]];
    const Index first = bordered_place(axes, start[0] + i, start[1]);
    for (int k = 0; k < count; ++k) {
      const int j = work.above[k];
      const float ramp = clearance[j] * (1.f / 255);
      const float weight = ramp * ramp * (3 - 2 * ramp) * work.weights[i * owned[1] + j] * area;
      work.points.push_back({std::uint32_t(first + j) & 0x7fffffff, weight > 0, f[2 * j]});
      work.point_weights.push_back(weight);
      work.offsets.push_back(i * cell.stride() + 2 * j);
      work.scales.push_back(1 / (sigma * levels[j]));
    }
  }
  found.points = work.points;
  const int count = int(found.points.size());
  work.variables.resize(kVariables * count);
  for (int which = 0; which <= kF20 && count; ++which) {
    if (which) image = cell.derivative(Derivative(which));
    work.gather(Derivative(which), image, work.variables.data(), count);
  }
}

void Scene::find_summits(Workspace& work, CellPoints& found) const {
  // Each offset is that of two numbers, so the heights of both kinds of point fit side by side.
  const int stride = work.cell.stride(), count = int(found.points.size());
  work.heights.assign((work.owned[0] + 3) * stride, std::numeric_limits<float>::lowest());
  const auto height = [&](int i) {
    return &work.heights[stride + 2 + work.offsets[i] + found.points[i].has_weight];
  };
  for (int i = 0; i < count; ++i) *height(i) = found.points[i].f;
  work.summits.clear();
  for (int i = 0; i < count; ++i) {
    const float* own = height(i);
    const auto in_row = [&](int at) { return std::max({own[at - 2], own[at], own[at + 2]}); };
    if (std::max({in_row(-stride), in_row(0), in_row(stride)}) > *own) continue;
    const LogShape at(&work.variables[i], count);
    work.summits.push_back(climb(i, at, input_.shape, work.cell.axes()));
  }
  found.summits = work.summits;
}

void Scene::take_fluxes(Workspace& work, CellPoints& found) const {
  const SceneAxis(&axes)[2] = input_.axes;
  const int bands = int(input_.bands.size()), stride = work.cell.stride();
  const double area = 2 * kPi * input_.shape.beta * input_.shape.beta * work.flux_width2;
  std::vector<Stencil> stencils;
  std::vector<std::array<int, 3>> places;
  for (int k = 0; k < int(found.summits.size()); ++k) {
    const Summit& summit = found.summits[k];
    if (summit.F < input_.least_snr) continue;
    const int i = work.offsets[summit.point] / stride, j = work.offsets[summit.point] % stride / 2;
    stencils.emplace_back(summit, i, j, stride, input_.shape, work.flux_width2);
    places.push_back({work.start[0] + i, work.start[1] + j, k});
  }
  constexpr float none = std::numeric_limits<float>::quiet_NaN();
  found.bands.assign(found.summits.size() * bands, {none, none, {none, none}});
  const float* image = nullptr;
  for (int b = 0; b < bands && !stencils.empty(); ++b) {
    image = b % 2 ? image + 1 : work.cell.fluxes(b);
    const SceneBand& band = input_.bands[b];
    const double error = area * std::sqrt(work.cell.bands()[b].flux_variance());
    for (std::size_t k = 0; k < stencils.size(); ++k) {
      const auto [y, x, summit] = places[k];
      if (!of_each_band_[b][Index(y) * axes[1].points() + x]) continue;
      BandValue& value = found.bands[summit * bands + b];
      value = stencils[k].read(image, float(b % 2 ? -area : area));
      value.error = float(error * band.noise->at(axes[0].position(y), axes[1].position(x)));
    }
  }
}

// Leaves in the workspace only the points at which ψ counts.
void Scene::keep_live_points(Workspace& work) const {
  const int count = int(work.offsets.size());
  const bool everywhere = input_.basis.curvature == 0;
  work.live.resize(count);
  int kept = 0;
  for (int i = 0; i < count; ++i) {
    const bool enveloped = LogShape(&work.variables[i], count).is_enveloped();
    work.live[kept] = i, work.offsets[kept] = work.offsets[i], work.scales[kept] = work.scales[i];
    kept += (work.point_weights[i] > 0) & (enveloped | everywhere);
  }
  work.live.resize(kept), work.offsets.resize(kept), work.scales.resize(kept);
}

// Gives each of those points its share of e, and in the unsheared copy its share of R.
void Scene::sum_psi(int copy, const NoiseTerms& noise, Workspace& work, CellPoints& found) const {
  const int count = int(work.live.size()), stride = round_up(count, kScenePadding);
  const bool needs_all = !copy || !input_.shot.empty();
  work.parts.assign((needs_all ? kParts : kVariables) * stride, 0.f);
  work.outputs.resize(kOutputs * stride);
  for (int part = 0; part < kVariables; ++part) {
    const float* all = &work.variables[part * found.points.size()];
    for (int i = 0; i < count; ++i) work.parts[part * stride + i] = all[work.live[i]];
  }
  for (int which = kF21; needs_all && which <= kF22; ++which) {
    work.gather(Derivative(which), work.cell.derivative(Derivative(which)), work.parts.data(),
                stride);
  }
  ScenePoints points{work.parts.data(), stride, count};
  if (!input_.shot.empty()) {
    // Where fewer exposures raise the sky's variance, they raise the sources' as much.
    const double level = input_.noise->at(work.centre[0], work.centre[1]);
    const auto shape = work.optics->shape + std::complex<float>(input_.shape.shear_of(copy));
    points.shot = {reinterpret_cast<decltype(points.shot.by_part)>(input_.shot.data()),
                   float(level / std::sqrt(work.cell.variance())),
                   {shape.real(), shape.imag()}};
  }
  const SceneKernels& run = kernels().scene;
  if (needs_all) {
    run.shapes(input_.basis, input_.coefficients.data(), noise, points, work.outputs.data());
  } else {
    run.psi(input_.basis, input_.coefficients.data(), points, work.outputs.data());
  }
  found.outputs = copy ? kSignalResponse : kOutputs;
  found.values.resize(found.points.size() * found.outputs);
  for (int i = 0; i < count; ++i) {
    float* to = &found.values[work.live[i] * found.outputs];
    for (int k = 0; k < found.outputs; ++k) {
      to[k] = work.point_weights[work.live[i]] * work.outputs[k * stride + i];
    }
  }
}

void Scene::measure(Index first, Index count, const std::vector<Optics>& optics, int threads) {
  run_parallel(count, 1, threads, [&](WorkQueue& queue) {
    const FlushDenormals flush;
    Workspace work(input_);
    if (optics.size() == 1) work.set_optics(optics[0]);
    for (Index i, end; queue.take(i, end);) {
      if (optics.size() > 1) work.set_optics(optics[i]);
      measure_cell(first + i, work);
    }
  });
}

}  // namespace pdfsym
