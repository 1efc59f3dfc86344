// Vector types and helpers, at the width of the instruction set being compiled.
//
// Kernel files must not instantiate standard-library templates on shared types: the linker keeps
// one copy of each, and it could be the AVX-512 one.
#pragma once

#include <cstdint>
#include <cstring>
#include <type_traits>
#include <utility>

#include "pdfsym/kernels.hpp"

#define PDFSYM_UNROLLED(i, N) _Pragma("GCC unroll 18") for (int i = 0; i < N; ++i)
// No turn of the loop that follows reads what another writes.
#ifdef __clang__
#define PDFSYM_INDEPENDENT _Pragma("clang loop vectorize(assume_safety)")
#else
#define PDFSYM_INDEPENDENT _Pragma("GCC ivdep")
#endif
#define PDFSYM_INLINE [[gnu::always_inline]] inline

namespace pdfsym::PDFSYM_ISA {

// Each kernel file enters its functions in the table.
void add_spectrum_kernels(Kernels& table);
void add_pass_kernels(Kernels& table);
void add_moment_kernels(Kernels& table);
void add_coupling_kernels(Kernels& table);
void add_line_kernels(Kernels& table);
void add_cell_kernels(Kernels& table);
void add_tree_kernels(Kernels& table);
void add_bin_kernels(Kernels& table);
void add_pair_kernels(Kernels& table);
void add_draw_kernels(Kernels& table);
void add_filter_kernels(Kernels& table);
void add_cell_transform_kernels(Kernels& table);
void add_point_kernels(Kernels& table);
void add_frame_kernels(Kernels& table);
void add_ridge_kernels(Kernels& table);
void add_psi_kernels(Kernels& table);

template <class T, int N>
struct VectorOf {
  typedef T type __attribute__((vector_size(N * sizeof(T))));
};

template <class T>
constexpr int kLanes = PDFSYM_BYTES / sizeof(T);
template <class T, int N = kLanes<T>>
using Vec = typename VectorOf<T, N>::type;
template <class T>
using IntLike = std::conditional_t<sizeof(T) == 4, std::int32_t, std::int64_t>;
template <class T>
using Mask = Vec<IntLike<T>>;
template <class V>
using Element = std::decay_t<decltype(std::declval<V>()[0])>;

using FloatVec = Vec<float>;
using ComplexVec = Complex<FloatVec>;
constexpr int kFloats = kLanes<float>;

template <class T, int N = kLanes<T>>
inline Vec<T, N> load(const T* from) {
  Vec<T, N> v;
  std::memcpy(&v, from, sizeof v);
  return v;
}

// For a vector that has several uses, each of which the compiler might let read it again.
template <class T>
PDFSYM_INLINE Vec<T> load_once(const T* from) {
  Vec<T> v = load(from);
#if PDFSYM_BYTES > 16
  asm("" : "+v"(v));
#endif
  return v;
}

template <class T, class V>
inline void store(T* to, V v) {
  std::memcpy(to, &v, sizeof v);
}

template <class T>
inline Vec<T> splat(T x) {
  return x - Vec<T>{};
}

template <class V, class Index, std::size_t... I>
inline V shuffle_lanes(V a, V b, Index index, std::index_sequence<I...>) {
#ifdef __clang__
  return __builtin_shufflevector(a, b, index(I)...);
#else
  using Lane = IntLike<Element<V>>;
  return __builtin_shuffle(a, b, Vec<Lane, sizeof...(I)>{Lane(index(I))...});
#endif
}

// Lane i of the result is lane index(i) of a followed by b.
template <class V, class Index>
inline V shuffle(V a, V b, Index index) {
  return shuffle_lanes(a, b, index, std::make_index_sequence<sizeof(V) / sizeof(Element<V>)>{});
}

template <class V>
inline V swap_pairs(V v) {
  return shuffle(v, v, [](int i) { return i ^ 1; });
}

// Even lanes from a, odd lanes from b.
template <class V>
inline V blend_pairs(V a, V b) {
  return shuffle(a, b, [](int i) { return i + i % 2 * kLanes<Element<V>>; });
}

// Lane j of vector i becomes lane i of vector j. Processors shuffle fastest within blocks of 16
// bytes, or by whole blocks, so the squares that those span are transposed first, and then moved.
template <class V, int N>
PDFSYM_INLINE void transpose(V (&rows)[N]) {
  constexpr int block = 16 / sizeof(Element<V>), blocks = N / block;
  V next[N];
  PDFSYM_UNROLLED(round, __builtin_ctz(block)) {
    PDFSYM_UNROLLED(k, N / 2) {
      const int first = k / (block / 2) * block, own = k % (block / 2);
      const V a = rows[first + own], b = rows[first + own + block / 2];
      const auto zip = [](int i) { return i / block * block + i % block / 2 + i % 2 * N; };
      next[first + 2 * own] = shuffle(a, b, zip);
      next[first + 2 * own + 1] = shuffle(a, b, [=](int i) { return zip(i) + block / 2; });
    }
    PDFSYM_UNROLLED(k, N) rows[k] = next[k];
  }
  PDFSYM_UNROLLED(round, __builtin_ctz(blocks)) {
    PDFSYM_UNROLLED(k, N / 2) {
      const int from = k / block * 2 * block + k % block;
      const V a = rows[from], b = rows[from + block];
      const auto even = [](int i) { return i / block * 2 * block + i % block; };
      next[k] = shuffle(a, b, even);
      next[k + N / 2] = shuffle(a, b, [=](int i) { return even(i) + block; });
    }
    PDFSYM_UNROLLED(k, N) rows[k] = next[k];
  }
}

template <class V>
inline V abs(V v) {
  using T = Element<V>;
  return V(Mask<T>(v) & ~Mask<T>(splat(T(-0.0))));
}

template <class V>
inline V min(V a, V b) {
  return a < b ? a : b;
}

template <class V>
inline V max(V a, V b) {
  return a > b ? a : b;
}

inline Vec<float> sqrt(Vec<float> v) {
  float lanes[kLanes<float>];
  store(lanes, v);
  for (float& lane : lanes) lane = __builtin_sqrtf(lane);
  return load(lanes);
}

// Stores the chosen lanes side by side, and returns their number. It may write a whole vector.
template <class T, class V>
inline int store_chosen(T* to, V values, Mask<float> chosen) {
#if PDFSYM_BYTES == 64
  const auto bits = __builtin_ia32_cvtd2mask512(chosen);
  store(to, __builtin_ia32_compresssi512_mask(Mask<float>(values), Mask<float>(values), bits));
  return __builtin_popcount(bits);
#else
  int count = 0;
  PDFSYM_UNROLLED(lane, kFloats) to[count] = values[lane], count -= chosen[lane];
  return count;
#endif
}

inline bool any(Mask<float> chosen) {
#if PDFSYM_BYTES == 64
  return __builtin_ia32_cvtd2mask512(chosen);
#elif PDFSYM_BYTES == 32
  return __builtin_ia32_movmskps256(FloatVec(chosen));
#else
  const auto halves = Vec<std::int64_t>(chosen);
  return halves[0] | halves[1];
#endif
}

// 0, 1, 2, ...
inline Vec<float> lane_numbers() {
  Vec<float> numbers{};
  for (int lane = 0; lane < kLanes<float>; ++lane) numbers[lane] = float(lane);
  return numbers;
}

inline Mask<float> lane_indices() { return __builtin_convertvector(lane_numbers(), Mask<float>); }

// Combines all lanes with op, halving their number at each step.
template <int Step, class V, class Op>
inline Element<V> reduce(V v, Op op) {
  if constexpr (Step == 0) {
    return v[0];
  } else {
    return reduce<Step / 2>(op(v, shuffle(v, v, [](int i) { return i ^ Step; })), op);
  }
}

template <class V>
inline Element<V> sum(V v) {
  return reduce<kLanes<Element<V>> / 2>(v, [](V a, V b) { return a + b; });
}

template <class V>
inline Element<V> smallest(V v) {
  return reduce<kLanes<Element<V>> / 2>(v, [](V a, V b) { return min(a, b); });
}

}  // namespace pdfsym::PDFSYM_ISA
