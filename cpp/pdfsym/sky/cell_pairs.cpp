#include "pdfsym/sky/cell_pairs.hpp"

#include "pdfsym/denormals.hpp"
#include "pdfsym/interrupt.hpp"
#include "pdfsym/isa.hpp"

namespace pdfsym {
namespace {

constexpr int kDepth = CellTree::kDepth, kAnyLevels = 64;
// Past this chord, the angle is 1e-4 longer.
constexpr float kWideChord = 0.05f;
// Two nodes' typical separation is taken as at most this many times their least one.
constexpr float kMostOverLeast = 1.4f;
// Lenses go through the sources together only if they lie within this share of the separation.
constexpr float kLensSpread = 0.3f;

// Cells of many points are few, so it costs little to keep them smaller than the slop allows.
float strictness(int level) {
  constexpr float shares[] = {1, 1, 1, 0.88f, 0.77f, 0.67f, 0.58f, 0.5f};
  return shares[std::min(level, int(std::size(shares)) - 1)];
}

class Descent {
 public:
  Descent(const CellTree& first, const CellTree& second, const CellBins& bins, double* sums)
      : first_(first),
        second_(second),
        edges_(bins.edges),
        slop_(float(bins.slop)),
        sums_(sums),
        rounding_(CellBlock::kRounding *
                  (first.node(first.top(), 0).radius + second.node(second.top(), 0).radius)),
        chords_(edges_.size()),
        edges2_(edges_.size()) {
    const Ends lenses = first.has_geometry ? Ends::kPhysicalLenses : Ends::kLenses;
    search_ = {first.is_of_lenses ? lenses : Ends::kShears, first.has_labels,
               edges_.back() > kWideChord, edges2_.data()};
    for (double pairs : bins.largest) levels_.push_back(std::ilogb(std::clamp(pairs, 1.0, 1e18)));
    least_levels_from_.assign(edges_.size(), kAnyLevels);
    for (int bin = int(levels_.size()) - 1; bin >= 0; --bin)
      least_levels_from_[bin] = std::min(levels_[bin], least_levels_from_[bin + 1]);
    for (int k = 0; k < 3; ++k) offset_[k] = float(second.centre()[k] - first.centre()[k]);
  }

  void run() {
    if (search_.ends == Ends::kPhysicalLenses) {
      for (std::size_t i = 0; i < edges_.size(); ++i)
        edges2_[i] = float(std::max(edges_[i] * edges_[i], 1e-12));
      for (int lens = 0; lens < first_.count(0); ++lens) {
        const CellBlock& block = first_.block(0, lens / CellBlock::kSize);
        const double scale = 1 / block.values[CellBlock::kInverseScale][lens % CellBlock::kSize];
        for (std::size_t i = 0; i < edges_.size(); ++i)
          chords_[i] = float(chord(edges_[i] * scale));
        visit({0, lens}, {second_.top(), 0});
      }
    } else {
      for (std::size_t i = 0; i < edges_.size(); ++i) {
        chords_[i] = float(chord(edges_[i]));
        edges2_[i] = chords_[i] * chords_[i];
      }
      visit({first_.top(), 0}, {second_.top(), 0});
    }
    flush();
  }

 private:
  struct Place {
    int level, i;
  };
  struct Span {
    int low, high;
  };

  void visit(Place one, Place other) {
    if (one.i >= first_.count(one.level) || other.i >= second_.count(other.level)) return;
    const CellTree::Node &a = first_.node(one.level, one.i),
                         &b = second_.node(other.level, other.i);
    if (a.least_label > b.most_label || b.least_label > a.most_label) return;
    const bool physical = search_.ends == Ends::kPhysicalLenses;
    if (physical && b.most_z <= a.least_z) return;
    float distance = 0;
    for (int k = 0; k < 3; ++k) {
      const float step = b.centre[k] + offset_[k] - a.centre[k];
      distance += step * step;
    }
    distance = std::sqrt(distance);
    const float reach = a.radius + b.radius + rounding_;
    if (distance - reach >= chords_.back() || distance + reach < chords_.front()) return;

    // A node that spans two fields has its centre far from all its points, and so from its pairs.
    float typical = std::min(distance - reach / 2, kMostOverLeast * (distance - reach));
    typical = std::max(typical, chords_.front());
    // A line turns as fast near the opposite point of the sky as near its start.
    if (const float farthest = distance + reach; farthest > 1)
      typical = std::min(typical, std::sqrt(std::max(4 - farthest * farthest, 0.f)));
    const auto is_coarse = [&](const CellTree::Node& node, Place place) {
      return place.level > kDepth &&
             (node.grain >= slop_ * strictness(place.level - kDepth) * typical ||
              node.least_label != node.most_label);
    };
    bool split_one = is_coarse(a, one) ||
                     (first_.is_of_lenses && one.level > 0 && a.radius > kLensSpread * typical);
    bool split_other =
        is_coarse(b, other) || (physical && other.level > kDepth && b.least_z <= a.least_z);
    const bool same = &a == &b;
    if (!split_one && !split_other) {
      const Span span = bins_between(distance - reach, distance + reach);
      const int ones = std::max(one.level - kDepth, 0), others = other.level - kDepth;
      if (fits(span, ones + others)) return take(one, other, span, same ? 0.5f : 1);
      (ones > others ? split_one : split_other) = true;
    }

    const auto part = [](Place place, int side) {
      return Place{place.level - 1, 2 * place.i + side};
    };
    if (same) {
      visit(part(one, 0), part(one, 0)), visit(part(one, 0), part(one, 1)),
          visit(part(one, 1), part(one, 1));
    } else if (split_one && (!split_other || a.radius > b.radius)) {
      visit(part(one, 0), other), visit(part(one, 1), other);
    } else {
      visit(one, part(other, 0)), visit(one, part(other, 1));
    }
  }

  Span bins_between(float least, float most) const {
    int low = 0, high = 0;
    for (int bin = 0, bins = int(levels_.size()); bin < bins; ++bin)
      low += chords_[bin + 1] <= least, high += chords_[bin] <= most;
    return {low, high};
  }

  // Whether a pair of cells may stand for 2^levels pairs in all these bins.
  bool fits(Span span, int levels) const {
    return levels <= least_levels_from_[span.low] ||
           std::all_of(levels_.begin() + span.low, levels_.begin() + span.high,
                       [levels](int most) { return levels <= most; });
  }

  void take(Place one, Place other, Span span, float share) {
    const int down = std::min(one.level, kDepth), level = one.level - down, from = one.i << down;
    const int begin = from % CellBlock::kSize;
    batch_[waiting_++] = {&first_.block(level, from / CellBlock::kSize),
                          &second_.block(other.level - kDepth, other.i),
                          begin,
                          begin + std::min(1 << down, first_.count(level) - from),
                          span.low,
                          span.high,
                          share};
    if (waiting_ == int(batch_.size())) flush();
  }

  void flush() {
    kernels().trees.sum_cells(search_, batch_.data(), waiting_, sums_);
    waiting_ = 0;
    Polling::check();
  }

  const CellTree &first_, &second_;
  const std::vector<double>& edges_;
  const float slop_;
  double* const sums_;
  const float rounding_;
  std::vector<float> chords_, edges2_;
  std::vector<int> levels_, least_levels_from_;  // of each bin, and of it and all later ones
  float offset_[3];
  CellSearch search_;
  std::array<BlockPair, CellSearch::kMostPairs> batch_;
  int waiting_ = 0;
};

}  // namespace

void sum_cell_pairs(const CellTree& first, const CellTree& second, const CellBins& bins,
                    double* sums) {
  const FlushDenormals flush;
  Descent(first, second, bins, sums).run();
}

}  // namespace pdfsym
