// Loops over a frame's pixels.
#include "kernels/ranks.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

template <int N>
Vec<float, N> values_of(MeshRow row, int x) {
  return load<float, N>(row.above + x) + row.down * load<float, N>(row.change + x);
}

template <int N>
Vec<std::int32_t, N> widened(const std::uint8_t* bytes) {
#if PDFSYM_BYTES == 64 && !defined(__clang__)  // GCC would widen them one by one
  if constexpr (N == kFloats) {
    return __builtin_ia32_pmovzxbd512_mask(Vec<char, N>(load<std::uint8_t, N>(bytes)),
                                           Mask<float>{}, -1);
  }
#endif
  return __builtin_convertvector((load<std::uint8_t, N>(bytes)), Vec<std::int32_t, N>);
}

// Calls visit(x, fresh, lanes) for vectors that cover [begin, end), whose width is in the type of
// `lanes`. The last overlaps the one before, up to `fresh`. A short range goes a pixel at a time.
template <int Lanes = kFloats, class Visit>
PDFSYM_INLINE void for_vectors(int begin, int end, Visit visit) {
  if (end - begin < Lanes) {
    for (int x = begin; x < end; ++x) visit(x, x, std::integral_constant<int, 1>());
    return;
  }
  for (int x = begin; x < end; x += Lanes) {
    visit(min(x, end - Lanes), x, std::integral_constant<int, Lanes>());
  }
}

void less_sky(const float* pixels, MeshRow level, float scale, float most, int count, float* out) {
  PDFSYM_INDEPENDENT for (int x = 0; x < count; ++x) {
    out[x] = max(min((pixels[x] - level[x]) * scale, most), -most);
  }
}

void standardize(const PixelRows& given, const std::uint8_t* wanted, MeshRow level, MeshRow noise,
                 float* out, float* mask) {
  const PixelRows row = given;
  for_vectors(0, row.width, [&](int x, int, auto lanes) {
    constexpr int N = decltype(lanes)::value;
    using V = Vec<float, N>;
    const auto used = (widened<N>(wanted + x) != 0) & (widened<N>(row.bad + x) == 0);
    const V light = load<float, N>(row.pixels + x) - values_of<N>(level, x);
    store(out + x, used ? light / values_of<N>(noise, x) : V{});
    store(mask + x, used ? V{} + 1 : V{});
  });
}

void times_offset(const float* pixels, int side, int stride, bool along_x, float* out) {
  const float middle = float(side - 1) / 2;
  for (int y = 0; y < side; ++y, pixels += stride, out += stride) {
    for (int x = 0; x < side; x += kFloats) {
      const FloatVec place = along_x ? lane_numbers() + float(x) : splat(float(y));
      store(out + x, (place - middle) * load(pixels + x));
    }
  }
}

template <int N>
Vec<float, N> size_of(Vec<float, N> v) {
  return Vec<float, N>(Vec<std::int32_t, N>(v) & 0x7fffffff);
}

template <bool AnyBad>
void sum_columns(const PixelRows& given, const BinSums& columns) {
  const PixelRows rows = given;
  const BinSums to = columns;
  for_vectors(0, rows.width - 1, [&](int x, int, auto lanes) {
    constexpr int N = decltype(lanes)::value;
    using V = Vec<float, N>;
    V count{}, sum{}, squares{}, rough{}, step{};
    Vec<std::int32_t, N> lost{};
    for (Index y = 0, at = x; y < rows.count; ++y, at += rows.stride) {
      const V own = load<float, N>(rows.pixels + at),
              next = own - load<float, N>(rows.pixels + at + 1);
      const auto bad = AnyBad ? widened<N>(rows.bad + at) : decltype(lost){};
      const auto either = AnyBad ? bad | widened<N>(rows.bad + at + 1) : bad;
      count += bad ? V{} : V{} + 1, sum += bad ? V{} : own;
      if (y) {
        squares += lost | either ? V{} : V{} + 1;
        rough += lost | either ? V{} : size_of<N>(step - next);
      }
      step = next, lost = either;
    }
    store(to.count + x, count), store(to.sum + x, sum);
    store(to.squares + x, squares), store(to.rough + x, rough);
  });
  const int last = rows.width - 1;
  to.count[last] = to.sum[last] = 0;
  for (Index y = 0, at = last; y < rows.count; ++y, at += rows.stride) {
    if (!rows.bad[at]) to.count[last] += 1, to.sum[last] += rows.pixels[at];
  }
}

// The sums of the first Used of each four values.
template <int Used>
FloatVec fours(const float* from) {
  const auto even = [](FloatVec a, FloatVec b) {
    return shuffle(a, b, [](int i) { return 2 * i; });
  };
  const auto odd = [](FloatVec a, FloatVec b) {
    return shuffle(a, b, [](int i) { return 2 * i + 1; });
  };
  const FloatVec a = load(from), b = load(from + kFloats);
  const FloatVec c = load(from + 2 * kFloats), d = load(from + 3 * kFloats);
  const FloatVec evens[] = {even(a, b), even(c, d)}, odds[] = {odd(a, b), odd(c, d)};
  const FloatVec three =
      even(evens[0], evens[1]) + even(odds[0], odds[1]) + odd(evens[0], evens[1]);
  return Used == 3 ? three : three + odd(odds[0], odds[1]);
}

void sum_bins(const BinSums& columns, int width, int bins, float* count, float* mean,
              float* roughness) {
  const BinSums from = columns;
  if (width == 4 && bins >= kFloats) {
    for (int first = 0; first < bins; first += kFloats) {
      const int j = min(first, bins - kFloats);
      const FloatVec pixels = fours<4>(from.count + 4 * j);
      store(count + j, pixels), store(mean + j, fours<4>(from.sum + 4 * j) / pixels);
      store(roughness + j, fours<3>(from.rough + 4 * j) / fours<3>(from.squares + 4 * j));
    }
    return;
  }
  for (int j = 0; j < bins; ++j) {
    const auto total = [&](const float* column, int less) {
      float found = 0;
      for (int x = 0; x < width - less; ++x) found += column[j * width + x];
      return found;
    };
    count[j] = total(from.count, 0);
    mean[j] = total(from.sum, 0) / count[j];
    roughness[j] = total(from.rough, 1) / total(from.squares, 1);
  }
}

int rough_pixels(const float* row, int width, MeshRow noise, float least, int* found) {
  int count = 0;
  for_vectors(1, width - 1, [&](int x, int fresh, auto lanes) {
    constexpr int N = decltype(lanes)::value;
    const auto at = [&](int step) { return load<float, N>(row + x + step); };
    const auto around = (at(-1) + at(1)) + (at(-width) + at(width));
    __builtin_prefetch(row + x + 2 * width);
    const auto rough = ~(size_of<N>(at(0) - 0.25f * around) <= least * values_of<N>(noise, x));
    if constexpr (N == 1) {
      found[count] = x, count -= rough[0];
    } else if (any(rough)) {
      const Mask<float> places = lane_indices() + x;
      count += store_chosen(found + count, places, rough & (places >= fresh));
    }
  });
  return count;
}

template <int N>
PDFSYM_INLINE Vec<std::int32_t, N> grain_terms(const PixelRows& row, bool any_bad,
                                               const float* scale, int x, Index apart) {
  using Ints = Vec<std::int32_t, N>;
  const auto at = [&](Index step) { return load<float, N>(row.pixels + x + step); };
  const auto term =
      size_of<N>(at(0) - 0.5f * (at(-apart) + at(apart))) * load<float, N>(scale + x) + 0.5f;
  const Ints terms =
      kGrainOne + __builtin_convertvector(min(term, Vec<float, N>{} + kGrainSteps), Ints);
  if (!any_bad) return terms;
  const std::uint8_t* bad = row.bad + x;
  return widened<N>(bad) | widened<N>(bad - apart) | widened<N>(bad + apart) ? Ints{} : terms;
}

void grain_along(const PixelRows& given, bool any_bad, const float* scale, int* sums) {
  const PixelRows row = given;
  for_vectors(1, row.width - 1, [&](int x, int fresh, auto lanes) {
    constexpr int N = decltype(lanes)::value;
    auto terms = grain_terms<N>(row, any_bad, scale, x, 1);
    if constexpr (N > 1) terms &= lane_indices() + x >= fresh;
    store(sums + x, load<int, N>(sums + x) + terms);
  });
}

void grain_across(const PixelRows& given, bool any_bad, const float* scale, const int (*spans)[2],
                  int count, int* sums) {
  const PixelRows row = given;
  for (int j = 0; j < count; ++j) {
    Mask<float> total{};
    for_vectors(spans[j][0], spans[j][1], [&](int x, int fresh, auto lanes) {
      constexpr int N = decltype(lanes)::value;
      __builtin_prefetch(row.pixels + x + kFloats + row.stride * min(row.count - 1, 3));
      const auto terms = grain_terms<N>(row, any_bad, scale, x, row.stride);
      if constexpr (N > 1) {
        total += terms & (lane_indices() + x >= fresh);
      } else {
        total[0] += terms[0];
      }
    });
    sums[j] = sum(total);
  }
}

void add_weighted(const float* values, const float* weights, int count, float* sums) {
  PDFSYM_INDEPENDENT for (int x = 0; x < count; ++x) {
    const float weight = weights[x], product = weight * values[x];
    sums[x] += weight > 0 ? product : 0.f;
    sums[count + x] += weight, sums[2 * count + x] += weight > 0 ? 1.f : 0.f;
  }
}

DifferenceSums sum_differences(const float* values, int step, int count) {
  FloatVec known{}, squares{}, fourths{};
  for (int i = 0; i < count; i += kFloats) {
    const FloatVec change = load(values + i + step) - load(values + i);
    const Mask<float> counts = (change == change) & (lane_indices() < count - i);
    const FloatVec square = counts ? change * change : FloatVec{};
    known += counts ? splat(1.f) : FloatVec{};
    squares += square;
    fourths += square * square;
  }
  return {sum(known), sum(squares), sum(fourths)};
}

int keep_finite(const float* values, int count, float* kept) {
  int found = 0, i = 0;
  for (; i + kFloats <= count; i += kFloats) {
    found += store_chosen(kept + found, load(values + i), abs(load(values + i)) <= __FLT_MAX__);
  }
  for (; i < count; ++i) kept[found] = values[i], found += __builtin_isfinite(values[i]);
  return found;
}

void weigh_rows(const double* image, int ny, int nx, const double (*weights)[5], double* sums) {
  for_vectors<kLanes<double>>(0, nx, [&](int x, int, auto lanes) {
    constexpr int N = decltype(lanes)::value;
    Vec<double, N> totals[5] = {};
    for (int y = 0; y < ny; ++y) {
      PDFSYM_UNROLLED(k, 5) totals[k] += weights[y][k] * load<double, N>(image + Index(y) * nx + x);
    }
    PDFSYM_UNROLLED(k, 5) store(sums + k * nx + x, totals[k]);
  });
}

}  // namespace

void add_frame_kernels(Kernels& table) {
  FrameKernels& own = table.frames;
  own.less_sky = less_sky, own.standardize = standardize, own.times_offset = times_offset;
  own.sum_columns = [](const PixelRows& rows, bool any_bad, const BinSums& columns) {
    (any_bad ? sum_columns<true> : sum_columns<false>)(rows, columns);
  };
  own.sum_bins = sum_bins, own.rough_pixels = rough_pixels;
  own.grain_along = grain_along, own.grain_across = grain_across;
  own.add_weighted = add_weighted, own.sum_differences = sum_differences;
  own.keep_finite = keep_finite, own.ranked = ranked, own.weigh_rows = weigh_rows;
}

}  // namespace pdfsym::PDFSYM_ISA
