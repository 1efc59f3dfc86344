#include "pdfsym/scene/scene.hpp"

#include <cmath>
#include <cstring>
#include <limits>
#include <utility>

#include "pdfsym/denormals.hpp"
#include "pdfsym/isa.hpp"
#include "pdfsym/parallel.hpp"

namespace pdfsym {
namespace {

// A point's weight is 0 within this many β of a bad pixel or an edge, and rises over this many
// more.
constexpr double kLostBetas = 3.5, kRampBetas = 2;
// A bad pixel takes the mean of the good ones this near, so that it rings less.
constexpr int kRepairReach = 2;
// In units of the noise. Float transforms of anything brighter would bury the rest of a cell.
constexpr float kBrightest = 1e7f;

// Where the real part of each derivative goes among the parts. Its imaginary part follows.
constexpr Part kRealPart[kDerivatives] = {kF,       kD1,      kS1,      kF21Real,
                                          kF30Real, kF31Real, kF40Real, kF22Real};

float repaired(const Frame& frame, int y, int x, float level) {
  float sum = 0, count = 0;
  for (int i = std::max(y - kRepairReach, 0); i <= std::min(y + kRepairReach, frame.ny - 1); ++i) {
    for (int j = std::max(x - kRepairReach, 0); j <= std::min(x + kRepairReach, frame.nx - 1);
         ++j) {
      if (!frame.bad[frame.at(i, j)]) sum += frame.pixels[frame.at(i, j)] - level, ++count;
    }
  }
  return count ? sum / count : 0;
}

}  // namespace

struct Scene::Workspace {
  explicit Workspace(const CellShape& shape)
      : cell(shape),
        pixels(cell.side() * cell.side()),
        row(cell.side()),
        weights(cell.side()),
        above(shape.n) {}

  // Writes a derivative's parts at those points, in units of the noise.
  void gather(Derivative which, const float* image, float* to, int stride) const {
    const int count = int(offsets.size());
    float* real = to + kRealPart[which] * stride;
    for (int i = 0; i < count; ++i) real[i] = image[offsets[i]] * scales[i];
    if (which == kF22) return;
    for (int i = 0; i < count; ++i) real[stride + i] = -image[offsets[i] + 1] * scales[i];
  }

  void set_optics(const Optics& optics) { cell.set_optics(optics), psf_shape = optics.shape; }

  Cell cell;
  std::complex<float> psf_shape;
  Buffer<float> pixels, row, weights, variables, parts, outputs, scales;
  // Of the points that are being worked on: where each is in the cell's transform, and its number.
  std::vector<int> above, offsets, live;
  std::vector<ScenePoint> found;
};

Scene::Scene(SceneInput input)
    : input_(std::move(input)),
      clearance_(Index(input_.axes[0].points()) * input_.axes[1].points()),
      cells_(Index(input_.axes[0].cells()) * input_.axes[1].cells()) {
  lower_weights();
}

double Scene::position(int axis, int point) const {
  return input_.axes[axis].first + double(point) * input_.shape.step;
}

void Scene::lower_weights() {
  const Frame& frame = input_.frame;
  const double beta = input_.shape.beta, reach = (kLostBetas + kRampBetas) * beta;
  const int down = input_.axes[0].points(), across = input_.axes[1].points();
  const auto clearance = [&](double distance) {
    return std::uint8_t(255 * std::clamp((distance / beta - kLostBetas) / kRampBetas, 0.0, 1.0));
  };
  const auto from_edges = [&](int axis, int point, int size) {
    return clearance(std::min(position(axis, point) + 1, size - position(axis, point)));
  };
  std::vector<std::uint8_t> sideways(across);
  for (int j = 0; j < across; ++j) sideways[j] = from_edges(1, j, frame.nx);
  for (int i = 0; i < down; ++i) {
    const std::uint8_t most = from_edges(0, i, frame.ny);
    for (int j = 0; j < across; ++j)
      clearance_[Index(i) * across + j] = std::min(most, sideways[j]);
  }

  const auto lower = [&](int y, int x, double radius) {
    const auto span = [&](int axis, int pixel) {
      const double at = (pixel - input_.axes[axis].first) / input_.shape.step;
      const double points = radius / input_.shape.step;
      return std::array{std::max(int(std::ceil(at - points)), 0),
                        std::min(int(std::floor(at + points)) + 1, input_.axes[axis].points())};
    };
    const auto rows = span(0, y), columns = span(1, x);
    for (int i = rows[0]; i < rows[1]; ++i) {
      for (int j = columns[0]; j < columns[1]; ++j) {
        std::uint8_t& own = clearance_[Index(i) * across + j];
        const double dy = position(0, i) - y, dx = position(1, j) - x, square = dy * dy + dx * dx;
        if (own && square < reach * reach) own = std::min(own, clearance(std::sqrt(square)));
      }
    }
  };
  for (int y = 0; y < frame.ny; ++y) {
    const std::uint8_t* bad = frame.bad + frame.at(y, 0);
    for (int x = 0; x < frame.nx; ++x) {
      const void* next = std::memchr(bad + x, 1, frame.nx - x);
      if (!next) break;
      x = int(static_cast<const std::uint8_t*>(next) - bad);
      const bool inner = y > 0 && x > 0 && y + 1 < frame.ny && x + 1 < frame.nx && bad[x - 1] &&
                         bad[x + 1] && bad[x - frame.nx] && bad[x + frame.nx];
      lower(y, x, inner ? 0.5 : reach);
    }
  }
}

// Fills a cell's pixels less the sky, with zero beyond the frame.
void Scene::load(const int (&corner)[2], Workspace& work) const {
  const Frame& frame = input_.frame;
  const int side = work.cell.side();
  const int begin = std::max(corner[1], 0), end = std::min(corner[1] + side, frame.nx);
  const float scale = float(1 / input_.unit);
  std::fill(work.pixels.begin(), work.pixels.end(), 0.f);
  for (int y = std::max(corner[0], 0); y < std::min(corner[0] + side, frame.ny); ++y) {
    input_.level->row(y, begin, 1, end - begin, work.row.data());
    const float* __restrict from = frame.pixels + frame.at(y, begin), * __restrict level =
                                                                          work.row.data();
    const std::uint8_t* bad = frame.bad + frame.at(y, begin);
    float* __restrict to = work.pixels.data() + (y - corner[0]) * side + begin - corner[1];
    const int width = end - begin;
    std::uint8_t any_bad = 0;
    for (int x = 0; x < width; ++x) any_bad |= bad[x];
    for (int x = 0; x < width; ++x) to[x] = from[x] - level[x];
    for (int x = 0; any_bad && x < width; ++x) {
      if (bad[x]) to[x] = repaired(frame, y, begin + x, level[x]);
    }
    for (int x = 0; x < width; ++x)
      to[x] = std::max(std::min(to[x] * scale, kBrightest), -kBrightest);
  }
}

void Scene::measure_cell(Index index, Workspace& work) {
  const Frame& frame = input_.frame;
  const SceneAxis(&axes)[2] = input_.axes;
  Cell& cell = work.cell;
  const int sizes[] = {frame.ny, frame.nx};
  const Index place[] = {index / axes[1].cells(), index % axes[1].cells()};
  int start[2], owned[2], corner[2];
  double first[2], centre[2];
  for (int axis : {0, 1}) {
    start[axis] = axes[axis].starts[place[axis]];
    owned[axis] = axes[axis].starts[place[axis] + 1] - start[axis];
    centre[axis] = position(axis, start[axis]) + (owned[axis] - 1) * input_.shape.step / 2.0;
    // A tie goes towards the frame's middle, so that a flipped frame has the same cells.
    const double inward = centre[axis] < (sizes[axis] - 1) / 2.0 ? 0.01 : -0.01;
    corner[axis] = int(std::lround(centre[axis] - (cell.side() - 1) / 2.0 + inward));
    first[axis] = position(axis, start[axis]) - corner[axis];
  }
  load(corner, work);
  const double noise_level = input_.noise->at(centre[0], centre[1]);
  cell.set_pixels(work.pixels.data(), first, noise_level,
                  input_.key + 0x9e3779b97f4a7c15u * std::uint64_t(index));
  Measured& found = cells_[index] = {};
  found.noise = noise_terms(cell.noise());
  found.added_noise = cell.adds_noise();
  find_points(start, owned, work, found.points);
  if (found.points.empty()) return;
  describe_points(work, found.points);
  if (!work.live.empty()) sum_psi(work, noise_level, found);
}

// Lists the points over the threshold, and gathers their six variables.
void Scene::find_points(const int (&start)[2], const int (&owned)[2], Workspace& work,
                        std::vector<ScenePoint>& points) const {
  const Frame& frame = input_.frame;
  Cell& cell = work.cell;
  const int step = input_.shape.step;
  const float sigma = float(std::sqrt(cell.noise().variance()));
  const float area = float(step * step / (input_.shape.beta * input_.shape.beta));
  const float* image = cell.derivative(kF00And11);
  work.offsets.clear(), work.scales.clear(), work.found.clear();
  for (int i = 0; i < owned[0]; ++i) {
    const double y = position(0, start[0] + i);
    if (y < -0.5 || y > frame.ny - 0.5) continue;
    const double x = position(1, start[1]);
    input_.noise->row(y, x, step, owned[1], work.row.data());
    input_.weight->row(y, x, step, owned[1], work.weights.data());
    const float* f = image + i * cell.stride();
    const int begin = std::max(int(std::ceil((-0.5 - x) / step)), 0);
    const int end = std::min(int(std::floor((frame.nx - 0.5 - x) / step)) + 1, owned[1]);
    int count = 0;
    for (int j = begin; j < end; ++j) {
      work.above[count] = j;
      count += f[2 * j] > input_.basis.threshold * sigma * work.row[j];
    }
    const std::uint8_t* clearance =
        &clearance_[Index(start[0] + i) * input_.axes[1].points() + start[1]];
    for (int k = 0; k < count; ++k) {
      const int j = work.above[k];
      const float scale = 1 / (sigma * work.row[j]), ramp = clearance[j] * (1.f / 255);
      const float weight = ramp * ramp * (3 - 2 * ramp) * work.weights[j] * area;
      work.found.push_back({start[0] + i, start[1] + j, f[2 * j], weight, {}, {}, 0});
      work.offsets.push_back(i * cell.stride() + 2 * j), work.scales.push_back(scale);
    }
  }
  points = work.found;
  const int count = int(points.size());
  work.variables.resize(kVariables * count);
  for (int which = 0; which <= kF20 && count; ++which) {
    if (which) image = cell.derivative(Derivative(which));
    work.gather(Derivative(which), image, work.variables.data(), count);
  }
}

// Finds where each point would have its peak, and keeps in the workspace those at which ψ counts.
void Scene::describe_points(Workspace& work, std::vector<ScenePoint>& points) const {
  const int count = int(points.size());
  const float beta = float(input_.shape.beta), spacing = float(input_.shape.step) / beta;
  const bool everywhere = input_.basis.curvature == 0;
  work.live.resize(count);
  int kept = 0;
  for (int i = 0; i < count; ++i) {
    ScenePoint& point = points[i];
    const float F = work.variables[kF * count + i], inverse = 1 / F;
    const auto ratio = [&](Part part) { return work.variables[part * count + i] * inverse; };
    const float d1 = ratio(kD1), d2 = ratio(kD2), slope2 = d1 * d1 + d2 * d2;
    const float s1 = ratio(kS1) - (d1 * d1 - d2 * d2), s2 = ratio(kS2) - 2 * d1 * d2;
    point.t = (slope2 - ratio(kT)) / 2;
    const float determinant = point.t * point.t - (s1 * s1 + s2 * s2) / 4;
    const bool enveloped = determinant + kEnvelopeSlack * inverse * inverse > 0;
    work.live[kept] = i, work.offsets[kept] = work.offsets[i], work.scales[kept] = work.scales[i];
    kept += (point.weight > 0) & (enveloped | everywhere);

    // Newton's step for ln F, were the peak round. Only a point within a step of it can be the top.
    point.peak[2] = F;
    if (slope2 > spacing * spacing) continue;
    const float t = std::max({point.t, std::sqrt(slope2) / spacing, 1e-9f});
    const auto offset = work.cell.in_pixels(beta * d1 / t, beta * d2 / t);
    point.peak[0] = float(offset[0]), point.peak[1] = float(offset[1]);
    point.peak[2] = F * (1 + std::min(slope2 / (2 * t), 0.25f));
  }
  work.live.resize(kept), work.offsets.resize(kept), work.scales.resize(kept);
}

// Gives each of those points its share of e and R.
void Scene::sum_psi(Workspace& work, double noise_level, Measured& found) const {
  const int count = int(work.live.size()), stride = round_up(count, kScenePadding);
  work.parts.assign(kParts * stride, 0.f);
  work.outputs.resize(kOutputs * stride);
  for (int part = 0; part < kVariables; ++part) {
    const float* all = &work.variables[part * found.points.size()];
    for (int i = 0; i < count; ++i) work.parts[part * stride + i] = all[work.live[i]];
  }
  for (int which = kF21; which < kDerivatives; ++which) {
    work.gather(Derivative(which), work.cell.derivative(Derivative(which)), work.parts.data(),
                stride);
  }
  ShotTerms shot{};
  if (!input_.shot.empty()) {
    // Where fewer exposures raise the sky's variance, they raise the sources' as much.
    shot = {reinterpret_cast<decltype(shot.by_part)>(input_.shot.data()),
            float(noise_level / std::sqrt(work.cell.noise().variance())),
            {work.psf_shape.real(), work.psf_shape.imag()}};
  }
  kernels().scene.shapes(input_.basis, input_.coefficients.data(), found.noise,
                         {work.parts.data(), stride, count, shot}, work.outputs.data());
  for (int i = 0; i < count; ++i) {
    ScenePoint& point = found.points[work.live[i]];
    for (int k = 0; k < kOutputs; ++k)
      point.outputs[k] = point.weight * work.outputs[k * stride + i];
  }
  if (input_.keep_parts) found.live = work.live, found.parts = work.parts;
}

void Scene::measure(Index first, Index count, const std::vector<Optics>& optics, int threads) {
  run_parallel(count, 1, threads, [&](WorkQueue& queue) {
    const FlushDenormals flush;
    Workspace work(input_.shape);
    if (optics.size() == 1) work.set_optics(optics[0]);
    for (Index i, end; queue.take(i, end);) {
      if (optics.size() > 1) work.set_optics(optics[i]);
      measure_cell(first + i, work);
    }
  });
}

// Points with weight and points without never join, so no flag on a row can bias the others' sum.
std::vector<Peak> Scene::peaks(std::vector<int>& rows) const {
  std::vector<const ScenePoint*> points;
  const Index across = input_.axes[1].points() + 2;
  std::vector<int> number((input_.axes[0].points() + 2) * across, -1);
  std::vector<float> heights(number.size(), std::numeric_limits<float>::lowest());
  const auto place = [&](const ScenePoint* point) {
    return (point->y + 1) * across + point->x + 1;
  };
  for (const Measured& cell : cells_) {
    for (const ScenePoint& point : cell.points) {
      number[place(&point)] = int(points.size());
      heights[place(&point)] = point.f;
      points.push_back(&point);
    }
  }

  std::vector<Peak> found;
  std::vector<int> uphill(points.size());
  rows.assign(points.size(), -1);
  for (int i = 0; i < int(points.size()); ++i) {
    const ScenePoint& point = *points[i];
    const Index own = place(&point);
    const Index around[] = {own - across - 1, own - across,     own - across + 1, own - 1,
                            own + 1,          own + across - 1, own + across,     own + across + 1};
    const auto is_alike = [&](Index at) {
      return (points[number[at]]->weight > 0) == (point.weight > 0);
    };
    Index highest = own;
    for (Index at : around) highest = heights[at] > heights[highest] ? at : highest;
    const bool overlooked = highest != own;
    if (!is_alike(highest)) {
      highest = own;
      for (Index at : around) {
        if (heights[at] > heights[highest] && is_alike(at)) highest = at;
      }
    }
    uphill[i] = number[highest];
    if (uphill[i] != i || (overlooked && point.weight == 0)) continue;
    rows[i] = int(found.size());
    const double moved = overlooked ? 0 : 1;
    found.push_back({position(0, point.y) + moved * point.peak[0],
                     position(1, point.x) + moved * point.peak[1],
                     0,
                     point.peak[2],
                     point.t,
                     {},
                     point.weight == 0});
  }

  const double area = input_.shape.step * input_.shape.step * input_.unit;
  for (int i = 0; i < int(points.size()); ++i) {
    int top = uphill[i];
    while (uphill[top] != top) top = uphill[top];
    for (int at = i; at != top;) at = std::exchange(uphill[at], top);
    if ((rows[i] = rows[top]) < 0) continue;
    Peak& peak = found[rows[i]];
    peak.flux += area * points[i]->f;
    for (int k = 0; k < kOutputs; ++k) peak.outputs[k] += points[i]->outputs[k];
  }
  return found;
}

}  // namespace pdfsym
