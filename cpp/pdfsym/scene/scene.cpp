#include "pdfsym/scene/scene.hpp"

#include <cmath>
#include <utility>

#include "pdfsym/denormals.hpp"
#include "pdfsym/isa.hpp"
#include "pdfsym/parallel.hpp"

namespace pdfsym {

struct Scene::Workspace {
  explicit Workspace(const SceneInput& input)
      : flux_width2(std::max(input.flux_width * input.flux_width, 1.f)),
        cell(input.shape, input.bands, flux_width2),
        levels(input.shape.n * input.shape.n),
        weights(levels.size()),
        above(input.shape.n + kScenePadding),
        slopes(input.shape.n),
        responses(slopes.places()) {
    for (std::vector<int>* own : {&offsets, &places, &live}) own->resize(levels.size());
    scales.resize(levels.size()), point_weights.resize(levels.size());
    points.resize(levels.size());
  }

  PartRows rows(Buffer<float>& to, int parts_each) {
    to.resize(std::max<std::size_t>(to.size(), parts_each * stride()));
    return {offsets.data(), scales.data(), count, to.data(), stride()};
  }
  int stride() const { return odd_lines<float>(count); }

  void set_optics(const Optics& given) { cell.set_optics(*(optics = &given)); }

  const float flux_width2;
  Cell cell;
  const Optics* optics = nullptr;
  // Of the cell, as (y, x): its first point in the grid, its number of points, and its middle.
  int start[2], owned[2];
  double centre[2];
  // At each point that it owns: the noise, and the weight before bad pixels lower it.
  Buffer<float> levels, weights;
  std::vector<int> above;
  // Of the points that are being worked on: their number, where each is in the cell's images, its
  // place in `slopes`, and which of all the points it is.
  int count = 0;
  std::vector<int> offsets, places, live;
  Buffer<float> scales, point_weights, variables, parts, outputs;
  Index variables_stride = 0;
  CellSlopes slopes;
  Buffer<float> responses;  // the unsheared R at each place of `slopes`
  std::vector<ScenePoint> points;
};

Scene::Scene(SceneInput input)
    : input_(std::move(input)),
      cells_(Index(input_.axes[0].cells()) * input_.axes[1].cells()),
      copies_(input_.shape.copies(), std::vector<CellPoints>(cells_.size())) {
  for (const SceneBand& band : input_.bands) {
    Clearance own = find_clearance(band.frame, input_.axes, input_.shape.beta);
    if (band.share != 0) {
      if (clearance_.empty()) clearance_ = own;
      std::transform(own.begin(), own.end(), clearance_.begin(), clearance_.begin(),
                     [](std::uint8_t a, std::uint8_t b) { return std::min(a, b); });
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
  for (const auto& [mesh, to] :
       {std::pair{input_.noise, &work.levels}, {input_.weight, &work.weights}}) {
    MeshRows rows(*mesh, axes[1].position(work.start[1]), step, work.owned[1]);
    for (int i = 0; i < work.owned[0]; ++i) {
      rows.write(axes[0].position(work.start[0] + i), &(*to)[i * input_.shape.n]);
    }
  }
  work.cell.read(corner, first, index);

  Measured& measured = cells_[index] = {};
  const NoiseMoments moments = work.cell.noise_at(work.centre[0], work.centre[1]);
  const float spin_variance = float(moments(2, 2).real() / (2 * moments.variance()));
  measured.noise = noise_terms(moments);
  measured.added_share = work.cell.added_share();
  // The noise of copies is isotropic, and e must be the same function in all of them.
  for (auto& row : measured.noise.e) {
    if (input_.shape.copies() > 1) std::fill_n(row, kVariables, 0.f);
  }
  std::fill(work.responses.begin(), work.responses.end(), 0.f);
  for (int copy = 0; copy < input_.shape.copies(); ++copy) {
    CellPoints& found = copies_[copy][index] = {};
    work.cell.choose_copy(copy, input_.flux_width > 0, work.owned[1]);
    find_points(work, found);
    if (found.points.empty()) continue;
    const ShotTerms shot = shot_terms(copy, work);
    find_summits(shot, spin_variance, work, found);
    keep_live_points(work);
    found.values.resize(found.points.size() * kOutputs);
    if (work.count) sum_psi(copy, measured.noise, shot, work, found);
    if (input_.shape.copies() > 1) share_response(copy, work, found);
    if (input_.flux_width > 0) take_fluxes(work, found);
    if (!input_.keep_parts || copy || !work.count) continue;
    measured.live.assign(work.live.begin(), work.live.begin() + work.count);
    measured.parts.assign(work.parts.begin(), work.parts.begin() + kParts * work.stride());
    for (int i : measured.live) measured.weights.push_back(work.point_weights[i]);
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
  const CellImages& images = cell.images();
  const int n = input_.shape.n, strip_stride = images.at(0, images.lanes());
  const auto points_over = kernels().scene.points_over;
  int count = 0;
  for (int i = 0; i < owned[0]; ++i) {
    const double y = axes[0].position(start[0] + i);
    if (y < -0.5 || y > frame.ny - 0.5) continue;
    const float *levels = &work.levels[i * n], *weights = &work.weights[i * n];
    const int over = points_over(images.data() + images.at(i, 0), strip_stride, levels,
                                 input_.basis.threshold * sigma, begin, end, work.above.data());
    const std::uint8_t* clearance = &clearance_[Index(start[0] + i) * axes[1].points() + start[1]];
    const Index first = bordered_place(axes, start[0] + i, start[1]);
    for (int k = 0; k < over; ++k, ++count) {
      const int j = work.above[k], offset = images.at(i, j);
      const float ramp = clearance[j] * (1.f / 255);
      const float weight = ramp * ramp * (3 - 2 * ramp) * weights[j] * area;
      work.points[count] = {std::uint32_t(first + j) & 0x7fffffff, weight > 0,
                            images.data()[offset]};
      work.point_weights[count] = weight;
      work.offsets[count] = offset, work.places[count] = work.slopes.place(i, j);
      work.scales[count] = 1 / (sigma * levels[j]);
      if (const int ring = std::min({i, j, owned[0] - 1 - i, owned[1] - 1 - j}); ring < 2) {
        found.near_rim.emplace_back(count, ring == 0);
      }
    }
  }
  work.count = count, work.variables_stride = work.stride();
  found.points.assign(work.points.begin(), work.points.begin() + count);
  if (count) cell.parts().write_variables(work.rows(work.variables, kVariables));
}

ShotTerms Scene::shot_terms(int copy, const Workspace& work) const {
  if (input_.shot.empty()) return {};
  // Where fewer exposures raise the sky's variance, they raise the sources' as much.
  const double level = input_.noise->at(work.centre[0], work.centre[1]);
  const auto shape = work.optics->shape + std::complex<float>(input_.shape.shear_of(copy));
  return {reinterpret_cast<decltype(ShotTerms::by_part)>(input_.shot.data()),
          float(level / std::sqrt(work.cell.variance())),
          {shape.real(), shape.imag()}};
}

void Scene::find_summits(const ShotTerms& shot, float spin_variance, Workspace& work,
                         CellPoints& found) const {
  work.slopes.find_ways(work.places.data(), work.owned[0], found);
  int count = 0;
  for (int i = 0; i < work.count; ++i) work.live[count] = i, count += found.ways[i].to == i;
  found.summits.resize(count);
  for (int k = 0; k < count; ++k) {
    const LogShape at(&work.variables[work.live[k]], work.stride());
    found.summits[k] = climb(work.live[k], at, input_.shape, work.cell.axes());
    if (shot.by_part) found.summits[k].t += untying_change(at, shot, spin_variance);
  }
}

void Scene::take_fluxes(Workspace& work, CellPoints& found) const {
  const SceneAxis(&axes)[2] = input_.axes;
  const int bands = int(input_.bands.size());
  const CellImages& images = work.cell.images();
  const double area = 2 * kPi * input_.shape.beta * input_.shape.beta * work.flux_width2;
  std::vector<Stencil> stencils;
  std::vector<std::array<int, 3>> places;
  for (int k = 0; k < int(found.summits.size()); ++k) {
    const Summit& summit = found.summits[k];
    if (summit.F < input_.least_snr) continue;
    const auto [i, j] = work.slopes.point_at(work.places[summit.point]);
    stencils.emplace_back(summit, i, j, images, input_.shape, work.flux_width2);
    places.push_back({work.start[0] + i, work.start[1] + j, k});
  }
  constexpr float none = std::numeric_limits<float>::quiet_NaN();
  found.bands.assign(found.summits.size() * bands, {none, none, {none, none}});
  for (int b = 0; b < bands && !stencils.empty(); ++b) {
    if (b % 2 == 0) work.cell.make_fluxes(b);
    const float* image = images.data() + b % 2 * images.lanes();
    const SceneBand& band = input_.bands[b];
    const double error = area * std::sqrt(work.cell.bands()[b].flux_variance());
    for (std::size_t k = 0; k < stencils.size(); ++k) {
      const auto [y, x, summit] = places[k];
      if (!of_each_band_[b][Index(y) * axes[1].points() + x]) continue;
      BandValue& value = found.bands[summit * bands + b];
      value = stencils[k].read(image, float(area));
      value.error = float(error * band.noise->at(axes[0].position(y), axes[1].position(x)));
    }
  }
}

// Leaves in the workspace only the points at which ψ counts.
void Scene::keep_live_points(Workspace& work) const {
  const ScenePoints all{work.variables.data(), work.stride(), work.count};
  work.count = kernels().scene.enveloped_points(all, work.point_weights.data(), work.live.data());
  for (int i = 0; i < work.count; ++i) {
    work.offsets[i] = work.offsets[work.live[i]], work.scales[i] = work.scales[work.live[i]];
  }
}

// Gives each of those points its share of e, and in the unsheared copy its share of R.
void Scene::sum_psi(int copy, const NoiseTerms& noise, const ShotTerms& shot, Workspace& work,
                    CellPoints& found) const {
  const int count = work.count, stride = work.stride();
  const bool needs_all = !copy || shot.by_part;
  const PartRows rows = work.rows(work.parts, kParts);
  work.rows(work.outputs, kOutputs);
  for (int part = 0; part < kParts; ++part) {
    float* to = rows.parts + part * stride;
    std::fill(to + count, to + stride, 0.f);
    if (part >= kVariables) continue;
    const float* all = &work.variables[part * work.variables_stride];
    for (int i = 0; i < count; ++i) to[i] = all[work.live[i]];
  }
  if (needs_all) work.cell.parts().write_others(rows);
  const ScenePoints points{rows.parts, stride, count, shot};
  const SceneKernels& run = kernels().scene;
  if (needs_all) {
    run.shapes(input_.basis, input_.coefficients.data(), noise, points, work.outputs.data());
  } else {
    run.psi(input_.basis, input_.coefficients.data(), points, work.outputs.data());
  }
  for (int i = 0; i < count; ++i) {
    float* to = &found.values[work.live[i] * kOutputs];
    for (int k = 0; k < (copy ? kSignalResponse : kOutputs); ++k) {
      to[k] = work.point_weights[work.live[i]] * work.outputs[k * stride + i];
    }
  }
}

// All copies have one grid, so a sheared one takes the unsheared R at each of its points. Then
// Σe / ΣR is the shear in any copy, and over all five.
void Scene::share_response(int copy, Workspace& work, CellPoints& found) const {
  for (std::size_t i = 0; i < found.points.size(); ++i) {
    float* values = &found.values[i * kOutputs];
    float& response = work.responses[work.places[i]];
    if (copy) {
      values[kSignalResponse] = response;
    } else {
      response = values[kSignalResponse] + values[kNoiseResponse];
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
