#include "pdfsym/sky/pairs.hpp"

#include <cmath>
#include <utility>

#include "pdfsym/interrupt.hpp"

namespace pdfsym {
namespace {

// Collects pairs, and passes full batches on.
class Collector {
 public:
  Collector(const PairSearch& search, Tally& tally)
      : search_(search), tally_(tally), batch_(std::make_unique<SkyBatch>()) {
    std::fill_n(batch_->efficiency, PairBatch::kCapacity, 1.f);
    batch_->lines.either_way = search.either_way;
  }

  // Makes point i of the first catalogue the first end of the pairs that follow.
  void start(int i) {
    fill_first_ends();
    point_ = i;
  }

  void add(const int* partners, int count) {
    if (search_.first.label_count == 0 && search_.first.geometry.empty()) {
      return append(partners, count);
    }
    for (const int* j = partners; j < partners + count; ++j) {
      const float weight = efficiency(search_.first, point_, search_.second, *j);
      if (!(weight > 0)) continue;
      batch_->efficiency[batch_->lines.size] = weight;
      append(j, 1);
    }
  }

  void drain(double* sums) {
    flush();
    if (pairs_ == 0) return;
    sums[0] += double(pairs_), sums[1] += double(steps_);
    tally_.drain(sums + 2);
  }

 private:
  void append(const int* partners, int count) {
    const SkyCatalog& second = search_.second;
    const Position from = search_.first.index.position(point_);
    LineBatch& lines = batch_->lines;
    while (count) {
      const int first = lines.size, taken = std::min(count, PairBatch::kCapacity - first);
      for (int at = first; at < first + taken; ++at, ++partners) {
        const Position to = second.index.position(*partners);
        lines.dx[at] = float(to[0] - from[0]);
        lines.dy[at] = float(to[1] - from[1]);
        lines.dz[at] = float(to[2] - from[2]);
        const Source& source = second.sources[*partners];
        for (int k = 0; k < Source::kValues; ++k) lines.second[k][at] = source.values[k];
        lines.second_key[at] = source.key;
      }
      count -= taken;
      if ((lines.size += taken) == PairBatch::kCapacity) flush();
    }
  }

  // A long run of pairs shares its first end, which is written for all of them at once.
  void fill_first_ends() {
    LineBatch& lines = batch_->lines;
    const int from = std::exchange(filled_, lines.size), count = lines.size - from;
    if (count == 0) return;
    const SkyCatalog& first = search_.first;
    const double scale = first.geometry.empty() ? 1 : first.geometry[point_].scale;
    std::fill_n(inverse_scale_ + from, count, float(1 / scale));
    if (search_.first_is_lens) return;
    const Source source = first.sources[point_];
    for (int k = 0; k < Source::kValues; ++k) {
      std::fill_n(lines.first[k] + from, count, source.values[k]);
    }
    std::fill_n(lines.first_key + from, count, source.key);
  }

  template <float (&angle)(float)>
  int steps() const {
    const LineBatch& lines = batch_->lines;
    const float least = float(search_.least);
    const float to_steps = float(kSeparationSteps / (search_.most - search_.least));
    int total = 0;
    for (int i = 0; i < lines.size; ++i) {
      const float c2 =
          lines.dx[i] * lines.dx[i] + lines.dy[i] * lines.dy[i] + lines.dz[i] * lines.dz[i];
      total += int((angle(c2) * inverse_scale_[i] - least) * to_steps + 0.5f);
    }
    return total;
  }

  void flush() {
    fill_first_ends();
    LineBatch& lines = batch_->lines;
    if (lines.size == 0) return;
    const bool is_short = search_.most < 0.5 || !search_.first.geometry.empty();
    steps_ += is_short ? steps<short_angle>() : steps<any_angle>();
    pairs_ += lines.size;
    kernels().project_lines(lines, !search_.first_is_lens, batch_->t, batch_->x);
    tally_.add(*batch_);
    lines.size = filled_ = 0;
  }

  const PairSearch& search_;
  Tally& tally_;
  std::unique_ptr<SkyBatch> batch_;
  float inverse_scale_[PairBatch::kCapacity];
  int point_ = 0, filled_ = 0;
  std::int64_t pairs_ = 0, steps_ = 0;
};

}  // namespace

SkyCatalog::SkyCatalog(SkyIndex sky_index, const Source* all_sources, const Geometry* all_geometry,
                       const std::int64_t* all_labels, int labels_each)
    : index(std::move(sky_index)), label_count(labels_each) {
  sources.reserve(index.size());
  for (int i = 0; i < index.size(); ++i) {
    const Index row = index.row(i);
    sources.push_back(all_sources[row]);
    if (all_geometry) geometry.push_back(all_geometry[row]);
    for (int k = 0; k < label_count; ++k) labels.push_back(all_labels[row * label_count + k]);
  }
}

void tally_pairs(const PairSearch& search, int begin, int end, Tally& tally, double* sums) {
  const SkyIndex &first = search.first.index, &second = search.second.index;
  const std::vector<Geometry>& geometry = search.first.geometry;
  Collector collector(search, tally);
  double least = chord(search.least), most = chord(search.most);
  for (int i = begin, root = -1; i < end; ++i) {
    if (i == begin || first.subset(i) != first.subset(i - 1)) root = second.root(first.subset(i));
    if (root < 0) continue;
    if (i % 32 == 0) Polling::check();
    if (!geometry.empty()) {
      least = chord(search.least * geometry[i].scale),
      most = chord(search.most * geometry[i].scale);
    }
    collector.start(i);
    second.search(root, first.position(i), least * least, most * most,
                  &first == &second ? i + 1 : 0,
                  [&](const int* partners, int count) { collector.add(partners, count); });
  }
  collector.drain(sums);
}

}  // namespace pdfsym
