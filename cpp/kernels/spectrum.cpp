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

// Row k holds the transforms of the even and of the odd columns. It gets the modes k and k + nx/2.
template <class T>
void join_halves(const RealStages<T>& stages, T* strip) {
  using V = Vec<T>;
  constexpr int lanes = kLanes<T>;
  const auto halves = [](T low, T high) {
    return shuffle(splat(low), splat(high), [](int i) { return i + i / (lanes / 2) * lanes; });
  };
  const auto swapped = [](V v) { return shuffle(v, v, [](int i) { return i ^ lanes / 2; }); };
  const Complex<T>* turns = stages.turns;
  for (int k = 0, count = stages.half.length; k < count; ++k) {
    const auto own =
        load_row(strip, k) * Complex<V>{halves(1, turns[k].real), halves(0, turns[k].imag)};
    store_row(strip, k, own * halves(1, -1) + Complex<V>{swapped(own.real), swapped(own.imag)});
  }
}

template <class T>
T transform_image(const ImageStages<T>& stages, const T* pixels, int stride, int each, T* out,
                  Ahead& ahead) {
  const int rows = stages.along_y.half.length, nx = stages.along_x.length;
  const int count = (rows - 1) / kLanes<T> + 1;
  T* paired = stages.paired_x.half.length ? out + count * each : nullptr;
  for (int row = rows; !paired && row % kLanes<T>; ++row) store_row(out, row, Complex<Vec<T>>{});
  const T flux = transform_real_columns(stages.along_y, pixels, stride, nx, rows, true, out,
                                        out + each, each, paired, ahead);
  // Each strip takes the room that the one before has left, which is still in cache.
  for (int i = 0; i < count - bool(paired); ++i) {
    transform_strip(stages.along_x, out + (i + 1) * each, out + i * each, ahead);
  }
  if (paired) {
    transform_strip(stages.paired_x.half, paired, paired - each, ahead);
    join_halves(stages.paired_x, paired - each);
  }
  split_first_lane(nx, out, out + count * each);
  return flux;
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
    const auto [a, b] = load_row(transform + m.offset[group], 0);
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
  table.square_pairs = square<T, true>;
  if constexpr (sizeof(Vec<T>) > 16) {  // on narrower vectors, FFTW is as fast
    table.transform_image = transform_image<T>;
    table.square_vectors = square<T, false>;
  }
}

}  // namespace

void add_spectrum_kernels(Kernels& table) {
  add(table.floats);
  add(table.doubles);
}

}  // namespace pdfsym::PDFSYM_ISA
