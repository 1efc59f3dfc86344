// The steps around the two passes that turn a real image into its power spectrum.
#include "kernels/fourier.hpp"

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
void split_columns(const PassShape& shape, const T* from, T* to, int stride, Ahead& ahead) {
  using V = Vec<T>;
  constexpr int lanes = kLanes<T>;
  const PassShape s = shape;
  Ahead own = ahead;
  const V conjugate = blend_pairs(splat(T(1)), splat(T(-1)));
  for (int c = 0; c < s.columns; ++c, from += s.out_stride, to += 2 * stride) {
    V later = load(from);
    for (int k = 0; k <= s.length; k += lanes) {
      own.fetch(sizeof(V));
      const V plus = load(from + k), earlier = load(from + 2 * s.length - k - lanes);
      const V minus = shuffle(earlier, later, [](int i) { return lanes - i + 2 * (i % 2); });
      later = earlier;
      store(to + k, plus + minus * conjugate);
      store(to + stride + k, swap_pairs(minus - plus * conjugate));
    }
  }
  ahead = own;
}

// The first lane holds Z, the transform of the real row ky = 0 plus i times that of the Nyquist
// frequency. They come apart as the columns do above.
template <class T>
void split_first_lane(int nx, T* strip, T* last) {
  using V = Vec<T>;
  V half{};
  half[0] = T(0.5);
  const V rest = 1 - half;
  for (int kx = 1; 2 * kx < nx; ++kx) {
    const Complex<V> plus = load_row(strip, kx), minus = load_row(strip, nx - kx);
    store_row(strip, kx, plus * rest + conj(minus) * half);
    store_row(strip, nx - kx, minus * rest - conj(plus) * half);
  }
  const Complex<V> low = load_row(strip, 0), high = load_row(strip, nx / 2);
  store_row(last, 0, {shuffle(low.imag, high.imag, [](int i) { return i % 2 * kLanes<T>; }), V{}});
  store_row(strip, 0, {low.real, low.imag * (rest - half)});
  store_row(strip, nx / 2, {high.real, high.imag * (rest - half)});
}

template <class T>
void transform_image(const ImageStages<T>& stages, const T* pixels, int stride, T* scratch, T* out,
                     Ahead& ahead) {
  constexpr int lanes = kLanes<T>;
  const int rows = stages.along_y.half.length, nx = stages.along_x.length;
  const int count = (rows - 1) / lanes + 1, each = ((nx - 1) / lanes + 1) * lanes * kStripRow<T>;
  T* strips = scratch + count * lanes * kStripRow<T>;
  transform_real_columns(stages.along_y, pixels, stride, nx, rows, true, scratch, strips, each,
                         ahead);
  for (int i = 0; i < count; ++i) {
    transform_strip(stages.along_x, strips + i * each, out + i * nx * kStripRow<T>, ahead);
    if (i == 0) split_first_lane(nx, out, out + count * nx * kStripRow<T>);
  }
}

template <class T, bool InPairs>
double square(const Modes<T>& modes, const T* transform, T* power, Ahead& ahead) {
  using V = Vec<T>;
  constexpr int lanes = kLanes<T>;
  const Modes<T> m = modes;
  Ahead own = ahead;
  V floor{}, other{};  // two sums take turns, so that neither waits for itself
  for (int group = 0; group < m.groups; ++group) {
    own.fetch(sizeof(V));
    const V a = load(transform + m.offset[group]), b = load(transform + m.offset[group] + lanes);
    const V real = InPairs ? shuffle(a, b, [](int i) { return 2 * i; }) : a;
    const V imag = InPairs ? shuffle(a, b, [](int i) { return 2 * i + 1; }) : b;
    const V p = real * real + imag * imag, total = other + p * load(m.floor_weight + group * lanes);
    store(power + group * lanes, p);
    other = floor, floor = total;
  }
  ahead = own;
  return sum(floor + other);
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
  table.transform_image = transform_image<T>;
  table.square_pairs = square<T, true>;
  table.square_vectors = square<T, false>;
}

}  // namespace

void add_spectrum_kernels(Kernels& table) {
  add(table.floats);
  add(table.doubles);
}

}  // namespace pdfsym::PDFSYM_ISA
