// Sums over pairs of cells on the sky, in bins of separation.
#include "kernels/simd.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

using V = Vec<float>;
using B = CellBlock;
using S = CellSearch;

// The square root to 7e-4 either way, from the exponent's bits and one tuned step of Newton's.
inline V rough_root(V x) {
#if PDFSYM_BYTES == 64  // which has a closer guess of its own
  return x * __builtin_ia32_rsqrt14ps512_mask(x, x, -1);
#else
  const V inverse = V(0x5f1ffff9 - (Mask<float>(x) >> 1)), root = x * inverse;
  return root * (1.68191409f - 0.703952253f * root * inverse);
#endif
}

// A chord's angle to 1e-4 of itself, by 4.4.45 of Abramowitz & Stegun.
inline V angle_of(V chord2) {
  const V cosine = abs(1 - 0.5f * chord2), gap = 0.5f * min(chord2, abs(4 - chord2));
  const V acute =
      sqrt(gap) *
      (1.5707288f + cosine * (-0.2121144f + cosine * (0.0742610f - cosine * 0.0187293f)));
  return chord2 > 2 ? 3.14159265f - acute : acute;
}

struct Gap {
  float offset[3];  // from the first block's origin to the second's
  float least2;     // under this chord², rounding may have parted one point from itself
};

inline Gap gap_of(const BlockPair& pair) {
  const B &first = *pair.first, &second = *pair.second;
  Gap gap;
  for (int k = 0; k < 3; ++k) gap.offset[k] = float(second.origin[k] - first.origin[k]);
  gap.least2 = (first.rounding + second.rounding) * (first.rounding + second.rounding);
  return gap;
}

struct Components {
  V t, x;
};

// An end's e_t and half its e_× about the chord d, times the square of the chord's shadow on its
// tangent plane. Near the opposite side of the sky the chord's length cannot give that square, so
// kWide divides.
template <bool kWide, class Value>
PDFSYM_INLINE Components project(Value value, V dx, V dy, V dz) {
  const V a = dx * value(B::kRealX) + dy * value(B::kRealY) + dz * value(B::kRealZ);
  const V b = dx * value(B::kImagX) + dy * value(B::kImagY) + dz * value(B::kImagZ);
  if constexpr (!kWide) return {(a + b) * (a - b), a * b};
  const V scale = value(B::kSizeOfE) / (a * a + b * b + 1e-36f);
  return {(a + b) * (a - b) * scale, a * b * scale};
}

// Calls take(terms, square) for each first cell with the second cells from j on. The square decides
// a pair's bin, and is 0 if it does not count. The terms lack what `factor_of` gives.
template <Ends kEnds, bool kSameLabel, bool kWide, class Take>
PDFSYM_INLINE void for_terms(const BlockPair& pair, const Gap& gap, int j, Take take) {
  V others[B::kValues];
  PDFSYM_UNROLLED(k, B::kValues) others[k] = load(pair.second->values[k] + j);
  PDFSYM_UNROLLED(k, 3) others[k] += gap.offset[k];
  const auto other = [&](int k) { return others[k]; };
  for (int i = pair.begin; i < pair.end; ++i) {
    const auto one = [&](int k) { return pair.first->values[k][i]; };
    const V dx = other(B::kX) - one(B::kX), dy = other(B::kY) - one(B::kY);
    const V dz = other(B::kZ) - one(B::kZ), chord2 = dx * dx + dy * dy + dz * dz;
    const V inverse = kWide ? splat(1.f) : 1 / (chord2 * (1 - 0.25f * chord2) + 1e-30f);
    const auto [t, x] = project<kWide>(other, dx, dy, dz);
    V separation = kWide ? angle_of(chord2) : rough_root(chord2), square = chord2;
    V response = splat(one(B::kR)), variance = splat(one(B::kVariance));
    Components first{splat(one(B::kR)), splat(one(B::kR))};
    if constexpr (kEnds == Ends::kShears) {
      first = project<kWide>(one, dx, dy, dz);
      first = {first.t * inverse, first.x * inverse};
    } else if constexpr (kEnds == Ends::kPhysicalLenses) {
      const V weight = one(B::kA) - one(B::kB) * other(B::kA);
      // The arcsine's series, as for single pairs.
      const V scale = one(B::kInverseScale) *
                      (1 + chord2 * (1.f / 24 + chord2 * (3.f / 640 + chord2 * (5.f / 7168))));
      first.t = first.x = weight * one(B::kR);
      response = first.t * (one(B::kA) * other(B::kR) - one(B::kB) * other(B::kB));
      variance *= weight * weight;
      separation *= scale;
      const auto behind = (weight > 0) & (one(B::kRedshift) < other(B::kRedshift));
      square = behind & (chord2 >= gap.least2) ? chord2 * scale * scale : V{};
    }
    if constexpr (kSameLabel) {
      for (int half : {0, 1}) {
        square = load(pair.second->labels[half] + j) == pair.first->labels[half][i] ? square : V{};
      }
    }
    const V count = splat(one(B::kCount));
    const V terms[S::kSums] = {
        count,   count * separation, first.t * (t * inverse), first.x * (x * inverse), response,
        variance};
    take(terms, square);
  }
}

// The factor of a sum's terms that all the first cells share.
template <Ends kEnds>
PDFSYM_INLINE V factor_of(int sum, const BlockPair& pair, int j) {
  const auto other = [&](int k) { return pair.share * load(pair.second->values[k] + j); };
  if (sum == S::kPairs || sum == S::kSeparation) return other(B::kCount);
  if (sum == S::kVariance) return other(B::kVariance);
  if (sum == S::kResponse && kEnds != Ends::kPhysicalLenses) return other(B::kR);
  return splat(pair.share * (sum != S::kCross ? 1 : kEnds == Ends::kShears ? 4 : 2));
}

// The sums of some bins that follow each other.
template <int Bins>
struct BinTotals {
  float edges[Bins + 1];
  V sums[Bins][S::kSums] = {};

  PDFSYM_INLINE BinTotals(const float* edges2, float nearest) {
    PDFSYM_UNROLLED(bin, Bins + 1) edges[bin] = max(edges2[bin], nearest);
  }

  PDFSYM_INLINE void add(const V* terms, V square) {
    PDFSYM_UNROLLED(bin, Bins) {
      const auto inside = (square < edges[bin + 1]) & (square >= edges[bin]);
      PDFSYM_UNROLLED(k, S::kSums) {
        // Only AVX-512 adds under a mask. Elsewhere it is quicker to add a zero than to blend.
        V& own = sums[bin][k];
        own = kFloats == 16 ? (inside ? own + terms[k] : own) : own + (inside ? terms[k] : V{});
      }
    }
  }

  template <Ends kEnds>
  PDFSYM_INLINE void add_to(V (*totals)[S::kSums], const BlockPair& pair, int j) const {
    PDFSYM_UNROLLED(k, S::kSums) {
      const V factor = factor_of<kEnds>(k, pair, j);
      PDFSYM_UNROLLED(bin, Bins) totals[bin][k] += factor * sums[bin][k];
    }
  }
};

template <Ends kEnds, bool kSameLabel, bool kWide>
void sum_blocks(const S& search, const BlockPair* pairs, int count, double* sums) {
  int low = S::kMostBins, high = 0;
  Gap gaps[S::kMostPairs];  // all at once, so that no sum waits for its own
  for (int p = 0; p < count; ++p) {
    low = min(low, pairs[p].low), high = max(high, pairs[p].high);
    gaps[p] = gap_of(pairs[p]);
  }
  V totals[S::kMostBins][S::kSums];
  for (int bin = low; bin < high; ++bin) std::memset(totals[bin], 0, sizeof totals[bin]);

  for (const BlockPair* pair = pairs; pair < pairs + count; ++pair) {
    const Gap& gap = gaps[pair - pairs];
    const float nearest = kEnds == Ends::kPhysicalLenses ? 0 : gap.least2;
    for (int k = 0; pair + 1 < pairs + count && k <= B::kCount; ++k) {
      __builtin_prefetch(pair[1].second->values[k]);
    }
    // Most pairs of blocks span few bins, whose sums fit in AVX-512's registers beside the terms.
    if constexpr (kFloats == 16 && !kSameLabel && !kWide) {
      const auto at_once = [&](auto own) {
        for_terms<kEnds, false, false>(*pair, gap, 0,
                                       [&](const V* terms, V square) { own.add(terms, square); });
        own.template add_to<kEnds>(totals + pair->low, *pair, 0);
      };
      if (pair->high - pair->low == 1) {
        at_once(BinTotals<1>(search.edges2 + pair->low, nearest));
        continue;
      }
      if (pair->high - pair->low == 2) {
        at_once(BinTotals<2>(search.edges2 + pair->low, nearest));
        continue;
      }
    }
    for (int j = 0; j < B::kSize; j += kFloats) {
      V kept[B::kSize][S::kSums + 1];
      int n = 0;
      for_terms<kEnds, kSameLabel, kWide>(*pair, gap, j, [&](const V* terms, V square) {
        PDFSYM_UNROLLED(k, S::kSums) kept[n][k] = terms[k];
        kept[n++][S::kSums] = square;
      });
      for (int bin = pair->low; bin < pair->high; ++bin) {
        BinTotals<1> own(search.edges2 + bin, nearest);
        for (int i = 0; i < n; ++i) own.add(kept[i], kept[i][S::kSums]);
        own.add_to<kEnds>(totals + bin, *pair, j);
      }
    }
  }
  for (int bin = low; bin < high; ++bin) {
    for (int k = 0; k < S::kSums; ++k) sums[bin * S::kSums + k] += sum(totals[bin][k]);
  }
}

template <Ends kEnds, bool kWide = false>
void sum_ends(const S& search, const BlockPair* pairs, int n, double* sums) {
  (search.same_label ? sum_blocks<kEnds, true, kWide>
                     : sum_blocks<kEnds, false, kWide>)(search, pairs, n, sums);
}

void sum_cells(const S& search, const BlockPair* pairs, int n, double* sums) {
  switch (search.ends) {
    case Ends::kShears:
      return (search.wide ? sum_ends<Ends::kShears, true> : sum_ends<Ends::kShears>)(search, pairs,
                                                                                     n, sums);
    case Ends::kLenses:
      return (search.wide ? sum_ends<Ends::kLenses, true> : sum_ends<Ends::kLenses>)(search, pairs,
                                                                                     n, sums);
    case Ends::kPhysicalLenses:
      return sum_ends<Ends::kPhysicalLenses>(search, pairs, n, sums);
  }
}

}  // namespace

void add_cell_kernels(Kernels& table) { table.trees.sum_cells = sum_cells; }

}  // namespace pdfsym::PDFSYM_ISA
