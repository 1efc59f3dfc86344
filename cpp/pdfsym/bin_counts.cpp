#include "pdfsym/bin_counts.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

#include "pdfsym/buffer.hpp"
#include "pdfsym/isa.hpp"
#include "pdfsym/parallel.hpp"

namespace pdfsym {
namespace {

constexpr int kChunk = 512;
constexpr int kCellsPerTrial = 2;
constexpr double kInfinity = std::numeric_limits<double>::infinity();

}  // namespace

TrialBins::TrialBins(std::vector<double> edges, std::vector<double> trials, double null_g,
                     double null_b)
    : edges_(std::move(edges)),
      trials_(std::move(trials)),
      null_g_(null_g),
      null_b_(null_b),
      half_(int(edges_.size()) + 1),
      trial_count_(int(trials_.size())) {
  // Ties go to the outer bin on both sides, and zero has a level of its own.
  for (auto edge = edges_.rbegin(); edge != edges_.rend(); ++edge) {
    thresholds_.push_back(std::nextafter(-*edge, kInfinity));
  }
  thresholds_.insert(thresholds_.end(), {0.0, std::numeric_limits<double>::denorm_min()});
  thresholds_.insert(thresholds_.end(), edges_.begin(), edges_.end());

  const int cells = kCellsPerTrial * trial_count_;
  const double width = (trials_.back() - trials_.front()) / cells;
  if (std::isnormal(width)) cells_per_unit_ = 1 / width;
  for (int cell = 0, t = 1; cell <= cells; ++cell) {
    while (t < trial_count_ - 1 && trials_[t] < trials_.front() + cell * width) ++t;
    cell_start_.push_back(t);
  }
  trials_.push_back(kInfinity);
}

// Rounding is monotonic, so "has crossed" changes once along the trials. Division only guesses
// where; the same arithmetic as a direct count decides.
inline int TrialBins::crossing(double g, double b, double threshold) const {
  const double* trials = trials_.data();
  const bool rising = b < 0;
  const auto crossed = [&](double trial) { return (g - trial * b >= threshold) == rising; };
  const double guess = (g - threshold) / b;
  const double cell = (guess - trials[0]) * cells_per_unit_;
  int t = cell_start_[int(std::min(std::max(0.0, cell), double(cell_start_.size() - 1)))];
  t += trials[t] < guess;
  t += trials[t] < guess;
  if (crossed(trials[t]) && !crossed(trials[t - 1])) return t;
  return int(std::partition_point(trials + 1, trials + trial_count_ - 1,
                                  [&](double trial) { return !crossed(trial); }) -
             trials);
}

BinCounter::BinCounter(const TrialBins& bins)
    : bins_(bins), initial_(bins.bins() + 1), upward_(Index(bins.trials()) * bins.bins()) {}

bool BinCounter::add(const double* g, const double* b, bool shared_b, Index n) {
  double g_padded[kChunk], b_padded[kChunk];
  if (shared_b) std::fill_n(b_padded, kChunk, *b);
  for (Index start = 0; start < n; start += kChunk) {
    const int size = int(std::min<Index>(kChunk, n - start));
    const double *g_chunk = g + start, *b_chunk = shared_b ? b_padded : b + start;
    if (size % kLevelPadding) {
      const int padding = round_up(size, kLevelPadding) - size;
      std::fill_n(std::copy_n(g_chunk, size, g_padded), padding, 0.0);
      if (!shared_b) std::fill_n(std::copy_n(b_chunk, size, b_padded), padding, 0.0);
      g_chunk = g_padded;
      b_chunk = b_padded;
    }
    if (!add_chunk(g_chunk, b_chunk, size)) return false;
  }
  return true;
}

bool BinCounter::add_chunk(const double* g, const double* b, int n) {
  const TrialBins& bins = bins_;
  const int half = bins.half_;
  const LevelSettings settings{bins.edges_.data(), half - 1,
                               bins.trials_[0],    bins.trials_[bins.trial_count_ - 1],
                               bins.null_g_,       bins.null_b_};
  std::int64_t first[kChunk], last[kChunk];
  if (!kernels().find_levels(settings, g, b, n, first, last)) return false;

  // Each point that moves is listed, and stays listed while it has thresholds left to cross; so
  // no branch depends on how many it has.
  std::int64_t* initial = initial_.data() + half;
  int moving[kChunk], count = 0;
  for (int i = 0; i < n; ++i) {
    ++initial[first[i]];
    moving[count] = i;
    count += first[i] != last[i];
  }
  const double* thresholds = bins.thresholds_.data();
  while (count) {
    int left = 0;
    for (int m = 0; m < count; ++m) {
      const int i = moving[m];
      const int rising = first[i] < last[i], step = 2 * rising - 1;
      const Index threshold = half + first[i] + rising - 1;
      upward_[Index(bins.crossing(g[i], b[i], thresholds[threshold])) * 2 * half + threshold] +=
          step;
      first[i] += step;
      moving[left] = i;
      left += first[i] != last[i];
    }
    count = left;
  }
  return true;
}

void BinCounter::drain(std::int64_t* counts) {
  const int bins = bins_.bins(), half = bins / 2;
  std::vector<std::int64_t>& levels = initial_;
  for (Index t = 0; t < bins_.trials(); ++t) {
    for (int threshold = 0; threshold < bins; ++threshold) {
      levels[threshold] -= upward_[t * bins + threshold];
      levels[threshold + 1] += upward_[t * bins + threshold];
    }
    for (int bin = 0; bin < bins; ++bin) counts[t * bins + bin] += levels[bin + (bin >= half)];
  }
  std::fill(initial_.begin(), initial_.end(), 0);
  std::fill(upward_.begin(), upward_.end(), 0);
}

bool count_bins(const TrialBins& bins, const double* g, const double* b, bool shared_b, Index n,
                int threads, std::int64_t* counts) {
  // A piece is at least as large as a counter, which bounds the memory that threads add.
  const Index piece = std::max<Index>(1 << 16, Index(bins.trials()) * bins.bins());
  std::atomic<bool> finite{true};
  run_parallel(n, piece, threads, [&](WorkQueue& queue) {
    BinCounter counter(bins);
    for (Index begin, end; finite && queue.take(begin, end);) {
      if (!counter.add(g + begin, shared_b ? b : b + begin, shared_b, end - begin)) finite = false;
    }
    queue.exclusively([&] { counter.drain(counts); });
  });
  return finite;
}

}  // namespace pdfsym
