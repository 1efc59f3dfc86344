#include "kernels/fourier.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

template <class V>
PDFSYM_INLINE Complex<V> times_minus_i(Complex<V> z) {
  return {z.imag, -z.real};
}

// z exp(-2πik/n), for constant k and n. The last factor can fuse with the sums that follow.
template <class V>
PDFSYM_INLINE Complex<V> turned(Complex<V> z, int k, int n) {
  using T = Element<V>;
  if (k == 0) return z;
  if (4 * k == n) return times_minus_i(z);
  const T cosine = T(__builtin_cos(2 * kPi * k / n)), tangent = T(__builtin_tan(2 * kPi * k / n));
  return {(z.real + tangent * z.imag) * cosine, (z.imag - tangent * z.real) * cosine};
}

// A short DFT, in registers.
template <int N, class V>
PDFSYM_INLINE void short_transform(Complex<V> (&x)[N]) {
  using C = Complex<V>;
  using T = Element<V>;
  if constexpr (N == 2) {
    const C first = x[0];
    x[0] = first + x[1], x[1] = first - x[1];
  } else if constexpr (N == 4) {
    const C a = x[0] + x[2], b = x[0] - x[2], c = x[1] + x[3], d = times_minus_i(x[1] - x[3]);
    x[0] = a + c, x[1] = b + d, x[2] = a - c, x[3] = b - d;
  } else if constexpr (N % 2) {
    C sums[N / 2], differences[N / 2];
    const C first = x[0];
    PDFSYM_UNROLLED(j, N / 2) {
      sums[j] = x[1 + j] + x[N - 1 - j], differences[j] = times_minus_i(x[1 + j] - x[N - 1 - j]);
      x[0] += sums[j];
    }
    PDFSYM_UNROLLED(k, N / 2) {
      C even = first, odd{};
      PDFSYM_UNROLLED(j, N / 2) {
        const double angle = 2 * kPi * (1 + j) * (1 + k) / N;
        const C term = differences[j] * splat(T(__builtin_sin(angle)));
        even += sums[j] * splat(T(__builtin_cos(angle))), odd = j ? odd + term : term;
      }
      x[1 + k] = even + odd, x[N - 1 - k] = even - odd;
    }
  } else {
    C strands[N / 4][4];
    PDFSYM_UNROLLED(j, N / 4) {
      PDFSYM_UNROLLED(k, 4) strands[j][k] = x[j + k * (N / 4)];
      short_transform(strands[j]);
    }
    PDFSYM_UNROLLED(k, 4) {
      C across[N / 4];
      PDFSYM_UNROLLED(j, N / 4) across[j] = turned(strands[j][k], j * k, N);
      short_transform(across);
      PDFSYM_UNROLLED(j, N / 4) x[k + 4 * j] = across[j];
    }
  }
}

// Row i of the input has its real parts at in + i * stride, and the others `imag` numbers later.
// With `Sized`, it returns the sum of their sizes in each lane.
template <int Radix, bool Sized, class T>
Vec<T> first_stage(const Stages<T>& stages, const T* in, Index imag, Index stride, T* out,
                   Ahead& ahead) {
  const int count = stages.length / Radix, *starts = stages.starts;
  Ahead own = ahead;
  Vec<T> sizes[2] = {};
  for (int i = 0; i < count; ++i, out += Radix * kStripRow<T>) {
    // Pixels come from afar themselves, and would queue behind what is fetched.
    if constexpr (!Sized) own.fetch(Radix * sizeof(Vec<T>) / 2);
    Complex<Vec<T>> x[Radix];
    const T* from = in + starts[i] * stride;
    PDFSYM_UNROLLED(m, Radix) {
      x[m] = {load_once(from), load_once(from + imag)}, from += count * stride;
      if constexpr (Sized) sizes[m % 2] += abs(x[m].real) + abs(x[m].imag);
    }
    short_transform(x);
    PDFSYM_UNROLLED(m, Radix) store_row(out, m, x[m]);
  }
  ahead = own;
  return sizes[0] + sizes[1];
}

// Joins transforms of length `done`, Radix at a time.
template <int Radix, class T>
void later_stage(int length, int done, const Complex<T>* twiddles, T* strip, Ahead& ahead) {
  Ahead own = ahead;
  for (int block = 0; block < length; block += done * Radix) {
    for (int k = 0; k < done; ++k) {
      own.fetch(Radix * sizeof(Vec<T>) / 4);
      Complex<Vec<T>> x[Radix];
      T* rows = strip + (block + k) * kStripRow<T>;
      PDFSYM_UNROLLED(m, Radix) x[m] = load_row(rows, m * done);
      if (k) {
        const Complex<T>* w = twiddles + (k - 1) * (Radix - 1);
        PDFSYM_UNROLLED(m, Radix - 1) x[1 + m] = x[1 + m] * splat_parts(w[m]);
      }
      short_transform(x);
      PDFSYM_UNROLLED(m, Radix) store_row(rows, m * done, x[m]);
    }
  }
  ahead = own;
}

template <bool Sized, class T>
Vec<T> run_stages(const Stages<T>& stages, const T* in, Index imag, Index stride, T* out,
                  Ahead& ahead) {
  int done = stages.radix[0];
  const auto first = done == 16  ? first_stage<16, Sized, T>
                     : done == 8 ? first_stage<8, Sized, T>
                                 : first_stage<4, Sized, T>;
  const Vec<T> sizes = first(stages, in, imag, stride, out, ahead);
  const Complex<T>* twiddles = stages.twiddles;
  for (int stage = 1; stage < stages.count; ++stage) {
    const int radix = stages.radix[stage];
    const auto later = radix == 8   ? later_stage<8, T>
                       : radix == 5 ? later_stage<5, T>
                       : radix == 4 ? later_stage<4, T>
                                    : later_stage<3, T>;
    later(stages.length, done, twiddles, out, ahead);
    twiddles += (done - 1) * (radix - 1), done *= radix;
  }
  return sizes;
}

// With Z the transform of the even rows plus i times the odd ones, and w = exp(-2πik/length):
// 2X(k) = [Z(k) + Z*(-k)] - i w [Z(k) - Z*(-k)].
template <class T>
void untangle(const RealStages<T>& stages, bool nyquist, T* strip, Ahead& ahead) {
  using C = Complex<Vec<T>>;
  const int half = stages.half.length;
  const Complex<T>* turns = stages.turns;
  const C zero = load_row(strip, 0) * splat(T(2));
  store_row(strip, 0, {zero.real + zero.imag, nyquist ? zero.real - zero.imag : Vec<T>{}});
  Ahead coming = ahead;
  for (int k = 1; 2 * k <= half; ++k) {
    coming.fetch(sizeof(Vec<T>));
    const C own = load_row(strip, k), opposite = conj(load_row(strip, half - k));
    const C even = own + opposite, odd = times_minus_i((own - opposite) * splat_parts(turns[k]));
    store_row(strip, k, even + odd);
    store_row(strip, half - k, conj(even - odd));
  }
  ahead = coming;
}

// Transposes as many rows as half a vector has lanes, so that each vector holds two columns.
template <class T>
void turn_in_pairs(const T* strip, T* to) {
  constexpr int lanes = kLanes<T>, count = lanes / 2;
  for (int part = 0; part < kStripRow<T>; part += lanes) {
    Vec<T> rows[count], next[count];
    PDFSYM_UNROLLED(i, count) rows[i] = load_once(strip + i * kStripRow<T> + part);
    PDFSYM_UNROLLED(round, __builtin_ctz(count)) {
      PDFSYM_UNROLLED(i, count / 2) {
        const Vec<T> a = rows[i], b = rows[i + count / 2];
        next[2 * i] = shuffle(a, b, [](int k) { return k / 2 + k % 2 * lanes; });
        next[2 * i + 1] = shuffle(a, b, [](int k) { return count + k / 2 + k % 2 * lanes; });
      }
      PDFSYM_UNROLLED(i, count) rows[i] = next[i];
    }
    PDFSYM_UNROLLED(i, count) store(to + i * kStripRow<T> + part, rows[i]);
  }
}

}  // namespace

template <class T>
void transform_strip(const Stages<T>& stages, const T* in, T* out, Ahead& ahead) {
  run_stages<false>(stages, in, kLanes<T>, kStripRow<T>, out, ahead);
}

template <class T>
void turn_strip(const T* strip, int rows, int first, T* strips, Index stride, Ahead& ahead) {
  constexpr int lanes = kLanes<T>;
  Ahead own = ahead;
  T* to = strips + first * kStripRow<T>;
  for (int row = 0; row < rows; row += lanes, strip += lanes * kStripRow<T>, to += stride) {
    for (int part = 0; part < kStripRow<T>; part += lanes) {
      own.fetch(lanes * sizeof(Vec<T>) / 4);
      Vec<T> square[lanes];
      PDFSYM_UNROLLED(i, lanes) square[i] = load(strip + i * kStripRow<T> + part);
      transpose(square);
      PDFSYM_UNROLLED(i, lanes) store(to + i * kStripRow<T> + part, square[i]);
    }
  }
  ahead = own;
}

template <class T>
T transform_real_columns(const RealStages<T>& stages, const T* pixels, int stride, int columns,
                         int rows, bool nyquist, T* scratch, T* strips, Index strip_stride,
                         T* paired, Ahead& ahead) {
  Vec<T> sizes{};
  for (int x = 0; x < columns; x += kLanes<T>) {
    sizes += run_stages<true>(stages.half, pixels + x, stride, 2 * stride, scratch, ahead);
    untangle(stages, nyquist, scratch, ahead);
    const int whole = paired ? rows - kLanes<T> / 2 : rows;
    turn_strip(scratch, whole, x, strips, strip_stride, ahead);
    if (paired) turn_in_pairs(scratch + whole * kStripRow<T>, paired + x / 2 * kStripRow<T>);
  }
  return sum(sizes);
}

#define PDFSYM_INSTANTIATE(T)                                                                    \
  template void transform_strip(const Stages<T>&, const T*, T*, Ahead&);                         \
  template void turn_strip(const T*, int, int, T*, Index, Ahead&);                               \
  template T transform_real_columns(const RealStages<T>&, const T*, int, int, int, bool, T*, T*, \
                                    Index, T*, Ahead&)
PDFSYM_INSTANTIATE(float);
#if PDFSYM_BYTES > 16  // or else only a scene uses these
PDFSYM_INSTANTIATE(double);
#endif

}  // namespace pdfsym::PDFSYM_ISA
