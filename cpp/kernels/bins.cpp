// Sorting points into symmetric bins. Compiled without fused multiply-adds, to round as NumPy does.
#include "kernels/simd.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

using V = Vec<double>;
using Ints = Mask<double>;

// Up to this many edges, comparing with all of them beats a bisection.
constexpr int kFewEdges = 48;
constexpr int kAhead = 512;  // points

Ints level(V x, const double* edges, int edge_count) {
  const V size = abs(x);
  Ints bin = -(size > 0.0);
  if (edge_count <= kFewEdges) {
    for (int e = 0; e < edge_count; ++e) bin -= size >= edges[e];
  } else {
    for (int lane = 0; lane < kLanes<double>; ++lane) {
      int below = 0;
      for (int left = edge_count; left > 1; left -= left / 2) {
        below += size[lane] >= edges[below + left / 2] ? left / 2 : 0;
      }
      bin[lane] += below + (size[lane] >= edges[below]);
    }
  }
  const Ints negative = x < 0.0;
  return (bin ^ negative) - negative;
}

bool find_levels(const LevelSettings& settings, const double* g, const double* b, int n,
                 std::int64_t* first, std::int64_t* last) {
  const LevelSettings s = settings;
  Ints bad{};
  for (int i = 0; i < n; i += kLanes<double>) {
    __builtin_prefetch(g + i + kAhead);
    __builtin_prefetch(b + i + kAhead);
    const V gi = load(g + i), bi = load(b + i);
    bad |= gi - gi != bi - bi;
    const Ints live = (abs(gi) > s.null_g) | (abs(bi) > s.null_b);
    store(first + i, live & level(gi - s.first_trial * bi, s.edges, s.edge_count));
    store(last + i, live & level(gi - s.last_trial * bi, s.edges, s.edge_count));
  }
  return sum(bad) == 0;
}

}  // namespace

void add_bin_kernels(Kernels& table) { table.find_levels = find_levels; }

}  // namespace pdfsym::PDFSYM_ISA
