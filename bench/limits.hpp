// What this core can do at best, and how far a kernel is from that.
#pragma once

#include <benchmark/benchmark.h>

#include <algorithm>
#include <chrono>
#include <cstring>
#include <random>
#include <string>
#include <vector>

#include "pdfsym/isa.hpp"

namespace pdfsym::bench {

constexpr Index kBeyondCaches = 1 << 28;  // bytes

template <class T>
std::vector<T> normals(Index n, double mean = 0, double sigma = 1) {
  static std::mt19937 engine;
  std::normal_distribution<T> normal(mean, sigma);
  std::vector<T> values(n);
  for (T& value : values) value = normal(engine);
  return values;
}

inline const std::vector<float>& pixels() {
  static const auto values = normals<float>(kBeyondCaches / 4);
  return values;
}

template <class Work>
double seconds_of(Work work) {
  const auto start = std::chrono::steady_clock::now();
  work();
  return std::chrono::duration<double>(std::chrono::steady_clock::now() - start).count();
}

template <class Work>
double least_seconds(Work work) {
  return std::min({seconds_of(work), seconds_of(work), seconds_of(work)});
}

// The time for a byte from main memory. One word of each cache line is read.
inline double byte_seconds() {
  const float* values = pixels().data();
  static const double seconds = least_seconds([&] {
    unsigned seen = 0, word;
    for (Index i = 0; i < kBeyondCaches / 4; i += 16)
      std::memcpy(&word, values + i, 4), seen |= word;
    benchmark::DoNotOptimize(seen);
  });
  return seconds / kBeyondCaches;
}

constexpr int kChains = 12, kTurns = 1 << 20;

// Multiplies and adds in chains that do not wait for each other.
template <class V>
[[gnu::always_inline]] inline void multiply_and_add(float factor) {
  V sums[kChains];
  for (int k = 0; k < kChains; ++k) sums[k] = V{} + float(k);
  for (int i = 0; i < kTurns; ++i) {
#pragma GCC unroll 12
    for (V& sum : sums) sum = sum * factor + 1;
  }
  for (V sum : sums) benchmark::DoNotOptimize(sum);
}

typedef float Floats4 __attribute__((vector_size(16)));
#ifdef __x86_64__
typedef float Floats8 __attribute__((vector_size(32)));
typedef float Floats16 __attribute__((vector_size(64)));
[[gnu::target("avx2,fma")]] inline void on_avx2(float x) { multiply_and_add<Floats8>(x); }
[[gnu::target("avx512f")]] inline void on_avx512(float x) { multiply_and_add<Floats16>(x); }
#endif

// The time for a product or a sum of floats, with the chosen instruction set.
inline double flop_seconds() {
  const int lanes = kernels().floats.lanes;
  void (*work)(float) = [](float x) { multiply_and_add<Floats4>(x); };
#ifdef __x86_64__
  work = lanes == 16 ? on_avx512 : lanes == 8 ? on_avx2 : work;
#endif
  float factor = 0.5f;
  benchmark::DoNotOptimize(factor);
  return least_seconds([&] { work(factor); }) / (2. * kChains * kTurns * lanes);
}

// What one item needs at least: operations, and bytes that must come from main memory.
struct Needs {
  double flops, bytes;
};

// Times some work on so many items. Reports the time for each, and that over the longer of the
// times that its needs would take.
template <class Work>
void time_each(benchmark::State& state, double items, Needs needs, Work work) {
  const double limit = std::max(needs.flops * flop_seconds(), needs.bytes * byte_seconds());
  const double seconds = seconds_of([&] {
    for (auto _ : state) work();
  });
  const double each = seconds / double(state.iterations()) / items;
  state.counters["ns_each"] = 1e9 * each, state.counters["ns_limit"] = 1e9 * limit;
  state.counters["over_limit"] = each / limit;
}

}  // namespace pdfsym::bench
