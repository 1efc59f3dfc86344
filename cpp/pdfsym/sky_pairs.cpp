#include "pdfsym/sky_pairs.hpp"

#include <cmath>

namespace pdfsym {
namespace {

// Closer than this, in radians, two points are one and have no line.
constexpr double kLeastAngle = 1e-11;

double chord2(double angle) {
  return angle > kPi ? 5 : std::pow(2 * std::sin(std::max(angle, kLeastAngle) / 2), 2);
}

// Collects pairs, and passes full batches on.
class Collector {
 public:
  Collector(const PairSearch& search, Tally& tally)
      : search_(search), tally_(tally), batch_(std::make_unique<SkyBatch>()) {}

  void add(int i, const int* partners, int count) {
    const SkyCatalog &first = search_.first, &second = search_.second;
    const Position from = first.index.position(i);
    LineBatch& lines = batch_->lines;
    for (const int* j = partners; j < partners + count; ++j) {
      const float weight = efficiency(i, *j);
      if (!(weight > 0)) continue;
      const int at = lines.size;
      const Position to = second.index.position(*j);
      lines.dx[at] = float(to[0] - from[0]);
      lines.dy[at] = float(to[1] - from[1]);
      lines.dz[at] = float(to[2] - from[2]);
      batch_->efficiency[at] = weight;
      inverse_scale_[at] = first.geometry.empty() ? 1 : float(1 / first.geometry[i].scale);
      // Within one catalogue the keys order a pair's ends, so that patches cannot change them.
      const Source* ends[] = {&first.sources[i], &second.sources[*j]};
      const bool swap = &first == &second && ends[0]->key > ends[1]->key;
      if (!search_.first_is_lens) place(*ends[swap], lines.first, lines.first_key, at);
      place(*ends[!swap], lines.second, lines.second_key, at);
      if (++lines.size == PairBatch::kCapacity) flush();
    }
  }

  // Appends the sums, if there were any pairs, and starts again.
  bool drain(std::vector<double>& sums) {
    flush();
    if (pairs_ == 0) return false;
    sums.insert(sums.end(), {double(pairs_), double(steps_)});
    sums.resize(sums.size() + tally_.size());
    tally_.drain(sums.data() + sums.size() - tally_.size());
    pairs_ = steps_ = 0;
    return true;
  }

 private:
  // 0 for a pair that is left out.
  float efficiency(int i, int j) const {
    const SkyCatalog &first = search_.first, &second = search_.second;
    for (Index k = 0, count = first.label_count; k < count; ++k) {
      if (first.labels[i * count + k] == second.labels[j * count + k]) return 0;
    }
    if (first.geometry.empty()) return 1;
    const Geometry &lens = first.geometry[i], &source = second.geometry[j];
    return lens.z < source.z ? float(lens.a - lens.b * source.a) : 0;
  }

  static void place(const Source& source, LineBatch::End& end, std::uint32_t* keys, int at) {
    for (int field = 0; field < Source::kFields; ++field) end[field][at] = source.fields[field];
    keys[at] = source.key;
  }

  void flush() {
    LineBatch& lines = batch_->lines;
    if (lines.size == 0) return;
    const float least = float(search_.least);
    const float to_steps = float(kSeparationSteps / (search_.most - search_.least));
    int steps = 0;
    for (int i = 0; i < lines.size; ++i) {
      const float c2 =
          lines.dx[i] * lines.dx[i] + lines.dy[i] * lines.dy[i] + lines.dz[i] * lines.dz[i];
      // The arcsine's series: good to 1e-3 out to 70°.
      const float angle =
          std::sqrt(c2) * (1 + c2 * (1.f / 24 + c2 * (3.f / 640 + c2 * (5.f / 7168))));
      steps += int((angle * inverse_scale_[i] - least) * to_steps + 0.5f);
    }
    steps_ += steps;
    pairs_ += lines.size;
    kernels().project_lines(lines, !search_.first_is_lens, batch_->t, batch_->x);
    tally_.add(*batch_);
    lines.size = 0;
  }

  const PairSearch& search_;
  Tally& tally_;
  std::unique_ptr<SkyBatch> batch_;
  float inverse_scale_[PairBatch::kCapacity];
  std::int64_t pairs_ = 0, steps_ = 0;
};

}  // namespace

SkyCatalog::SkyCatalog(SkyIndex sky_index, const Source* all_sources, const Geometry* all_geometry,
                       const int* all_labels, int labels_each)
    : index(std::move(sky_index)), label_count(labels_each) {
  sources.reserve(index.size());
  for (int i = 0; i < index.size(); ++i) {
    const Index row = index.row(i);
    sources.push_back(all_sources[row]);
    if (all_geometry) geometry.push_back(all_geometry[row]);
    for (int k = 0; k < label_count; ++k) labels.push_back(all_labels[row * label_count + k]);
  }
}

PatchTallies tally_pairs(const PairSearch& search, int patch, int begin, int end, Tally& tally) {
  const SkyIndex &first = search.first.index, &second = search.second.index;
  const bool once = &first == &second;
  Box box;
  double widest2 = 0;
  std::vector<std::array<double, 2>> ranges;
  for (int i = begin; i < end; ++i) {
    const double scale = search.first.geometry.empty() ? 1 : search.first.geometry[i].scale;
    const bool as_before = i > begin && search.first.geometry.empty();
    ranges.push_back(as_before
                         ? ranges.back()
                         : std::array{chord2(search.least * scale), chord2(search.most * scale)});
    box.include({first.position(i), first.position(i)});
    widest2 = std::max(widest2, ranges.back()[1]);
  }

  PatchTallies found;
  Collector collector(search, tally);
  for (int other = once ? patch : 0; other < second.patches(); ++other) {
    if (second.patch_box(other).reach2(box)[0] >= widest2) continue;
    for (int i = begin, root = -1; i < end; ++i) {
      if (i == begin || first.colour(i) != first.colour(i - 1)) {
        root = second.root(other, first.colour(i));
      }
      if (root < 0) continue;
      const auto [least2, most2] = ranges[i - begin];
      second.search(root, first.position(i), least2, most2, once ? i + 1 : 0,
                    [&](const int* partners, int count) { collector.add(i, partners, count); });
    }
    if (collector.drain(found.sums)) found.patches.push_back(other);
  }
  return found;
}

}  // namespace pdfsym
