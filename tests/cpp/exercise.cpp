// Runs every part of the core, on threads and with each instruction set, against simple truths.
// It needs no Python, so sanitisers and emulators can run it.
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <random>

#include "pdfsym/background.hpp"
#include "pdfsym/borders.hpp"
#include "pdfsym/cutouts.hpp"
#include "pdfsym/defects/blobs.hpp"
#include "pdfsym/defects/grain.hpp"
#include "pdfsym/defects/lines.hpp"
#include "pdfsym/defects/marks.hpp"
#include "pdfsym/defects/sharp.hpp"
#include "pdfsym/denoise.hpp"
#include "pdfsym/draw.hpp"
#include "pdfsym/fftw.hpp"
#include "pdfsym/flags.hpp"
#include "pdfsym/maps.hpp"
#include "pdfsym/measure.hpp"
#include "pdfsym/parallel.hpp"
#include "pdfsym/psf_moments.hpp"
#include "pdfsym/ranks.hpp"
#include "pdfsym/resample.hpp"
#include "pdfsym/scene/scene.hpp"
#include "pdfsym/sky/cell_pairs.hpp"
#include "pdfsym/sky/sensitivity.hpp"
#include "pdfsym/sky/tallies.hpp"
#include "pdfsym/spectrum.hpp"

using namespace pdfsym;

namespace {

bool has_fftw() {
  static const bool is_loaded = fftw::load_system();
  return is_loaded;
}

void expect(bool holds, const char* what) {
  if (holds) return;
  std::fprintf(stderr, "%s: failed: %s\n", kernels().name, what);
  std::exit(1);
}

template <class T>
std::vector<T> normals(int n, double sigma, int seed) {
  std::mt19937 engine(seed);
  std::normal_distribution<T> normal(0, sigma);
  std::vector<T> values(n);
  for (T& value : values) value = normal(engine);
  return values;
}

template <class T>
double total(const std::vector<T>& values) {
  return std::accumulate(values.begin(), values.end(), 0.0);
}

// Draws unit Gaussians of the given variances at the centres of `count` stamps.
std::vector<float> gaussians(int count, int ny, int nx, float x_variance, float y_variance) {
  const float peak = float(1 / (2 * kPi * std::sqrt(x_variance * y_variance)));
  const Profile profile{0, peak, 1 / x_variance, 0, 1 / y_variance, 36, 13, 13};
  const std::vector<float> x(count, nx / 2.f), y(count, ny / 2.f), flux(count, 1);
  std::vector<float> stamps(Index(count) * ny * nx);
  draw({x.data(), y.data(), flux.data(), count, 1}, profile, ny, nx, 3, stamps.data());
  return stamps;
}

void check_drawing() {
  std::vector<float> stamps = gaussians(70, 27, 29, 4, 2);
  expect(std::abs(total(stamps) - 70) < 1e-2, "drawn stamps have unit flux");
  std::vector<std::uint64_t> keys(70);
  std::generate(keys.begin(), keys.end(), std::mt19937_64());
  add_noise(stamps.data(), keys.data(), 70, 27 * 29, 3, 3, stamps.data());
  const double power = std::inner_product(stamps.begin(), stamps.end(), stamps.begin(), 0.0);
  expect(std::abs(power / double(stamps.size()) - 9) < 0.3, "noise has its variance");
}

template <class T>
void check_measuring(int ny, int nx) {
  constexpr PixelType type = sizeof(T) == 4 ? PixelType::kFloat : PixelType::kDouble;
  const int count = 2 * (1 << 16) / (ny * nx) + 4;
  const std::vector<float> drawn = gaussians(count, ny, nx, 4, 3);
  const std::vector<float> psfs = gaussians(count, 31, 33, 2, 2);
  std::vector<T> pixels(drawn.begin(), drawn.end()), blanks(drawn.size());
  pixels.back() = NAN;
  const double beta = 2;
  MeasureInput input;
  input.stamps = {pixels.data(), type, count, ny, nx};
  input.noise = {blanks.data(), type, count, ny, nx};
  input.psfs = {psfs.data(), PixelType::kFloat, count, 31, 33};
  input.beta = {&beta, 1, 1};
  input.extended = true;
  std::vector<double> values(input.columns() * count), power(pixels.size());
  std::vector<std::int32_t> flags(count);
  measure(input, 3, values.data(), count, flags.data());
  power_spectra(input.stamps, 3, power.data());
  expect(flags.back() & kBadPixels, "NaN is flagged");
  if (std::min(ny, nx) < 24) return;
  // With A = diag(2, 1) + β², G1 = π (1/Ayy - 1/Axx) / (4 √det A).
  const double g1 = kPi * (1. / 5 - 1. / 6) / (4 * std::sqrt(30.));
  expect(std::abs(values[kG1 * count + 1] / g1 - 1) < 1e-3, "G1 has its closed form");
  expect(std::abs(power[0] - 1) < 1e-4, "the power at k = 0 is flux squared");
}

void check_measuring_from_threads() {
  const int shapes[][2] = {{48, 48}, {47, 47},  {32, 45}, {4, 5},   {7, 130},
                           {96, 64}, {101, 25}, {40, 24}, {24, 60}, {80, 8}};
  run_parallel(std::size(shapes), 1, 3, [&](WorkQueue& queue) {
    for (Index i, end; queue.take(i, end);) {
      check_measuring<float>(shapes[i][0], shapes[i][1]);
      check_measuring<double>(shapes[i][0], shapes[i][1]);
    }
  });
}

void check_borders() {
  constexpr int kCount = 90, kRows = 33, kColumns = 47;
  const std::vector<float> pixels = normals<float>(kCount * kRows * kColumns, 3, 1);
  const std::vector<BorderLag> lags{{0, 1}, {4, -9}, {2, 9}};
  std::vector<double> variograms(kCount * 2 * lags.size()), kurtoses(kCount), ranges(kCount);
  std::vector<double> extremes(2 * kCount);
  const Stamps stamps{pixels.data(), PixelType::kFloat, kCount, kRows, kColumns};
  sum_borders(stamps, 5, lags, 3,
              {variograms.data(), kurtoses.data(), ranges.data(), extremes.data()});
  expect(std::abs(total(variograms) / double(variograms.size()) - 9) < 0.3,
         "white noise has its variance at every lag");
  expect(std::abs(total(kurtoses) / kCount - 3) < 0.2, "Gaussian noise has a kurtosis of 3");
}

void check_denoising() {
  constexpr int kRows = 61, kColumns = 70;
  const auto strip = [](int i) { return float(i % kColumns / 6 == 3); };
  std::vector<float> map = normals<float>(kRows * kColumns, 0.5, 1);
  for (int i = 0; i < kRows * kColumns; ++i) map[i] += strip(i);
  map = denoised(map.data(), kRows, kColumns, 0.5);
  double squares = 0;
  for (int i = 0; i < kRows * kColumns; ++i) squares += std::pow(map[i] - strip(i), 2);
  expect(squares / double(map.size()) < 0.1 * 0.1, "a strip keeps its edges as its noise goes");
}

void check_bin_counts() {
  const int n = 200'003;
  const auto g = normals<double>(n, 1, 1), b = normals<double>(n, 1, 2);
  const std::vector<double> trials{-0.5, 0, 0, 0.1, 2};
  std::vector<std::int64_t> counts(trials.size() * 4), plain(counts.size());
  count_bins(TrialBins({0.7}, trials), g.data(), b.data(), false, n, 3, counts.data());
  for (std::size_t t = 0; t < trials.size(); ++t) {
    for (int i = 0; i < n; ++i) {
      const double x = g[i] - trials[t] * b[i];
      ++plain[4 * t + (x > -0.7) + (x > 0) + (x >= 0.7)];
    }
  }
  expect(counts == plain, "bin counts equal a plain loop's");
}

constexpr int kPoints = 701;
constexpr double kLeastApart = 0.1, kMostApart = 0.5;

std::vector<Position> directions() {
  const auto xyz = normals<double>(3 * kPoints, 1, 3);
  std::vector<Position> points;
  for (const double* p = xyz.data(); p < xyz.data() + xyz.size(); p += 3) {
    const double norm = std::hypot(p[0], p[1], p[2] + 3);
    points.push_back({p[0] / norm, p[1] / norm, (p[2] + 3) / norm});
  }
  return points;
}

// The pairs whose numbers differ by a multiple of `period`.
double plain_pairs(const std::vector<Position>& points, int period) {
  double pairs = 0;
  for (int i = 0; i < kPoints; ++i) {
    for (int j = i % period; j < i; j += period) {
      const double cosine =
          std::inner_product(points[i].begin(), points[i].end(), points[j].begin(), 0.0);
      pairs += cosine <= std::cos(kLeastApart) && cosine > std::cos(kMostApart);
    }
  }
  return pairs;
}

void check_sky_pairs() {
  const std::vector<Position> points = directions();
  const auto values = normals<float>(kPoints * Source::kValues, 1, 4);
  std::vector<Source> sources(kPoints);
  for (int i = 0; i < kPoints; ++i) {
    std::copy_n(&values[i * Source::kValues], Source::kValues, sources[i].values);
    sources[i].key = i;
  }
  const std::vector<int> subset(kPoints);
  const SkyCatalog sky(SkyIndex(points.data(), subset.data(), kPoints), sources.data(), nullptr,
                       nullptr, 0);
  const PairGrid grid = make_pair_grid({1, 2}, {1, 2}, 1, std::vector<double>(kPairTrials, 0.5));
  const TrialBins bins({1}, {-0.1, 0, 0.1});
  const double pairs = plain_pairs(points, 1);
  // Checks the pairs found, and that a tally counts each `times` times.
  const auto check = [&](auto make_tally, int times) {
    double found = 0, counted = 0;
    run_parallel(kPoints, 250, 3, [&](WorkQueue& queue) {
      auto tally = make_tally();
      std::vector<double> sums(2 + tally.size());
      for (Index begin, end; queue.take(begin, end);) {
        tally_pairs({sky, sky, false, true, kLeastApart, kMostApart}, int(begin), int(end), tally,
                    sums.data());
      }
      queue.exclusively([&] { found += sums[0], counted += total(sums) - sums[0] - sums[1]; });
    });
    expect(found == pairs, "the search finds the pairs of a plain loop");
    expect(counted == times * pairs, "each pair is counted at each trial");
  };
  check([&] { return JointTally(grid, grid); }, 2 * kPairTrials);
  check([&] { return ProfileTally(bins, bins); }, 2 * bins.trials());

  for (Source& source : sources) source.values[Source::kN] = 1;
  const SkyCatalog lenses(sky.index, sources.data(), nullptr, nullptr, 0);
  std::vector<Sensitivity> found(2 * kPoints);
  sum_sensitivities(lenses, sky, {kLeastApart, 0.3, kMostApart}, found.data());
  double squares = 0;
  for (const Sensitivity& each : found) squares += each.squares;
  expect(squares == 2 * pairs, "each source finds its lenses");
}

void check_cells() {
  const std::vector<Position> points = directions();
  const std::vector<CellValues> values(kPoints, {0.1f, 0.2f, 1, 1});
  const std::vector<Geometry> near(kPoints, {1, 0.3, 1, 0}), far(kPoints, {1, 1, 1, 0});
  std::vector<std::int64_t> labels(kPoints);
  for (int i = 0; i < kPoints; ++i) labels[i] = std::int64_t(i % 5) << 31;
  const auto pairs = [](const CellTree& first, const CellTree& second, double slop) {
    double sums[2][CellSearch::kSums] = {};
    sum_cell_pairs(first, second, {{kLeastApart, 0.3, kMostApart}, slop, {4, 1e9}}, sums[0]);
    return sums[0][CellSearch::kResponse] + sums[1][CellSearch::kResponse];
  };
  run_parallel(2, 1, 2, [&](WorkQueue& queue) {
    for (Index labelled, end; queue.take(labelled, end);) {
      const auto tree = [&](const Geometry* geometry, bool of_lenses) {
        return CellTree(points.data(), values.data(), geometry, labelled ? labels.data() : nullptr,
                        kPoints, of_lenses);
      };
      const CellTree sources = tree(nullptr, false);
      const double truth = plain_pairs(points, labelled ? 5 : 1);
      for (const double slop : {0.0, 0.1}) {
        const auto is_right = [&](double found) {
          return std::abs(found - truth) <= 2 + slop * truth / 3;
        };
        expect(is_right(pairs(sources, sources, slop)), "cells hold the pairs of a plain loop");
        expect(is_right(pairs(tree(nullptr, true), sources, slop) / 2), "and so about lenses");
        expect(is_right(pairs(tree(near.data(), true), tree(far.data(), false), slop) / 2),
               "and so in physical radii");
      }
    }
  });
}

// Unit noise with a bad column, and in its middle a galaxy that is long along x.
struct MockFrame {
  static constexpr int kNy = 150, kNx = 139;
  std::vector<float> pixels = normals<float>(kNy * kNx, 1, 5);
  std::vector<std::uint8_t> bad = std::vector<std::uint8_t>(kNy * kNx);
  const Frame frame{pixels.data(), bad.data(), kNy, kNx};
  const Mesh zero{{0, kNy}, {0, kNx}, {0, 0, 0, 0}}, one{{0, kNy}, {0, kNx}, {1, 1, 1, 1}};

  explicit MockFrame(float flux) {
    const std::vector<float> galaxy = gaussians(1, kNy, kNx, 6, 3);
    for (int i = 0; i < kNy * kNx; ++i) {
      bad[i] = i % kNx == 20;
      pixels[i] = bad[i] ? NAN : pixels[i] + flux * galaxy[i];
    }
  }
};

void check_frames() {
  const MockFrame mock(0);
  const Edges ys{0, 7, 80, mock.kNy}, xs{0, 70, mock.kNx};
  std::vector<float> count(6), mean(6), roughness(6);
  bin_frame(mock.frame, ys, xs, 3, {count.data(), mean.data(), roughness.data()});
  expect(total(count) == mock.kNy * (mock.kNx - 1) && std::abs(mean[5]) < 0.1,
         "bins hold the good pixels");
  MeshRows(mock.one, -1, 30, 6).write(7.5, mean.data());
  expect(total(mean) == 6, "a level mesh is level");
  const Patches column = find_patches(mock.frame.bad, mock.kNy, mock.kNx, true);
  expect(column.numbers == std::vector<Index>(mock.kNy, 0), "a bad column is one patch");

  std::vector<std::int32_t> outlines(mock.pixels.size());
  outlines[mock.frame.at(75, 70)] = 1, outlines[mock.frame.at(65, 60)] = 2;
  const auto sheet = normals<float>(64 * 64, 1, 6);
  const Cutter cutter(mock.frame, nullptr, outlines.data(), mock.zero, mock.one,
                      {sheet.data(), 64});
  std::vector<float> stamp(32 * 32), blank(stamp.size());
  expect(cutter.cut(2, 149, 0, 32, stamp.data(), blank.data()) & kEdge, "a corner is flagged");
  expect(!cutter.cut(70, 75, cutter.owner(70, 75), 32, stamp.data(), blank.data()) &&
             std::abs(total(stamp)) < 200,
         "a stamp is cut from the middle");
  if (!has_fftw()) return;

  const std::vector<std::uint8_t> empty(6, 1);
  const int tiles[][4] = {{0, 48, 0, 48}, {102, 150, 91, 139}};
  std::vector<double> power(kTileSide * kTileSide), mask_power(power.size());
  sum_tile_power({mock.frame, mock.zero, mock.one, ys, xs, empty.data()}, tiles, 2, 3, power.data(),
                 mask_power.data());
  expect(std::abs(total(power) / total(mask_power) - 1) < 0.1, "the sky's power is its variance");
}

void check_background() {
  const MockFrame mock(3000);
  const auto every = [](int step, int size) {
    Edges edges;
    for (int at = 0; at < size - 1; at += step) edges.push_back(at);
    return edges.push_back(size), edges;
  };
  const Edges ys = every(4, mock.kNy), xs = every(4, mock.kNx);
  const int ny = int(ys.size()) - 1, nx = int(xs.size()) - 1;
  const SkyAxis axes[] = {{ys, every(13, ny), every(4, ny)}, {xs, every(40, nx), every(4, nx)}};
  std::vector<float> light(ny * nx);
  std::vector<std::uint8_t> lost(ny * nx), empty(ny * nx);
  const Background sky =
      find_background(mock.frame, axes, &mock.one, 3, {light.data(), lost.data(), empty.data()});
  expect(std::abs(sky.level.at(70, 70)) < 0.1 && total(lost) == mock.kNy, "a sky of zero is found");
  expect(std::abs(sky.roughness.at(70, 70) / std::sqrt(8 / kPi) - 1) < 0.1, "and its noise");

  const std::vector<double> box(25, 1);
  const auto peaks = filter_peaks(
      {mock.frame, mock.zero, mock.one, ys, xs, light.data(), 0.3f, 20, box.data(), 2});
  expect(peaks.size() == 1 && peaks[0].filtered > 1000, "the galaxy is the one high peak");
  const MapAxes bins{centres(ys), centres(xs)};
  paint(bins, {75, 70, 30, 400, 30}, 7.f, light.data());
  expect(ring_median(bins, light.data(), 75, 70, 5, 20) == 7, "a strip is painted");

  Ranks ranks;
  for (int count : {1, 15, 16, 17, 1000}) {
    std::vector<float> values = normals<float>(count, 3, count);
    for (float& value : values) value = std::round(value);
    ranks.of(values), std::sort(values.begin(), values.end());
    for (int rank : {0, count / 3, count - 1})
      expect(ranks[rank] == values[rank], "ranks are a sort's");
  }
}

void check_psf_moments() {
  for (int nx : {7, 29}) {
    const std::vector<float> drawn = gaussians(1, 27, nx, 1, 1);
    const std::vector<double> image(drawn.begin(), drawn.end());
    std::vector<PsfMoments> found{{12, nx / 2., 4, 0, 0}};
    fit_windows({image.data(), 27, nx}, true, found);
    expect(std::abs(found[0].variance - 1) < 0.02, "a window fits a Gaussian");
  }
  const double weights[] = {1, 2, 3}, white = 2;
  expect(std::abs(filtered_variance({weights, 1, 3}, {&white, 1, 1}) - 28) < 1e-9, "variances add");
}

void check_defects() {
  MockFrame mock(0);
  const Frame& frame = mock.frame;
  WindowModel model{frame, &mock.zero, &mock.one, {1000}, {}};
  // The precision of unit noise over a level that is not known.
  for (int k = 0; k < kWindowSize * kWindowSize; ++k) {
    model.precisions.push_back((k % (kWindowSize + 1) == 0) - 1.0 / (kWindowSize + 1));
  }
  const std::vector<Index> hot{frame.at(1, 1), frame.at(70, 21), frame.at(148, 137)};
  for (Index pixel : hot) mock.pixels[pixel] = 60;
  std::vector<Index> sharp = find_sharp(model, {1.12, 1.35}, 3);
  std::sort(sharp.begin(), sharp.end());
  expect(std::includes(sharp.begin(), sharp.end(), hot.begin(), hot.end()), "hot pixels are sharp");
  for (Index pixel : hot) mock.bad[pixel] = 1;
  const std::vector<Index> isolated = small_patches(frame, 25);
  expect(isolated == std::vector<Index>{hot[0], hot[2]}, "a pixel beside a column is not isolated");
  float filled[2];
  predict_pixels(model, isolated.data(), 2, filled);
  expect(std::abs(filled[0]) < 1 && std::abs(filled[1]) < 1, "blank sky is filled with its mean");

  std::vector<float> columns(2 * mock.kNx), rows(mock.kNy);
  measure_grain(frame, mock.one, {0, 70, mock.kNy}, {0, mock.kNx}, 5, 3, columns.data(),
                rows.data());
  expect(std::abs(columns[50] - 1) < 0.5 && std::isnan(columns[20]), "noise has a grain near 1");
  to_smooth_odds(columns.data(), 2, mock.kNx);
  expect(total(columns) < 0, "and its columns are not too smooth");

  for (Index pixel : hot) mock.pixels[pixel] = 0;
  for (int y = 0; y < mock.kNy; ++y) mock.pixels[frame.at(y, 60 + y / 3)] += 4;
  const auto lines =
      find_lines(frame.pixels, mock.kNy, mock.kNx, {{2, 3, 2, 3, 5}, {0, 0, 9, 200, 1}});
  expect(lines.size() == 1 && std::abs(lines[0].x0 - 60 - lines[0].y0 / 3) < 2, "a trail is found");
}

void check_resampling() {
  const std::vector<float> image = gaussians(1, 37, 41, 5, 5);
  std::vector<float> transposed(90 * 37);
  resample_rows(image.data(), 37, 41, {-25.3, 1.02, 0.04}, 90, 3, transposed.data());
  expect(std::abs(total(transposed) * 1.02 - 1) < 1e-3, "resampling keeps surface brightness");
}

void check_scene(int copies) {
  const MockFrame mock(3000);
  const std::vector<float> psf = gaussians(1, 25, 25, 2, 2), covariance{1};
  const SceneBasis basis{3, 1, 1, 1, 1, {4}, {0.8f}, {2}, 0.05f};
  const std::vector<float> shot(3 * kVariables * kVariables * kParts, 1e-6f);
  const Stamps white{covariance.data(), PixelType::kFloat, 1, 1, 1};
  const auto band = [&](float share) {
    return SceneBand{mock.frame, &mock.zero, &mock.one, 1, white, share, 7};
  };
  Scene scene({{band(0.5f), band(0), band(0.5f)},
               &mock.one,
               &mock.one,
               {64, 2, 2.2, 0.2, copies > 1 ? 0.02 : 0},
               {{0.5, 2, {0, 38, 76}}, {0, 2, {0, 30, 70}}},
               basis,
               {1, 0},
               1.1f,
               true,
               copies > 1 ? std::vector<float>{} : shot});
  const CellPsf central{{psf.data(), PixelType::kFloat, 1, 25, 25}, {12.5, 12.5}};
  scene.measure(0, 4, {{{central, central, central}, {1, 0, 0, 1}}}, 3);
  std::vector<int> rows;
  const auto e1 = [&](int copy) {
    double sum = 0;
    for (const Peak& peak : scene.peaks(copy, rows)) sum += peak.outputs[kE1];
    return sum;
  };
  expect(copies == 1 || (e1(1) > e1(0) && e1(0) > e1(2)), "a copy at g1 > 0 has more e1");
  const std::vector<Peak> peaks = scene.peaks(0, rows);
  const auto top = std::max_element(peaks.begin(), peaks.end(),
                                    [](const Peak& a, const Peak& b) { return a.snr < b.snr; });
  expect(top != peaks.end() && std::hypot(top->x - mock.kNx / 2., top->y - mock.kNy / 2.) < 1,
         "a scene's peak is its galaxy");
  expect(std::abs(top->bands[1].flux / top->bands[2].flux - 1) < 0.02, "like bands have one flux");
  expect(top->outputs[kE1] / top->outputs[kSignalResponse] >
             5 * std::abs(top->outputs[kE2] / top->outputs[kSignalResponse]),
         "a galaxy that is long along x has g1 > 0");
}

// Only the calling thread polls, and its exception ends the work of the others.
void check_interrupts() {
  const Polling polling([] { throw std::range_error("stop"); });
  try {
    run_parallel(Index(1) << 60, 1, 3, [](WorkQueue& queue) {
      for (Index begin, end; queue.take(begin, end);) std::this_thread::yield();
    });
  } catch (const std::range_error&) {
    return;
  }
  expect(false, "a poll stops the work");
}

}  // namespace

int main() {
  check_interrupts();
  for (const std::string& name : available_isas()) {
    select_isa(name);
    check_drawing();
    check_borders();
    check_denoising();
    check_bin_counts();
    check_sky_pairs();
    check_cells();
    check_frames();
    check_background();
    check_psf_moments();
    check_defects();
    check_resampling();
    check_scene(1), check_scene(kCopies);
    if (has_fftw()) check_measuring_from_threads();
    std::printf("%s: passed%s\n", name.c_str(), has_fftw() ? "" : ", without FFTW");
  }
}
