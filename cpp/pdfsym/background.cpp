#include "pdfsym/background.hpp"

#include <array>
#include <memory>

#include "pdfsym/interrupt.hpp"
#include "pdfsym/maps.hpp"
#include "pdfsym/ranks.hpp"

namespace pdfsym {
namespace {

// A source has a bin this many sigma over the sky, and takes in all about it that are over the
// second.
constexpr float kSourcePeak = 4, kSourceOutline = 2;
// A block needs so many empty bins, and a group so many, for a mean.
constexpr int kLeastInBlock = 16, kLeastInGroup = 9;

// A value for each block, row by row; NaN where there is none.
struct BlockValues {
  int ny, nx;
  std::vector<double> values;

  double operator()(int i, int j) const { return values[i * nx + j]; }
  int known() const {
    return int(
        std::count_if(values.begin(), values.end(), [](double x) { return std::isfinite(x); }));
  }

  // Grows the finite values over the others, with weights of [1, 2, 1] along both axes.
  BlockValues filled() const {
    if (!known()) return {ny, nx, std::vector<double>(values.size())};
    BlockValues own = *this;
    for (BlockValues next = own; own.known() < ny * nx; own = next) {
      for (int at = 0; at < ny * nx; ++at) {
        if (std::isfinite(own.values[at])) continue;
        double total = 0, weights = 0;
        for (int k = 0; k < 9; ++k) {
          const int i = at / nx + k / 3 - 1, j = at % nx + k % 3 - 1,
                    weight = 1 << (k / 3 % 2 + k % 3 % 2);
          if (i < 0 || j < 0 || i >= ny || j >= nx || !std::isfinite(own(i, j))) continue;
          total += weight * own(i, j), weights += weight;
        }
        next.values[at] = total / weights;
      }
    }
    return own;
  }

  // Adds a border of one block: the image in a mirror `depth` blocks inside it, which is also
  // turned upside down if the values keep `sloping`.
  BlockValues bordered(int depth, bool sloping) const {
    const auto extended = [&](int k, int size, auto value) {
      const int edge = std::clamp(k, 0, size - 1);
      const double mirrored = value(std::clamp(edge + depth * (edge - k), 0, size - 1));
      return sloping ? 2 * value(edge) - mirrored : mirrored;
    };
    BlockValues wider{ny + 2, nx + 2, {}};
    for (int i = -1; i <= ny; ++i) {
      for (int j = -1; j <= nx; ++j) {
        wider.values.push_back(extended(
            j, nx, [&](int x) { return extended(i, ny, [&](int y) { return (*this)(y, x); }); }));
      }
    }
    return wider;
  }
};

class SkyBlocks {
 public:
  explicit SkyBlocks(const SkyAxis (&axes)[2]) : axes_(axes) {}

  // Each block's median of some finite bins, or of all if none of those is finite.
  BlockValues medians(const float* bins) const {
    const Index across = axes_[1].bins.size() - 1;
    BlockValues found{count(0), count(1), {}};
    Ranks ranks;
    std::vector<float> values(kSampled * kSampled);
    for (int i = 0; i < found.ny; ++i) {
      for (int j = 0; j < found.nx; ++j) {
        float* to = values.data();
        const auto columns = sampled(1, j);
        for (Index y : sampled(0, i)) {
          for (int x : columns) *to++ = bins[y * across + x];
        }
        found.values.push_back(ranks.of(values).median());
      }
    }
    if (!found.known()) {
      ranks.of(bins, across * (axes_[0].bins.size() - 1));
      std::fill(found.values.begin(), found.values.end(), ranks.median());
    }
    return found;
  }

  // Fills the blocks that are NaN, and takes 3 × 3 medians so that one large source is ignored.
  // Past the outer blocks the mesh is level, or keeps `sloping`.
  Mesh mesh(const BlockValues& given, bool sloping) const {
    const BlockValues wider = given.filled().bordered(1, sloping);
    BlockValues smooth = given;
    for (int at = 0; at < given.ny * given.nx; ++at) {
      double near[9];
      for (int k = 0; k < 9; ++k) near[k] = wider(at / given.nx + k / 3, at % given.nx + k % 3);
      std::nth_element(near, near + 4, near + 9);
      smooth.values[at] = near[4];
    }
    return {nodes(0), nodes(1), smooth.bordered(sloping, sloping).values};
  }

 private:
  static constexpr int kSampled = 16;

  int count(int axis) const { return int(axes_[axis].blocks.size()) - 1; }

  // Bins of a block that lie alike from both of its ends.
  std::array<int, kSampled> sampled(int axis, int block) const {
    const int begin = axes_[axis].blocks[block], end = axes_[axis].blocks[block + 1];
    std::array<int, kSampled> found;
    for (int k = 0; k < kSampled / 2; ++k) {
      const int inward = (end - begin) * (2 * k + 1) / (2 * kSampled);
      found[k] = begin + inward, found[kSampled - 1 - k] = end - 1 - inward;
    }
    return found;
  }

  std::vector<double> nodes(int axis) const {
    Edges edges;
    for (int bin : axes_[axis].blocks) edges.push_back(axes_[axis].bins[bin]);
    std::vector<double> found = centres(edges);
    found.push_back(edges.back() + found[0]);
    found.insert(found.begin(), -1 - found[0]);
    return found;
  }

  const SkyAxis (&axes_)[2];
};

// The weighted means of a map in blocks, gathered a row at a time.
class BlockMeans {
 public:
  BlockMeans(const Edges& ys, const Edges& xs, int least)
      : ys_(ys), xs_(xs), least_(least), columns_(3 * xs.back()) {
    found.ny = int(ys.size()) - 1, found.nx = int(xs.size()) - 1;
  }

  // Values must be finite where their weights are not 0. Too few of those give a mean of NaN.
  void add(const float* values, const float* weights) {
    const int nx = xs_.back();
    kernels().frames.add_weighted(values, weights, nx, columns_.data());
    if (++row_ < ys_[found.values.size() / found.nx + 1]) return;
    for (int j = 0; j < found.nx; ++j) {
      float sums[3] = {};
      for (int x = xs_[j]; x < xs_[j + 1]; ++x) {
        for (int k = 0; k < 3; ++k) sums[k] += columns_[k * nx + x];
      }
      found.values.push_back(sums[2] >= float(least_) ? sums[0] / sums[1] : NAN);
    }
    std::fill(columns_.begin(), columns_.end(), 0.f);
  }

  BlockValues found{};

 private:
  const Edges &ys_, &xs_;
  const int least_;
  std::vector<float> columns_;
  int row_ = 0;
};

// Convolves with [1, 2, 1] along both axes. Past the map's edges lie zeros.
template <class T>
void spread(T* map, int ny, int nx) {
  std::vector<T> rows(3 * (nx + 2));
  T *above = &rows[1], *sums = above + nx + 2, *zeros = sums + nx + 2;
  for (T* own = map; own < map + Index(ny) * nx; own += nx) {
    const T* below = own + nx < map + Index(ny) * nx ? own + nx : zeros;
    for (int x = 0; x < nx; ++x) sums[x] = T(above[x] + below[x] + 2 * own[x]);
    std::copy_n(own, nx, above);
    for (int x = 0; x < nx; ++x) own[x] = T(sums[x - 1] + sums[x + 1] + 2 * sums[x]);
  }
}

// Outlines what stands out from the scatter of the darker half of the bins, and marks the rest.
void find_empty(const float* excess, const float* count, int ny, int nx, std::uint8_t* empty) {
  const Index size = Index(ny) * nx;
  const std::unique_ptr<float[]> storage(new float[2 * size]);
  float *signal = storage.get(), *known = signal + size;
  for (Index i = 0; i < size; ++i) signal[i] = std::max(std::min(excess[i], 1e6f), -1e6f);
  spread(signal, ny, nx);
  for (Index i = 0; i < size; ++i) known[i] = signal[i] + (count[i] > 0 ? 0 : NAN);
  Ranks ranks;
  const float middle = ranks.of(known, size).middle();
  const float sigma = ranks.size() ? middle - ranks[int(0.1587 * ranks.size())] : 0;

  const float outline = middle + kSourceOutline * sigma, dead = middle - 2 * kSourcePeak * sigma;
  for (Index i = 0; i < size; ++i) empty[i] = signal[i] > outline;
  const auto [places, numbers] = find_patches(empty, ny, nx, false);
  std::vector<std::uint8_t> is_source(places.size());
  for (std::size_t i = 0; i < places.size(); ++i) {
    is_source[numbers[i]] |= signal[places[i]] > middle + kSourcePeak * sigma;
  }
  for (Index i = 0; i < size; ++i) empty[i] = signal[i] < dead;  // dead pixels are not sky either
  for (std::size_t i = 0; i < places.size(); ++i) empty[places[i]] |= is_source[numbers[i]];
  spread(empty, ny, nx);
  for (Index i = 0; i < size; ++i) empty[i] = (empty[i] == 0) & (count[i] > 0);
}

}  // namespace

Background find_background(const Frame& frame, const SkyAxis (&axes)[2], const Mesh* expected,
                           int threads, const SkyBins& bins) {
  const Edges &ys = axes[0].bins, &xs = axes[1].bins;
  const int ny = int(ys.size()) - 1, nx = int(xs.size()) - 1;
  const Index size = Index(ny) * nx;
  const std::unique_ptr<float[]> storage(new float[3 * size]);
  float *count = storage.get(), *rough = count + size, *excess = rough + size, *light = bins.light;
  std::uint8_t *lost = bins.lost, *empty = bins.empty;
  bin_frame(frame, ys, xs, threads, {count, light, rough});

  const SkyBlocks blocks(axes);
  const std::vector<double> rows = centres(ys), columns = centres(xs);
  const Mesh first = blocks.mesh(blocks.medians(light), true);
  const Mesh even = first.constant(1);
  MeshRows levels(first, columns), relatives(expected ? *expected : even, columns);
  std::vector<float> values(nx), weights(nx), widths(nx);
  for (int x = 0; x < nx; ++x) widths[x] = float(xs[x + 1] - xs[x]);
  for (Index y = 0, at = 0; y < ny; ++y, at += nx) {
    const MeshRow level = levels.at(rows[y]), relative = relatives.at(rows[y]);
    const float height = float(ys[y + 1] - ys[y]), *width = widths.data();
    for (int x = 0; x < nx; ++x) light[at + x] -= level[x];
    for (int x = 0; expected && x < nx; ++x) rough[at + x] /= relative[x];
    for (int x = 0; x < nx; ++x) lost[at + x] = std::uint8_t(height * width[x] - count[at + x]);
  }
  BlockValues typical = blocks.medians(rough);
  if (!(Ranks().of({typical.values.begin(), typical.values.end()}).median() > 0)) {
    for (Index i = 0; i < size; ++i) empty[i] = count[i] > 0;
    return {first, first.constant(0), {}};
  }
  for (double& value : typical.values) value = value > 0 ? value : NAN;
  const Mesh roughly = blocks.mesh(typical, false);
  MeshRows scales(roughly, columns);
  for (Index y = 0, at = 0; y < ny; ++y, at += nx) {
    const MeshRow scale = scales.at(rows[y]), relative = relatives.at(rows[y]);
    for (int x = 0; x < nx; ++x) values[x] = light[at + x] / (scale[x] * relative[x]);
    for (int x = 0; x < nx; ++x) {
      const float value = values[x];
      excess[at + x] = count[at + x] > 0 ? value : 0;
    }
  }
  Polling::check();
  find_empty(excess, count, ny, nx, empty);
  Polling::check();

  BlockMeans left(axes[0].blocks, axes[1].blocks, kLeastInBlock), noise = left;
  BlockMeans groups(axes[0].groups, axes[1].groups, kLeastInGroup);
  for (Index y = 0, at = 0; y < ny; ++y, at += nx) {
    for (int x = 0; x < nx; ++x) weights[x] = float(empty[at + x]) * count[at + x];
    left.add(light + at, weights.data());
    for (int x = 0; x < nx; ++x) weights[x] = (weights[x] > 0) & (rough[at + x] > 0) ? 1.f : 0.f;
    noise.add(rough + at, weights.data());
    for (int x = 0; x < nx; ++x)
      weights[x] = (rough[at + x] < HUGE_VALF) & (excess[at + x] < 1) ? 1.f : 0.f;
    groups.add(rough + at, weights.data());
  }
  if (!left.found.known()) return {first, roughly, groups.found.values};
  return {first.plus(blocks.mesh(left.found, true)),
          noise.found.known() ? blocks.mesh(noise.found, false) : roughly, groups.found.values};
}

}  // namespace pdfsym
