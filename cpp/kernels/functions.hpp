// Elementary functions and random numbers, on whole vectors.
#pragma once

#include <initializer_list>

#include "kernels/simd.hpp"

namespace pdfsym::PDFSYM_ISA {

// exp(-x) for x > -80, as 2^n times a Taylor series; it levels off before it would underflow.
template <class V>
inline V exp_minus(V x) {
  using T = Element<V>;
  constexpr bool single = sizeof(T) == 4;
  constexpr int mantissa = single ? 23 : 52, bias = single ? 127 : 1023, terms = single ? 6 : 12;
  // Adding this rounds to an integer, and leaves the biased exponent in the lowest bits.
  constexpr T shifter = T(3ll << (mantissa - 1)) + bias;
  x = min(x, splat(T(single ? 40 : 300)));
  const V shifted = shifter - x * T(1.4426950408889634);
  const V rest = (shifter - shifted) * T(0.6931471805599453) - x;
  V series = splat(T(1));
#pragma GCC unroll 12
  for (int k = terms; k > 0; --k) series = 1 + series * (rest * (T(1) / k));
  using Bits = Vec<std::make_unsigned_t<IntLike<T>>>;
  return series * V(Bits(shifted) << mantissa);
}

// ln(x) for normal floats x > 0: the exponent, plus a series for the mantissa scaled to about 1.
template <class V>
inline V log(V x) {
  using Ints = Vec<std::int32_t, sizeof(V) / sizeof(float)>;
  const Ints exponent = (Ints(x) - 0x3f3504f3) >> 23;
  const V mantissa = V(Ints(x) - exponent * (1 << 23));
  const V s = (mantissa - 1) / (mantissa + 1), s2 = s * s;
  const V series = 2 + s2 * (2.f / 3 + s2 * (2.f / 5 + s2 * (2.f / 7 + s2 * (2.f / 9))));
  return __builtin_convertvector(exponent, V) * 0.6931471806f + s * series;
}

// A bijection in which each bit of the result depends on all bits of x.
inline Vec<std::uint32_t> scramble(Vec<std::uint32_t> x) {
  x = (x ^ x >> 16) * 0x7feb352du;
  x = (x ^ x >> 15) * 0x846ca68bu;
  return x ^ x >> 16;
}

// Element `counter` of the stream that a key names.
inline Vec<std::uint32_t> random_bits(Vec<std::uint32_t> counter, std::uint64_t key) {
  return scramble(scramble(counter + std::uint32_t(key)) ^ std::uint32_t(key >> 32));
}

// Box and Muller's method: two independent normal deviates, out to 6.6 sigma, from each two words
// of random bits. Short loops keep more vectors in flight than one long one would.
inline void to_normals(const std::uint32_t* a, const std::uint32_t* b, int n, float* first,
                       float* second) {
  using V = Vec<float>;
  constexpr int lanes = kLanes<float>;
  for (int i = 0; i < n; i += lanes) {
    const V uniform = (__builtin_convertvector(Mask<float>(load(a + i) >> 1), V) + 0.5f) * 0x1p-31f;
    store(first + i, abs(2 * log(uniform)));
  }
  for (int i = 0; i < n; ++i) first[i] = __builtin_sqrtf(first[i]);
  for (int i = 0; i < n; i += lanes) {
    // The top bits give an angle within ±π/2, and the lowest bit turns it by π.
    const V t = __builtin_convertvector(Mask<float>(load(b + i)), V) * float(kPi * 0x1p-32);
    const V t2 = t * t, radius = V(Vec<std::uint32_t>(load(first + i)) ^ load(b + i) << 31);
    V cosine = splat(-1.f / 3628800), sine = splat(-1.f / 39916800);
    for (float term : {1.f / 40320, -1.f / 720, 1.f / 24, -1.f / 2, 1.f})
      cosine = cosine * t2 + term;
    for (float term : {1.f / 362880, -1.f / 5040, 1.f / 120, -1.f / 6, 1.f})
      sine = sine * t2 + term;
    store(first + i, radius * cosine);
    store(second + i, radius * t * sine);
  }
}

}  // namespace pdfsym::PDFSYM_ISA
