// Runs every part of the core, on threads and with each instruction set, against simple truths.
// It needs no Python, so sanitisers and emulators can run it.
#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <numeric>
#include <random>

#include "pdfsym/draw.hpp"
#include "pdfsym/fftw.hpp"
#include "pdfsym/flags.hpp"
#include "pdfsym/measure.hpp"
#include "pdfsym/parallel.hpp"
#include "pdfsym/sky/tallies.hpp"
#include "pdfsym/spectrum.hpp"

using namespace pdfsym;

namespace {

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
  measure(input, 3, values.data(), flags.data());
  power_spectra(input.stamps, 3, power.data());
  expect(flags.back() & kBadPixels, "NaN is flagged");
  if (std::min(ny, nx) < 24) return;
  // With A = diag(2, 1) + β², G1 = π (1/Ayy - 1/Axx) / (4 √det A).
  const double g1 = kPi * (1. / 5 - 1. / 6) / (4 * std::sqrt(30.));
  expect(std::abs(values[kG1 * count + 1] / g1 - 1) < 1e-3, "G1 has its closed form");
  expect(std::abs(power[0] - 1) < 1e-4, "the power at k = 0 is flux squared");
}

void check_measuring_from_threads() {
  const int shapes[][2] = {{48, 48}, {47, 47}, {32, 45}, {4, 5}, {7, 130}, {96, 64}, {101, 25}};
  run_parallel(std::size(shapes), 1, 3, [&](WorkQueue& queue) {
    for (Index i, end; queue.take(i, end);) {
      check_measuring<float>(shapes[i][0], shapes[i][1]);
      check_measuring<double>(shapes[i][0], shapes[i][1]);
    }
  });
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

void check_sky_pairs() {
  constexpr int n = 701, patches = 3;
  constexpr double least = 0.1, most = 0.5;
  std::vector<double> xyz = normals<double>(3 * n, 1, 3);
  const auto values = normals<float>(n * Source::kValues, 1, 4);
  std::vector<Source> sources(n);
  std::vector<int> patch(n), lot(n);
  int starts[patches + 1] = {};
  double pairs = 0;
  for (int i = 0; i < n; ++i) {
    const double norm = std::hypot(xyz[i], xyz[n + i], xyz[2 * n + i]);
    for (int axis = 0; axis < 3; ++axis) xyz[axis * n + i] /= norm;
    std::copy_n(&values[i * Source::kValues], Source::kValues, sources[i].values);
    sources[i].key = i;
    patch[i] = i * patches / n;
    starts[patch[i] + 1] = i + 1;
    for (int j = 0; j < i; ++j) {
      const double cosine =
          xyz[i] * xyz[j] + xyz[n + i] * xyz[n + j] + xyz[2 * n + i] * xyz[2 * n + j];
      pairs += cosine <= std::cos(least) && cosine > std::cos(most);
    }
  }
  const SkyCatalog sky(SkyIndex(xyz.data(), patch.data(), lot.data(), n, patches), sources.data(),
                       nullptr, nullptr, 0);
  const PairGrid grid = make_pair_grid({1, 2}, {1, 2}, 1, std::vector<double>(kPairTrials, 0.5));
  const TrialBins bins({1}, {-0.1, 0, 0.1});
  // Checks the pairs found, and that a tally counts each `times` times.
  const auto check = [&](auto make_tally, int times) {
    double found = 0, counted = 0;
    run_parallel(patches, 1, patches, [&](WorkQueue& queue) {
      auto tally = make_tally();
      for (Index p, end; queue.take(p, end);) {
        const auto sums =
            tally_pairs({sky, sky, false, least, most}, int(p), starts[p], starts[end], tally).sums;
        queue.exclusively([&] {
          for (auto row = sums.begin(); row != sums.end(); row += 2 + tally.size()) {
            found += row[0];
            counted = std::accumulate(row + 2, row + 2 + tally.size(), counted);
          }
        });
      }
    });
    expect(found == pairs, "the tree finds the pairs of a plain loop");
    expect(!times || counted == times * pairs, "each pair is counted at each trial");
  };
  check([&] { return JointTally(grid, grid); }, 2 * kPairTrials);
  check([&] { return ProfileTally(bins, bins); }, 2 * bins.trials());
  check([] { return MeanTally(false); }, 0);
}

}  // namespace

int main() {
  for (const std::string& name : available_isas()) {
    select_isa(name);
    check_drawing();
    check_bin_counts();
    check_sky_pairs();
    if (fftw::linked()) check_measuring_from_threads();
    std::printf("%s: passed%s\n", name.c_str(), fftw::linked() ? "" : ", without FFTW");
  }
}
