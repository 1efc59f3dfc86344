// The steps around the two passes that turn a real image into its power spectrum.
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

template <class T, class S, bool Swapped, bool Add>
T copy_pixels(const PixelBlock& block, T* rows, int stride) {
  using V = Vec<T>;
  constexpr int lanes = kLanes<T>;
  const PixelBlock from = block;
  const int whole = from.nx / lanes * lanes;
  // The last pixels of a row are read as a vector that overlaps the one before.
  Mask<T> fresh{};
  for (int lane = 0; lane < lanes; ++lane) fresh[lane] = -(from.nx - lanes + lane >= whole);
  V flux{};
  for (int y = 0; y < from.ny; ++y, rows += stride) {
    const char* row = from.start + y * from.row_bytes;
    const auto read = [&](int x) { return read_pixels<T, S, Swapped, lanes>(row + x * sizeof(S)); };
    V row_flux{};
    if (whole == 0) {
      for (int x = 0; x < from.nx; ++x) {
        const T pixel = read_pixels<T, S, Swapped, 1>(row + x * sizeof(S))[0];
        row_flux[0] += pixel < 0 ? -pixel : pixel;
        rows[x] = Add ? rows[x] + pixel : pixel;
      }
    } else if (whole < from.nx) {
      const int x = from.nx - lanes;
      const V pixels = fresh ? read(x) : V{};
      row_flux = abs(pixels);
      store(rows + x, Add ? load(rows + x) + pixels : pixels);
    }
    for (int x = 0; x < whole; x += lanes) {
      const V pixels = read(x);
      row_flux += abs(pixels);
      store(rows + x, Add ? load(rows + x) + pixels : pixels);
    }
    flux += row_flux;
  }
  return sum(flux);
}

// With Z the transform of a + ib: 2A(k) = Z(k) + Z*(-k) and 2B(k) = -i [Z(k) - Z*(-k)].
template <class T>
void split_columns(const PassShape& shape, const T* from, T* to, int stride, const char* ahead) {
  using V = Vec<T>;
  constexpr int lanes = kLanes<T>;
  const PassShape s = shape;
  const V conjugate = blend_pairs(splat(T(1)), splat(T(-1)));
  for (int c = 0; c < s.columns; ++c, from += s.out_stride, to += 2 * stride) {
    V later = load(from);
    for (int k = 0; k <= s.length; k += lanes, ahead += sizeof(V)) {
      __builtin_prefetch(ahead, 0, 2);
      const V plus = load(from + k), earlier = load(from + 2 * s.length - k - lanes);
      const V minus = shuffle(earlier, later, [](int i) { return lanes - i + 2 * (i % 2); });
      later = earlier;
      store(to + k, plus + minus * conjugate);
      store(to + stride + k, swap_pairs(minus - plus * conjugate));
    }
  }
}

template <class T>
double square(const Modes<T>& modes, const T* transform, T* power, const char* ahead) {
  using V = Vec<T>;
  constexpr int lanes = kLanes<T>;
  const Modes<T> m = modes;
  V floor{};
  for (int group = 0; group < m.groups; ++group) {
    __builtin_prefetch(ahead + group * sizeof(V), 0, 2);
    const V a = load(transform + m.offset[group]), b = load(transform + m.offset[group] + lanes);
    const V real = shuffle(a, b, [](int i) { return 2 * i; });
    const V imag = shuffle(a, b, [](int i) { return 2 * i + 1; });
    const V p = real * real + imag * imag;
    store(power + group * lanes, p);
    floor += p * load(m.floor_weight + group * lanes);
  }
  return sum(floor);
}

template <class T, class S, bool Swapped>
void add_reader(PixelKernels<T>& table, PixelType type) {
  table.copy_pixels[int(type)] = copy_pixels<T, S, Swapped, false>;
  table.add_pixels[int(type)] = copy_pixels<T, S, Swapped, true>;
}

template <class T>
void add(PixelKernels<T>& table) {
  table.lanes = kLanes<T>;
  add_reader<T, float, false>(table, PixelType::kFloat);
  add_reader<T, double, false>(table, PixelType::kDouble);
  add_reader<T, float, true>(table, PixelType::kSwappedFloat);
  add_reader<T, double, true>(table, PixelType::kSwappedDouble);
  table.split_columns = split_columns<T>;
  table.square = square<T>;
}

}  // namespace

void add_spectrum_kernels(Kernels& table) {
  add(table.floats);
  add(table.doubles);
}

}  // namespace pdfsym::PDFSYM_ISA
