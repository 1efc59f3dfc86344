#include "pdfsym/scene/scene.hpp"

#include <cmath>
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

  Cell cell;
  Buffer<float> pixels, row, weights, parts, outputs, scales;
  std::vector<int> above, offsets;
};

Scene::Scene(SceneInput input)
    : input_(std::move(input)),
      clearance_(Index(input_.axes[0].points()) * input_.axes[1].points()),
      cells_(Index(input_.axes[0].cells) * input_.axes[1].cells) {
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
        const double dy = position(0, i) - y, dx = position(1, j) - x;
        if (own) own = std::min(own, clearance(std::sqrt(dy * dy + dx * dx)));
      }
    }
  };
  for (int y = 0; y < frame.ny; ++y) {
    const std::uint8_t* bad = frame.bad + frame.at(y, 0);
    if (std::count(bad, bad + frame.nx, 0) == frame.nx) continue;
    for (int x = 0; x < frame.nx; ++x) {
      if (!bad[x]) continue;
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
  const int step = input_.shape.step, sizes[] = {frame.ny, frame.nx};
  const int start[] = {int(index / axes[1].cells) * axes[0].each,
                       int(index % axes[1].cells) * axes[1].each};
  int corner[2];
  double first[2], centre[2];
  for (int axis : {0, 1}) {
    centre[axis] = position(axis, start[axis]) + (axes[axis].each - 1) * step / 2.0;
    // A tie goes towards the frame's middle, so that a flipped frame has the same cells.
    const double inward = centre[axis] < (sizes[axis] - 1) / 2.0 ? 0.01 : -0.01;
    corner[axis] = int(std::lround(centre[axis] - (cell.side() - 1) / 2.0 + inward));
    first[axis] = position(axis, start[axis]) - corner[axis];
  }
  load(corner, work);
  cell.set_pixels(work.pixels.data(), first, input_.noise->at(centre[0], centre[1]),
                  input_.key + 0x9e3779b97f4a7c15u * std::uint64_t(index));
  Measured& found = cells_[index] = {};
  found.noise = noise_terms(cell.noise());
  found.anisotropy = cell.noise().anisotropy();
  found.sigma = std::sqrt(cell.noise().variance());
  found.added_noise = cell.adds_noise();

  const float* image = cell.derivative(kF00And11);
  work.offsets.clear(), work.scales.clear();
  for (int i = 0; i < axes[0].each; ++i) {
    const double y = position(0, start[0] + i);
    if (y < -0.5 || y > frame.ny - 0.5) continue;
    const double x = position(1, start[1]);
    input_.noise->row(y, x, step, axes[1].each, work.row.data());
    input_.weight->row(y, x, step, axes[1].each, work.weights.data());
    const float *f = image + i * cell.stride(), sigma = float(found.sigma);
    const int begin = std::max(int(std::ceil((-0.5 - x) / step)), 0);
    const int end = std::min(int(std::floor((frame.nx - 0.5 - x) / step)) + 1, axes[1].each);
    int count = 0;
    for (int j = begin; j < end; ++j) {
      work.above[count] = j;
      count += f[2 * j] > input_.basis.threshold * sigma * work.row[j];
    }
    const std::uint8_t* clearance = &clearance_[Index(start[0] + i) * axes[1].points() + start[1]];
    for (int k = 0; k < count; ++k) {
      const int j = work.above[k];
      const float scale = 1 / (sigma * work.row[j]), ramp = clearance[j] * (1.f / 255);
      const float weight = ramp * ramp * (3 - 2 * ramp) * work.weights[j];
      found.points.push_back(
          {start[0] + i, start[1] + j, f[2 * j] * scale, f[2 * j], weight, {}, {}});
      work.offsets.push_back(i * cell.stride() + 2 * j), work.scales.push_back(scale);
    }
  }
  found.points.shrink_to_fit();

  const int count = int(found.points.size()), stride = round_up(count, kScenePadding);
  work.parts.assign(kParts * stride, 0.f);
  work.outputs.resize(kOutputs * stride);
  for (int which = 0; which < kDerivatives && count; ++which) {
    if (which) image = cell.derivative(Derivative(which));
    float* real = &work.parts[kRealPart[which] * stride];
    for (int i = 0; i < count; ++i) real[i] = image[work.offsets[i]] * work.scales[i];
    if (which == kF22) continue;
    for (int i = 0; i < count; ++i) real[stride + i] = -image[work.offsets[i] + 1] * work.scales[i];
  }
  kernels().scene.shapes(input_.basis, input_.coefficients.data(), found.noise,
                         {work.parts.data(), stride, count}, work.outputs.data());

  const double beta = input_.shape.beta;
  const float area = float(step * step / (beta * beta));
  for (int i = 0; i < count; ++i) {
    ScenePoint& point = found.points[i];
    point.weight *= area;
    for (int k = 0; k < kOutputs; ++k)
      point.outputs[k] = point.weight * work.outputs[k * stride + i];
    // Newton's step for ln F, were the peak round. Only a point within a step of it can be the top.
    const auto ratio = [&](Part part) { return work.parts[part * stride + i] / point.F; };
    const double d2 = ratio(kD1) * ratio(kD1) + ratio(kD2) * ratio(kD2);
    point.peak[2] = point.F;
    if (d2 > area) continue;
    const double t = std::max({(d2 - ratio(kT)) / 2, std::sqrt(d2) * beta / step, 1e-9});
    const auto offset = cell.in_pixels(beta * ratio(kD1) / t, beta * ratio(kD2) / t);
    point.peak[0] = float(offset[0]), point.peak[1] = float(offset[1]);
    point.peak[2] = point.F * float(1 + std::min(d2 / (2 * t), 0.25));
  }
  if (input_.keep_parts) found.parts = work.parts;
}

void Scene::measure(Index first, Index count, const std::vector<Optics>& optics, int threads) {
  run_parallel(count, 1, threads, [&](WorkQueue& queue) {
    const FlushDenormals flush;
    Workspace work(input_.shape);
    if (optics.size() == 1) work.cell.set_optics(optics[0]);
    for (Index i, end; queue.take(i, end);) {
      if (optics.size() > 1) work.cell.set_optics(optics[i]);
      measure_cell(first + i, work);
    }
  });
}

// Points with weight and points without never join, so no flag on a row can bias the others' sum.
std::vector<Peak> Scene::peaks(std::vector<int>& rows) const {
  std::vector<const ScenePoint*> points;
  const Index across = input_.axes[1].points() + 2;
  std::vector<int> number((input_.axes[0].points() + 2) * across, -1);
  const auto place = [&](const ScenePoint* point) {
    return (point->y + 1) * across + point->x + 1;
  };
  for (const Measured& cell : cells_) {
    for (const ScenePoint& point : cell.points) {
      number[place(&point)] = int(points.size());
      points.push_back(&point);
    }
  }

  std::vector<Peak> found;
  std::vector<int> uphill(points.size());
  rows.assign(points.size(), -1);
  for (int i = 0; i < int(points.size()); ++i) {
    const ScenePoint& point = *points[i];
    bool overlooked = false;
    uphill[i] = i;
    for (Index offset :
         {-across - 1, -across, -across + 1, Index(-1), Index(1), across - 1, across, across + 1}) {
      const int other = number[place(&point) + offset];
      if (other < 0 || points[other]->f <= point.f) continue;
      overlooked = true;
      const bool alike = (points[other]->weight > 0) == (point.weight > 0);
      if (alike && points[other]->f > points[uphill[i]]->f) uphill[i] = other;
    }
    if (uphill[i] != i || (overlooked && point.weight == 0)) continue;
    rows[i] = int(found.size());
    const double moved = overlooked ? 0 : 1;
    found.push_back({position(0, point.y) + moved * point.peak[0],
                     position(1, point.x) + moved * point.peak[1],
                     0,
                     point.peak[2],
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
