// The building of a tree of cells on the sky.
#include "kernels/complex.hpp"
#include "kernels/ranks.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

int widest_axis(PointRows points, int count) {
  int axis = 0;
  float widest = -1;
  for (int k = 0; k < 3; ++k) {
    const float* row = points.values + k * points.stride;
    FloatVec low = splat(row[0]), high = low;
    // Some of many points are enough.
    for (int i = 0; i < count; i += kListPadding * (1 + count / 512)) {
      for (int j = i; j < i + kListPadding; j += kFloats) {
        const FloatVec own = lane_indices() < count - j ? load(row + j) : low;
        low = min(low, own), high = max(high, own);
      }
    }
    if (const float width = -smallest(-high) - smallest(low); width > widest)
      axis = k, widest = width;
  }
  return axis;
}

// Sorts up to a block of points, by counting those that come before each.
void sort_short_list(PointRows points, int count, const float* keys) {
  std::int32_t places[kListPadding];
  for (int first = 0; first < count; first += kFloats) {
    const FloatVec own = load(keys + first);
    Mask<float> before{};
    for (int i = 0; i < count; ++i) {
      before -= lane_indices() > i - first ? own >= keys[i] : own > keys[i];
    }
    store(places + first, before);
  }
  float copy[PointRows::kRows][kListPadding];
  PDFSYM_UNROLLED(k, PointRows::kRows)
  std::memcpy(copy[k], points.values + k * points.stride, sizeof copy[k]);
  for (int i = 0; i < count; ++i) {
    PDFSYM_UNROLLED(k, PointRows::kRows) points.values[k * points.stride + places[i]] = copy[k][i];
  }
}

void split_points(PointRows points, int count, int row, int lower, PointRows scratch) {
  const float* keys = points.values + row * points.stride;
  if (count <= kListPadding) return sort_short_list(points, count, keys);
  std::memcpy(scratch.values, keys, count * sizeof(float));
  const float pivot = ranked(scratch.values, count, lower, scratch.values + scratch.stride);
  Mask<float> under{};
  for (int i = 0; i < count; i += kFloats)
    under -= (load(keys + i) < pivot) & (lane_indices() < count - i);
  // The upper points start a vector later, as the lower ones may be written past their end.
  for (int i = 0, ties = lower - sum(under), below = 0, above = lower + kFloats; i < count;
       i += kFloats) {
    const FloatVec own = load(keys + i);
    const Mask<float> inside = lane_indices() < count - i;
    Mask<float> is_lower = inside & (own < pivot);
    for (int lane = 0; ties && lane < min(kFloats, count - i); ++lane) {
      if (own[lane] == pivot) is_lower[lane] = -1, --ties;
    }
    int added[2];
    PDFSYM_UNROLLED(k, PointRows::kRows) {
      const FloatVec values = load(points.values + k * points.stride + i);
      added[0] = store_chosen(scratch.values + k * scratch.stride + below, values, is_lower);
      added[1] =
          store_chosen(scratch.values + k * scratch.stride + above, values, inside & ~is_lower);
    }
    below += added[0], above += added[1];
  }
  for (int k = 0; k < PointRows::kRows; ++k) {
    const float* from = scratch.values + k * scratch.stride;
    float* to = points.values + k * points.stride;
    std::memcpy(to, from, lower * sizeof(float));
    std::memcpy(to + lower, from + lower + kFloats, (count - lower) * sizeof(float));
  }
}

float farthest(PointRows points, int count, const float (&from)[3]) {
  FloatVec most{};
  for (int i = 0; i < count; i += kFloats) {
    FloatVec square{};
    PDFSYM_UNROLLED(k, 3) {
      const FloatVec step = load(points.values + k * points.stride + i) - from[k];
      square += step * step;
    }
    most = lane_indices() < count - i ? max(most, square) : most;
  }
  return -smallest(-most);
}

int whole_blocks(int count) { return (count + CellBlock::kSize - 1) & -CellBlock::kSize; }

void find_axes(CellRows cells, int count) {
  const Index stride = cells.stride, end = whole_blocks(count);
  float* axes = cells.values;
  PDFSYM_INDEPENDENT for (Index i = 0; i < end; ++i) {
    const double x = cells.at[i], y = cells.at[stride + i], z = cells.at[2 * stride + i];
    const double across = __builtin_sqrt(x * x + y * y), inverse = 1 / (across + 1e-300);
    const double cosine = x * inverse + (across > 0 ? 0. : 1.), sine = y * inverse;
    axes[CellRows::kWestX * stride + i] = float(sine);
    axes[CellRows::kWestY * stride + i] = float(-cosine);
    axes[CellRows::kNorthX * stride + i] = float(-z * cosine);
    axes[CellRows::kNorthY * stride + i] = float(-z * sine);
    axes[CellRows::kNorthZ * stride + i] = float(across);
  }
}

void join_positions(CellRows from, Index end, CellRows to) {
  const float* counts = from.values + CellRows::kCount * from.stride;
  float* spread = to.values + CellRows::kSpread * to.stride;
  PDFSYM_INDEPENDENT for (Index i = 0; i < end; ++i) {
    const double weights[] = {counts[2 * i], counts[2 * i + 1]};
    double parts[3][2], both[3], length2 = 1e-300, squares = 0;
    PDFSYM_UNROLLED(k, 3) {
      PDFSYM_UNROLLED(side, 2) parts[k][side] = from.at[k * from.stride + 2 * i + side];
      both[k] = weights[0] * parts[k][0] + weights[1] * parts[k][1];
      length2 += both[k] * both[k];
    }
    const double inverse = 1 / __builtin_sqrt(length2);
    PDFSYM_UNROLLED(k, 3) {
      const double own = to.at[k * to.stride + i] = both[k] * inverse;
      PDFSYM_UNROLLED(side, 2)
      squares += weights[side] * (parts[k][side] - own) * (parts[k][side] - own);
    }
    spread[i] = float(squares);
  }
}

void join_cells(CellRows from, int count, CellRows to) {
  using R = CellRows;
  join_positions(from, whole_blocks(count), to);
  find_axes(to, count);
  for (Index i = 0; i < whole_blocks(count); i += kFloats) {
    const auto part = [&](int value, int side) {
      const float* row = from.values + value * from.stride + 2 * i;
      const FloatVec a = load(row), b = load(row + kFloats);
      return side ? shuffle(a, b, [](int k) { return 2 * k + 1; })
                  : shuffle(a, b, [](int k) { return 2 * k; });
    };
    const auto total = [&](int value) { return part(value, 0) + part(value, 1); };
    const auto own = [&](int value) { return load(to.values + value * to.stride + i); };
    const auto put = [&](int value, FloatVec x) { store(to.values + value * to.stride + i, x); };
    ComplexVec e{};
    PDFSYM_UNROLLED(side, 2) {
      // The cosine and sine of the angle from the sum's axes to the part's.
      ComplexVec turn{};
      PDFSYM_UNROLLED(k, R::kE1) turn.real += part(k, side) * own(k);
      PDFSYM_UNROLLED(k, 2) {
        turn.imag += part(R::kWestX + k, side) * own(R::kNorthX + k) -
                     part(R::kNorthX + k, side) * own(R::kWestX + k);
      }
      e += ComplexVec{part(R::kE1, side), part(R::kE2, side)} *
           (turn * turn * (1 / (norm(turn) + 1e-30f)));
    }
    put(R::kE1, e.real), put(R::kE2, e.imag);
    put(R::kR, total(R::kR)), put(R::kVariance, total(R::kVariance));
    put(R::kCount, total(R::kCount)), put(R::kB, total(R::kB));
    const FloatVec share = part(R::kCount, 1) / max(total(R::kCount), splat(1.f));
    put(R::kA, part(R::kA, 0) * (1 - share) + part(R::kA, 1) * share);
    put(R::kLeastZ, min(part(R::kLeastZ, 0), part(R::kLeastZ, 1)));
    put(R::kMostZ, max(part(R::kMostZ, 0), part(R::kMostZ, 1)));
    put(R::kSpread, own(R::kSpread) + total(R::kSpread));
    PDFSYM_UNROLLED(k, R::kDepth) put(R::kSpread + k + 1, total(R::kSpread + k));
  }
}

// One of the two square roots of e, whose size is given, and may have underflowed.
ComplexVec root_of(ComplexVec e, FloatVec size) {
  const FloatVec larger = sqrt((max(size, abs(e.imag)) + abs(e.real)) / 2),
                 smaller = e.imag / (2 * larger + 1e-30f);
  return {e.real < 0 ? smaller : larger, e.real < 0 ? larger : smaller};
}

void fill_blocks(CellRows cells, int count, CellBlock* block) {
  using R = CellRows;
  using B = CellBlock;
  for (int first = 0; first < count; first += B::kSize, ++block) {
    for (int k = 0; k < 3; ++k) {
      const double *at = cells.at + k * cells.stride + first, origin = block->origin[k] = *at;
      for (int i = 0; i < B::kSize; ++i) block->values[k][i] = float(at[i] - origin);
    }
    FloatVec reach{};
    for (int i = 0; i < B::kSize; i += kFloats) {
      const auto own = [&](int value) {
        return load(cells.values + value * cells.stride + first + i);
      };
      const auto put = [&](int value, FloatVec x) {
        store(block->values[value] + i, lane_indices() < count - first - i ? x : FloatVec{});
      };
      PDFSYM_UNROLLED(k, 3) {
        put(k, load(block->values[k] + i));
        reach = max(reach, abs(load(block->values[k] + i)));
      }
      const ComplexVec e{own(R::kE1), own(R::kE2)};
      const FloatVec size = sqrt(norm(e));
      const ComplexVec root = root_of(e, size);
      PDFSYM_UNROLLED(k, 3) {
        const ComplexVec axis =
            root * ComplexVec{own(R::kNorthX + k), k < 2 ? own(R::kWestX + k) : FloatVec{}};
        put(B::kRealX + k, axis.real), put(B::kImagX + k, axis.imag);
      }
      put(B::kSizeOfE, size), put(B::kR, own(R::kR)), put(B::kVariance, own(R::kVariance));
      put(B::kCount, own(R::kCount)), put(B::kRedshift, own(R::kLeastZ));
      put(B::kA, own(R::kA)), put(B::kB, own(R::kB));
    }
    block->rounding = B::kRounding * -smallest(-reach);
  }
}

}  // namespace

void add_tree_kernels(Kernels& table) {
  TreeKernels& own = table.trees;
  own.widest_axis = widest_axis, own.split_points = split_points, own.farthest = farthest;
  own.find_axes = find_axes, own.join_cells = join_cells, own.fill_blocks = fill_blocks;
}

}  // namespace pdfsym::PDFSYM_ISA
