// The core's kernels with each instruction set, and the limits that they can be held against.
#include <benchmark/benchmark.h>

#include <cstring>
#include <random>

#include "pdfsym/bin_counts.hpp"
#include "pdfsym/draw.hpp"
#include "pdfsym/filter.hpp"
#include "pdfsym/isa.hpp"
#include "pdfsym/pair_counts.hpp"

using namespace pdfsym;
using benchmark::Counter;
using benchmark::State;

namespace {

constexpr int kSide = 48, kPixels = kSide * kSide;
constexpr Index kBeyondCaches = 1 << 28;  // bytes
constexpr Profile kMoffat{3.5f, 0.09f, 1 / 9.f, 0, 1 / 9.f, 9, 9, 9};

template <class T>
std::vector<T> normals(Index n, double mean = 0, double sigma = 1) {
  static std::mt19937 engine;
  std::normal_distribution<T> normal(mean, sigma);
  std::vector<T> values(n);
  for (T& value : values) value = normal(engine);
  return values;
}

const std::vector<float>& pixels() {
  static const auto values = normals<float>(kBeyondCaches / 4);
  return values;
}

Stamps stamps(Index count) { return {pixels().data(), PixelType::kFloat, count, kSide, kSide}; }

void time_each(State& state, const char* item, double items) {
  state.counters[item] = Counter(items, Counter::kIsIterationInvariantRate | Counter::kInvert);
}

void read_memory(State& state) {
  const auto& values = pixels();
  for (auto _ : state) {
    unsigned seen = 0;
    for (std::size_t i = 0; i < values.size(); i += 16) {  // one word of each cache line
      unsigned word;
      std::memcpy(&word, &values[i], sizeof word);
      seen |= word;
    }
    benchmark::DoNotOptimize(seen);
  }
  time_each(state, "stamp", kBeyondCaches / (4. * kPixels));
  time_each(state, "point", kBeyondCaches / 16.);
}

// Two such passes transform two real stamps, so one is the least that a stamp can cost this way.
void fftw_row_pass(State& state) {
  const fftw::Functions& library = fftw::functions(true);
  Buffer<float> in(2 * kPixels), out(2 * kPixels);
  const fftw::Dimension row{kSide, 1, 1}, rows{kSide, kSide, kSide};
  const unsigned patient = 1 << 5;
  void* plan = library.plan(1, &row, 1, &rows, in.data(), out.data(), -1, patient);
  for (auto _ : state) library.execute(plan, in.data(), out.data());
  library.destroy(plan);
  time_each(state, "stamp", 1);
}

void transform(State& state, Index count) {
  const auto grid = Grid<float>::get(kSide, kSide, 0.8);
  Transformer<float> transformer(*grid);
  Spectrum<float> spectrum(*grid);
  const Stamps all = stamps(count);
  Index i = 0;
  for (auto _ : state) transformer(all, i++ % count, spectrum);
  time_each(state, "stamp", 1);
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
  Spectrum<float> spectrum(*grid);
  transformer(stamps(1), 0, spectrum);
  const Buffer<float> white(grid->size(), 1);
  const NetPower<float> power{spectrum.power.data(), spectrum.power.data(), 0.5f, 1, white.data()};
  for (auto _ : state) benchmark::DoNotOptimize(grid->kernels.moments(filter.weights(), power));
  time_each(state, "stamp", 1);
}

void bin_counts(State& state) {
  static const auto g = normals<double>(kBeyondCaches / 16), b = normals<double>(g.size(), 1, 0.3);
  std::vector<double> trials(1000);
  for (std::size_t t = 0; t < trials.size(); ++t) trials[t] = 2e-5 * double(t);
  const TrialBins bins({0.32, 0.67, 1.15}, trials);
  std::vector<std::int64_t> counts(bins.trials() * bins.bins());
  for (auto _ : state) count_bins(bins, g.data(), b.data(), false, g.size(), 1, counts.data());
  time_each(state, "point", double(g.size()));
}

void pair_counts(State& state) {
  constexpr int n = 1 << 14;
  const std::vector<float> edges{0.32f, 0.67f, 1.15f};
  PairCounter counter(make_pair_grid(edges, edges, 0.01, normals<double>(kPairTrials, 0, 1e-3)));
  const float* x = pixels().data();
  for (auto _ : state) counter.add(x, x + n, x + 2 * n, x + 3 * n, x + 4 * n, x + 5 * n, n);
  time_each(state, "pair", n);
}

void drawing(State& state) {
  constexpr int count = 64, points = 100;
  const auto x = normals<float>(count * points, kSide / 2, 2);
  const auto y = normals<float>(count * points, kSide / 2, 2);
  const std::vector<float> flux(count * points, 1);
  std::vector<float> out(count * kPixels);
  const PointSources sources{x.data(), y.data(), flux.data(), count, points};
  for (auto _ : state) draw(sources, kMoffat, kSide, kSide, 1, out.data());
  time_each(state, "stamp", count);
}

}  // namespace

int main(int argc, char** argv) {
  benchmark::RegisterBenchmark("limit/read_memory", read_memory);
  benchmark::RegisterBenchmark("limit/fftw_row_pass", fftw_row_pass);
  const std::pair<const char*, void (*)(State&)> kernels[] = {
      {"transform_in_cache", [](State& state) { transform(state, 2); }},
      {"transform_from_memory",
       [](State& state) { transform(state, kBeyondCaches / 4 / kPixels); }},
      {"moment_sums", moment_sums},
      {"bin_counts", bin_counts},
      {"pair_counts", pair_counts},
      {"drawing", drawing}};
  for (const auto& kernel : kernels) {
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
