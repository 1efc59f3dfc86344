// The core's kernels with each instruction set, each against the limit of its arithmetic or of
// its reading. A transform of n real numbers counts as 2.5 n log₂n operations.
#include <cmath>

#include "limits.hpp"
#include "pdfsym/bin_counts.hpp"
#include "pdfsym/defects/grain.hpp"
#include "pdfsym/denormals.hpp"
#include "pdfsym/draw.hpp"
#include "pdfsym/fftw.hpp"
#include "pdfsym/filter.hpp"
#include "pdfsym/pair_counts.hpp"
#include "pdfsym/scene/parts.hpp"
#include "pdfsym/sky/cell_tree.hpp"

using namespace pdfsym;
using namespace pdfsym::bench;
using benchmark::State;

namespace {

constexpr int kSide = 48, kPixels = kSide * kSide;
constexpr Profile kMoffat{3.5f, 0.09f, 1 / 9.f, 0, 1 / 9.f, 9, 9, 9};
constexpr CellShape kCell{128, 2, 2.2, 0.2, 0};
constexpr double kUpright[] = {1, 0, 0, 1};

Stamps stamps(Index count) { return {pixels().data(), PixelType::kFloat, count, kSide, kSide}; }

double transform_flops(double size) { return 2.5 * size * std::log2(size); }

void spectrum(State& state, Index count, bool by_fftw) {
  use_only_fftw(by_fftw);
  const auto grid = Grid<float>::get(kSide, kSide, 0.8);
  use_only_fftw(false);
  Transformer<float> transformer(*grid);
  Spectrum<float> found(*grid);
  const Stamps all = stamps(count);
  Index i = 0;
  time_each(state, 1, {transform_flops(kPixels), count > 2 ? 4. * kPixels : 0}, [&] {
    transformer(all, i, found, all.after(i));
    i = i + 1 < count ? i + 1 : 0;
  });
}

void moment_sums(State& state) {
  const auto grid = Grid<float>::get(kSide, kSide, 0.8);
  const float centre = kSide / 2, flux = 1;
  std::vector<float> psf(kPixels);
  draw({&centre, &centre, &flux, 1, 1}, kMoffat, kSide, kSide, 1, psf.data());
  Transformer<float> transformer(*grid);
  Filter<float> filter(*grid);
  filter.set_psf(transformer, {psf.data(), PixelType::kFloat, 1, kSide, kSide}, 0);
  filter.set_target(0, nullptr);
  Spectrum<float> found(*grid);
  transformer(stamps(1), 0, found);
  const Buffer<float> white(grid->size(), 1);
  const NetPower<float> power{found.power.data(), found.power.data(), 0.5f, 1, white.data()};
  const double modes = filter.weights().groups * grid->kernels.lanes;
  time_each(state, 1, {18 * modes, 0},
            [&] { benchmark::DoNotOptimize(grid->kernels.moments(filter.weights(), power)); });
}

void bin_counts(State& state) {
  static const auto g = normals<double>(kBeyondCaches / 16), b = normals<double>(g.size(), 1, 0.3);
  std::vector<double> trials(1000);
  for (std::size_t t = 0; t < trials.size(); ++t) trials[t] = 2e-5 * double(t);
  const TrialBins bins({0.32, 0.67, 1.15}, trials);
  std::vector<std::int64_t> counts(bins.trials() * bins.bins());
  time_each(state, double(g.size()), {0, 16},
            [&] { count_bins(bins, g.data(), b.data(), false, g.size(), 1, counts.data()); });
}

// Each trial takes 5 operations for its value, and a test and a count for each of 8 thresholds.
void pair_counts(State& state) {
  constexpr int n = 1 << 14;
  const std::vector<float> edges{0.32f, 0.67f, 1.15f};
  PairCounter counter(make_pair_grid(edges, edges, 0.01, normals<double>(kPairTrials, 0, 1e-3)));
  const float* x = pixels().data();
  time_each(state, n, {kPairTrials * (5 + 2 * 8), 0},
            [&] { counter.add(x, x + n, x + 2 * n, x + 3 * n, x + 4 * n, x + 5 * n, n); });
}

// A point lights a disc of radius 9, at 12 operations for each pixel.
void drawing(State& state) {
  constexpr int count = 64, points = 100;
  const auto x = normals<float>(count * points, kSide / 2, 2);
  const auto y = normals<float>(count * points, kSide / 2, 2);
  const std::vector<float> flux(count * points, 1);
  std::vector<float> out(count * kPixels);
  const PointSources sources{x.data(), y.data(), flux.data(), count, points};
  time_each(state, count, {points * kPi * 81 * 12, 0},
            [&] { draw(sources, kMoffat, kSide, kSide, 1, out.data()); });
}

// Some work on a frame of 8192² pixels, with edges that lie so far apart.
template <class Work>
void frame_pass(State& state, int apart, Work work) {
  constexpr int side = 8192;
  const std::vector<std::uint8_t> bad(side * side);
  Edges edges;
  for (int at = 0; at <= side; at += apart) edges.push_back(at);
  std::vector<float> out(3 * side * side / 16);
  time_each(state, side * side, {0, 5}, [&] {
    work(Frame{pixels().data(), bad.data(), side, side}, edges, out.data(), out.size() / 3);
  });
}

void frame_bins(State& state) {
  frame_pass(state, 4, [](const Frame& frame, const Edges& edges, float* out, Index each) {
    bin_frame(frame, edges, edges, 1, {out, out + each, out + 2 * each});
  });
}

void frame_grain(State& state) {
  frame_pass(state, 64, [](const Frame& frame, const Edges& edges, float* out, Index each) {
    measure_grain(frame, {{0, 1e9}, {0, 1e9}, {1, 1, 1, 1}}, edges, edges, 3, 1, out, out + each);
  });
}

void cell_modes(State& state) {
  CellPlane plane(kCell);
  plane.set_axes(kUpright);
  SplitModes modes(kCell.half_plane());
  std::copy_n(pixels().data(), kCell.side() * plane.stride(), plane.pixels());
  time_each(state, 1, {transform_flops(kCell.side() * kCell.side()), 0},
            [&] { plane.transform({20, 20}, 1, nullptr, false, modes, plane.pixels()); });
}

// All the parts, at every sixth point of those that a cell owns.
void cell_parts(State& state) {
  constexpr int owned = 104, count = owned * owned / 6, stride = odd_lines<float>(count);
  CellPlane plane(kCell);
  plane.set_axes(kUpright);
  CellImages images(plane);
  CellParts parts(images, plane);
  SplitModes modes(kCell.half_plane());
  plane.draw_white(1, 1, modes);
  std::vector<int> offsets;
  for (int i = 0; i < 6 * count; i += 6) offsets.push_back(images.at(i / owned, i % owned));
  Buffer<float> scales(stride, 1), out(kParts * stride);
  const PartRows rows{offsets.data(), scales.data(), count, out.data(), stride};
  time_each(state, 1, {kParts * transform_flops(kCell.n * kCell.n), 0}, [&] {
    parts.start(modes.view(), 0, owned);
    parts.write_variables(rows), parts.write_others(rows);
  });
}

// With a basis of the default size: 1900 multiply-adds for its sums, and 1200 for the chain rule.
void shapes_of_points(State& state) {
  constexpr int count = 2000;
  const SceneBasis basis{
      1.5f, 5, 4, 4, 3, {1.5f, 3.5f, 8, 20, 60}, {0.3f, 0.55f, 0.9f, 1.5f}, {0.15f, 0.5f, 2}, 0.1f};
  const auto coefficients = normals<float>(basis.size()), parts = normals<float>(kParts * count, 4);
  std::vector<float> out(kOutputs * count);
  const FlushDenormals flush;
  time_each(state, count, {2 * (1900 + 1200), 0}, [&] {
    kernels().scene.shapes(basis, coefficients.data(), {}, {parts.data(), count, count},
                           out.data());
  });
}

CellTree tile_tree() {
  constexpr int count = 1 << 15;
  static const auto positions = [] {
    std::vector<Position> found;
    for (const auto x = normals<double>(2 * count, 0, 5e-3); found.size() < count;) {
      const double a = x[2 * found.size()], b = x[2 * found.size() + 1];
      found.push_back({std::sqrt(1 - a * a - b * b), a, b});
    }
    return found;
  }();
  return {positions.data(),
          reinterpret_cast<const CellValues*>(pixels().data()),
          nullptr,
          nullptr,
          count,
          false};
}

// A point is read once, and two cells are written for it.
void tree_building(State& state) {
  const double bytes =
      sizeof(Position) + sizeof(CellValues) + 2. * sizeof(CellBlock) / CellBlock::kSize;
  time_each(state, tile_tree().count(0), {0, bytes},
            [] { benchmark::DoNotOptimize(tile_tree().top()); });
}

// A pair takes 46 operations for its terms, and 9 for each of two bins.
void cell_pairs(State& state) {
  const CellTree tree = tile_tree();
  const float edges2[] = {1e-8f, 1e-5f, 1e-3f};
  std::vector<BlockPair> pairs;
  for (int i = 0; i < CellSearch::kMostPairs; ++i) {
    pairs.push_back({&tree.block(0, i / 8), &tree.block(0, 100 + i), 0, CellBlock::kSize, 0, 2, 1});
  }
  double sums[2 * CellSearch::kSums] = {};
  time_each(state, double(pairs.size() * CellBlock::kSize * CellBlock::kSize), {46 + 2 * 9, 0},
            [&] {
              kernels().trees.sum_cells({Ends::kShears, false, false, edges2}, pairs.data(),
                                        int(pairs.size()), sums);
            });
}

}  // namespace

int main(int argc, char** argv) {
  fftw::load_system();
  const std::pair<const char*, void (*)(State&)> all[] = {
      {"spectrum_in_cache", [](State& state) { spectrum(state, 2, false); }},
      {"spectrum_in_cache_by_fftw", [](State& state) { spectrum(state, 2, true); }},
      {"spectrum_from_memory",
       [](State& state) { spectrum(state, kBeyondCaches / 4 / kPixels, false); }},
      {"moment_sums", moment_sums},
      {"bin_counts", bin_counts},
      {"pair_counts", pair_counts},
      {"drawing", drawing},
      {"frame_bins", frame_bins},
      {"frame_grain", frame_grain},
      {"cell_modes", cell_modes},
      {"cell_parts", cell_parts},
      {"shapes_of_points", shapes_of_points},
      {"tree_building", tree_building},
      {"cell_pairs", cell_pairs}};
  for (const auto& kernel : all) {
    for (const std::string& isa : available_isas()) {
      benchmark::RegisterBenchmark((kernel.first + ("/" + isa)).c_str(), [=](State& state) {
        select_isa(isa);
        kernel.second(state);
      });
    }
  }
  benchmark::Initialize(&argc, argv);
  benchmark::RunSpecifiedBenchmarks();
}
