// What a ColumnTransform does without FFTW.
#include "kernels/simd.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

// The DFT of N vectors of complex numbers, in place.
template <int N, class V>
void butterfly(V (&x)[N]) {
  using T = Element<V>;
  const V minus_i = blend_pairs(splat(T(1)), splat(T(-1)));  // once the parts are swapped
  if constexpr (N == 4) {
    const V a = x[0] + x[2], b = x[0] - x[2], c = x[1] + x[3], d = swap_pairs(x[1] - x[3]);
    x[0] = a + c;
    x[1] = b + d * minus_i;
    x[2] = a - c;
    x[3] = b - d * minus_i;
  } else {
    V sums[N / 2], differences[N / 2];
    const V first = x[0];
#pragma GCC unroll 4
    for (int j = 1; j <= N / 2; ++j) {
      sums[j - 1] = x[j] + x[N - j];
      differences[j - 1] = swap_pairs(x[j] - x[N - j]);
      x[0] += sums[j - 1];
    }
#pragma GCC unroll 4
    for (int k = 1; k <= N / 2; ++k) {
      V even = first, odd{};
#pragma GCC unroll 4
      for (int j = 1; j <= N / 2; ++j) {
        even += sums[j - 1] * T(__builtin_cos(2 * kPi * j * k / N));
        odd += differences[j - 1] * (minus_i * T(__builtin_sin(2 * kPi * j * k / N)));
      }
      x[k] = even + odd;
      x[N - k] = even - odd;
    }
  }
}

// The last step of Cooley and Tukey's method: each row holds the transforms of its Strands
// interleaved strands one after another, and ends as the transform of the whole.
template <class T, int Strands>
void join_strands(const PassShape& shape, const T* table, T* rows) {
  using V = Vec<T>;
  constexpr int lanes = kLanes<T>;
  const int each = 2 * shape.length / Strands, stride = shape.out_stride, count = shape.columns;
  for (int k = 0; k < each; k += lanes) {
    V cosine[Strands], sine[Strands];
    for (int p = 1; p < Strands; ++p, table += 2 * lanes) {
      cosine[p] = load(table);
      sine[p] = load(table + lanes);
    }
    for (T* row = rows + k; row < rows + count * stride; row += stride) {
      V x[Strands];
#pragma GCC unroll 8
      for (int p = 0; p < Strands; ++p) {
        x[p] = load(row + p * each);
        if (p) x[p] = x[p] * cosine[p] + swap_pairs(x[p]) * sine[p];
      }
      butterfly(x);
#pragma GCC unroll 8
      for (int p = 0; p < Strands; ++p) store(row + p * each, x[p]);
    }
  }
}

// One complex number in every pair of lanes.
template <class T>
Vec<T> splat_complex(const T* from) {
  if constexpr (sizeof(T) == 4) {
    std::int64_t both;
    std::memcpy(&both, from, sizeof both);
    return Vec<T>(splat(both));
  } else {
    return blend_pairs(splat(from[0]), splat(from[1]));
  }
}

// X(±k) = Σ_j (x_j + x_-j) cos(2πjk/n) ∓ i Σ_j (x_j - x_-j) sin(2πjk/n), four columns at a time.
template <class T>
void direct_sum(const PassShape& shape, const T* table, T* in, T* out) {
  using V = Vec<T>;
  constexpr int lanes = kLanes<T>, step = lanes / 2, batch = 4;
  const int n = shape.length, terms = n / 2 + 1, stride = shape.in_stride;
  for (int j = 1; 2 * j < n; ++j) {
    for (int x = 0; x < 2 * shape.columns; x += lanes) {
      const V a = load(in + j * stride + x), b = load(in + (n - j) * stride + x);
      store(in + j * stride + x, a + b);
      store(in + (n - j) * stride + x, swap_pairs(a - b));
    }
  }
  for (int first = 0; first < shape.columns; first += batch) {
    const T* factors = table;
    for (int k = 0; k < terms; k += step) {
      V even[batch] = {}, odd[batch] = {};
      for (int j = 0; j < terms; ++j, factors += 2 * lanes) {
        const V cosine = load(factors), sine = load(factors + lanes);
        for (int c = 0; c < batch; ++c) {
          even[c] += cosine * splat_complex(in + j * stride + 2 * (first + c));
          odd[c] += sine * splat_complex(in + (j ? n - j : 0) * stride + 2 * (first + c));
        }
      }
      for (int c = 0; c < batch; ++c) {
        T* row = out + (first + c) * shape.out_stride;
        const V plus = even[c] + odd[c], minus = even[c] - odd[c];
        for (int i = 0; i < step && k + i < terms; ++i) {
          row[2 * (k + i)] = plus[2 * i];
          row[2 * (k + i) + 1] = plus[2 * i + 1];
          if (k + i == 0) continue;
          row[2 * (n - k - i)] = minus[2 * i];
          row[2 * (n - k - i) + 1] = minus[2 * i + 1];
        }
      }
    }
  }
}

template <class T>
void add(PixelKernels<T>& table) {
  table.join_strands[3] = join_strands<T, 3>;
  table.join_strands[4] = join_strands<T, 4>;
  table.join_strands[5] = join_strands<T, 5>;
  table.join_strands[7] = join_strands<T, 7>;
  table.direct_sum = direct_sum<T>;
}

}  // namespace

void add_pass_kernels(Kernels& table) {
  add(table.floats);
  add(table.doubles);
}

}  // namespace pdfsym::PDFSYM_ISA
