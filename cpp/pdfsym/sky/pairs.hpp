// Pairs on the sky in one bin of separation, handed to a tally a batch at a time.
#pragma once

#include <memory>

#include "pdfsym/sky/index.hpp"

namespace pdfsym {

struct SkyCatalog {
  // The other arrays are in the caller's order. `geometry` may be null, and `label_count` 0.
  SkyCatalog(SkyIndex sky_index, const Source* all_sources, const Geometry* all_geometry,
             const std::int64_t* all_labels, int labels_each);

  SkyIndex index;
  std::vector<Source> sources;
  std::vector<Geometry> geometry;
  std::vector<std::int64_t> labels;  // a pair that shares any one is left out
  int label_count;
};

// A pair's 1/Σ_crit, or 1 without a geometry; not above 0 for a pair that is left out.
inline float efficiency(const SkyCatalog& first, int i, const SkyCatalog& second, int j) {
  for (Index k = 0, count = first.label_count; k < count; ++k) {
    if (first.labels[i * count + k] == second.labels[j * count + k]) return 0;
  }
  if (first.geometry.empty()) return 1;
  const Geometry &lens = first.geometry[i], &source = second.geometry[j];
  return lens.z < source.z ? float(lens.a - lens.b * source.a) : 0;
}

// Pairs about their lines. The first end of `t` and `x` is filled only for shear-shear pairs.
struct SkyBatch {
  LineBatch lines;
  PairBatch t, x;
  float efficiency[PairBatch::kCapacity];  // 1/Σ_crit, or 1
};

// What is gathered from pairs, in numbers that add.
class Tally {
 public:
  virtual ~Tally() = default;
  virtual int size() const = 0;
  virtual void add(SkyBatch& batch) = 0;
  // Adds what has been gathered to size() numbers, and starts again. Counts are exact to 2⁵³.
  virtual void drain(double* out) = 0;
};

struct PairSearch {
  const SkyCatalog& first;
  const SkyCatalog& second;  // the same object for each pair once
  bool first_is_lens;
  bool either_way;     // both are tiles of one catalogue
  double least, most;  // separations in radians, or radii if there is a geometry
};

constexpr double kSeparationSteps = 4096;

// Takes the pairs of points [begin, end) of `first` with those of the same subset in `second`. Adds
// to `sums` their number; their separations, as whole steps of 1/kSeparationSteps of the bin; then
// the tally.
void tally_pairs(const PairSearch& search, int begin, int end, Tally& tally, double* sums);

}  // namespace pdfsym
