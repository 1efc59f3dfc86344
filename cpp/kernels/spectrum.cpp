// The steps around FFTW's row passes that turn a real image into its power spectrum.
#include "kernels/simd.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

template <class V, std::size_t... I>
V swap_bytes(V v, std::index_sequence<I...>) {
  using Bytes = Vec<char, sizeof(V)>;
  constexpr int last = sizeof(Element<V>) - 1;
#ifdef __clang__
  return V(__builtin_shufflevector(Bytes(v), Bytes(v), (I ^ last)...));
#else
  return V(__builtin_shuffle(Bytes(v), Bytes{char(I ^ last)...}));
#endif
}

// Reads N pixels of type S, which need not be aligned, as T.
template <class T, class S, bool Swapped, int N>
Vec<T, N> read_pixels(const char* from) {
  Vec<S, N> v;
  std::memcpy(&v, from, sizeof v);
  if constexpr (Swapped) v = swap_bytes(v, std::make_index_sequence<sizeof v>{});
  return __builtin_convertvector(v, Vec<T, N>);
}

template <class T, class S, bool Swapped>
T pack_rows(const void* pixels, int ny, int nx, T* rows, int stride) {
  using V = Vec<T>;
  constexpr int lanes = kLanes<T>;
  const int half = (ny + 1) / 2;
  const Index row_bytes = nx * sizeof(S);
  V flux{};
  T tail_flux = 0;
  for (int y = 0; y < half; ++y, rows += stride) {
    const char* upper = static_cast<const char*>(pixels) + y * row_bytes;
    const bool paired = y + half < ny;
    const char* lower = paired ? upper + half * row_bytes : upper;
    V row_flux{};
    int x = 0;
    for (; x + lanes <= nx; x += lanes) {
      const V a = read_pixels<T, S, Swapped, lanes>(upper + x * sizeof(S));
      const V b = paired ? read_pixels<T, S, Swapped, lanes>(lower + x * sizeof(S)) : V{};
      row_flux += abs(a) + abs(b);
      store(rows + 2 * x, shuffle(a, b, [](int i) { return i / 2 + i % 2 * lanes; }));
      store(rows + 2 * x + lanes,
            shuffle(a, b, [](int i) { return (lanes + i) / 2 + i % 2 * lanes; }));
    }
    for (; x < nx; ++x) {
      const T a = read_pixels<T, S, Swapped, 1>(upper + x * sizeof(S))[0];
      const T b = paired ? read_pixels<T, S, Swapped, 1>(lower + x * sizeof(S))[0] : 0;
      tail_flux += T(__builtin_fabs(a) + __builtin_fabs(b));
      rows[2 * x] = a;
      rows[2 * x + 1] = b;
    }
    flux += row_flux;
  }
  return sum(flux) + tail_flux;
}

// A vector of the complex numbers that lie `stride` apart.
template <std::size_t... I>
Vec<double> gather_doubles(const double* from, int stride, std::index_sequence<I...>) {
  return Vec<double>{from[I / 2 * stride + I % 2]...};
}

template <std::size_t... I>
Vec<float> gather_floats(const float* from, int stride, std::index_sequence<I...>) {
  const auto both_parts = [](const float* at) {
    double bits;
    std::memcpy(&bits, at, sizeof bits);
    return bits;
  };
  return Vec<float>(Vec<double>{both_parts(from + I * stride)...});
}

template <class T>
Vec<T> gather_complex(const T* from, int stride) {
  constexpr auto words = std::make_index_sequence<kLanes<double>>{};
  if constexpr (sizeof(T) == 4) {
    return gather_floats(from, stride, words);
  } else {
    return gather_doubles(from, stride, words);
  }
}

// With Z the transform of a + ib: 2A(k) = Z(k) + Z*(-k) and 2B(k) = -i [Z(k) - Z*(-k)].
template <class T>
void unpack_columns(const T* rows, int row_stride, int ny, int nx, T* columns, int stride) {
  using V = Vec<T>;
  constexpr int step = kLanes<T> / 2;
  const int half = (ny + 1) / 2;
  const V conjugate = blend_pairs(splat(T(1)), splat(T(-1)));
  for (int k = 0; k <= nx / 2; ++k, columns += stride) {
    const T* plus = rows + 2 * k;
    const T* minus = rows + 2 * (k ? nx - k : 0);
    const auto unpack = [&](int y) {
      const V p = gather_complex(plus + y * row_stride, row_stride);
      const V q = gather_complex(minus + y * row_stride, row_stride);
      store(columns + 2 * y, p + q * conjugate);
      store(columns + 2 * (y + half), swap_pairs(q - p * conjugate));
    };
    if (half >= step) {
      for (int y = 0; y < half - step; y += step) unpack(y);
      unpack(half - step);
      continue;
    }
    for (int y = 0; y < half; ++y) {
      const T *p = plus + y * row_stride, *q = minus + y * row_stride;
      columns[2 * y] = p[0] + q[0];
      columns[2 * y + 1] = p[1] - q[1];
      columns[2 * (y + half)] = p[1] + q[1];
      columns[2 * (y + half) + 1] = q[0] - p[0];
    }
  }
}

// X(±k) = Σ_j (x_j + x_-j) cos(2πjk/n) ∓ i Σ_j (x_j - x_-j) sin(2πjk/n), for four rows at a time.
template <class T>
void direct_rows(const T* table, int n, int rows, int stride, T* in, T* out) {
  using V = Vec<T>;
  constexpr int lanes = kLanes<T>, step = lanes / 2, batch = 4;
  const int terms = n / 2 + 1;
  for (T* x = in; x < in + rows * stride; x += stride) {
    for (int j = 1; 2 * j < n; ++j) {
      const auto a = load<T, 2>(x + 2 * j), b = load<T, 2>(x + 2 * (n - j));
      store(x + 2 * j, a + b);
      store(x + 2 * (n - j), a - b);
    }
  }
  for (int first = 0; first < rows; first += batch) {
    int start[batch];
    for (int r = 0; r < batch; ++r) start[r] = (first + r < rows ? first + r : first) * stride;
    const T* factors = table;
    for (int k = 0; k < terms; k += step) {
      V even[batch] = {}, odd[batch] = {};
      for (int j = 0; j < terms; ++j, factors += 2 * lanes) {
        const V cosine = load(factors), sine = load(factors + lanes);
        for (int r = 0; r < batch; ++r) {
          even[r] += cosine * gather_complex(in + start[r] + 2 * j, 0);
          odd[r] += sine * gather_complex(in + start[r] + 2 * (j ? n - j : 0), 0);
        }
      }
      for (int r = 0; r < batch; ++r) {
        T plus[lanes], minus[lanes];
        store(plus, even[r] + swap_pairs(odd[r]));
        store(minus, even[r] - swap_pairs(odd[r]));
        for (int i = 0; i < step && k + i < terms; ++i) {
          store(out + start[r] + 2 * (k + i), load<T, 2>(plus + 2 * i));
          if (k + i) store(out + start[r] + 2 * (n - k - i), load<T, 2>(minus + 2 * i));
        }
      }
    }
  }
}

template <class T>
double square(const Modes<T>& modes, const T* transform, T* power) {
  using V = Vec<T>;
  constexpr int lanes = kLanes<T>;
  const Modes<T> m = modes;
  V floor{};
  for (int group = 0; group < m.groups; ++group) {
    const V a = load(transform + m.offset[group]), b = load(transform + m.offset[group] + lanes);
    const V real = shuffle(a, b, [](int i) { return 2 * i; });
    const V imag = shuffle(a, b, [](int i) { return 2 * i + 1; });
    const V p = real * real + imag * imag;
    store(power + group * lanes, p);
    floor += p * load(m.floor_weight + group * lanes);
  }
  return sum(floor);
}

template <class T>
void add(PixelKernels<T>& table) {
  table.lanes = kLanes<T>;
  table.pack_rows[int(PixelType::kFloat)] = pack_rows<T, float, false>;
  table.pack_rows[int(PixelType::kDouble)] = pack_rows<T, double, false>;
  table.pack_rows[int(PixelType::kSwappedFloat)] = pack_rows<T, float, true>;
  table.pack_rows[int(PixelType::kSwappedDouble)] = pack_rows<T, double, true>;
  table.unpack_columns = unpack_columns<T>;
  table.direct_rows = direct_rows<T>;
  table.square = square<T>;
}

}  // namespace

void add_spectrum_kernels(Kernels& table) {
  add(table.single);
  add(table.dual);
}

}  // namespace pdfsym::PDFSYM_ISA
