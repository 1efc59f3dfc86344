#include "pdfsym/scene/cell_band.hpp"

#include <array>
#include <cmath>
#include <limits>

#include "pdfsym/scene/copy_noise.hpp"
#include "pdfsym/symmetrizing_noise.hpp"

namespace pdfsym {
namespace {

constexpr float kRim2 = kSceneRim * kSceneRim;
// A bad pixel takes the mean of the good ones this near, so that it rings less.
constexpr int kRepairReach = 2;
constexpr int kRowsAhead = 6;  // that are fetched while one is read
// In units of the noise. Float transforms of anything brighter would bury the rest of a cell.
constexpr float kBrightest = 1e7f;
// The noise of a cell is even if its levels, so many pixels apart, lie within this ratio.
constexpr int kLevelSpacing = 8;
constexpr float kMostUneven = 1.04f;

// The part of a cell that lies on a frame: its first row and their end, then those of its columns.
std::array<int, 4> on_frame(const Frame& frame, const int (&corner)[2], int side) {
  return {std::max(corner[0], 0), std::min(corner[0] + side, frame.ny), std::max(corner[1], 0),
          std::min(corner[1] + side, frame.nx)};
}

float repaired(const Frame& frame, int y, int x, float level) {
  constexpr int side = 2 * kRepairReach + 1;
  bool is_deep = std::min({y, x, frame.ny - 1 - y, frame.nx - 1 - x}) >= kRepairReach;
  for (int i = 0; is_deep && i < side; ++i) {  // as most pixels of a mask are
    is_deep = !std::memcmp(frame.bad + frame.at(y - kRepairReach + i, x - kRepairReach),
                           "\1\1\1\1\1", side);
  }
  if (is_deep) return 0;
  float sum = 0, count = 0;
  for (int i = std::max(y - kRepairReach, 0); i <= std::min(y + kRepairReach, frame.ny - 1); ++i) {
    for (int j = std::max(x - kRepairReach, 0); j <= std::min(x + kRepairReach, frame.nx - 1);
         ++j) {
      if (!frame.bad[frame.at(i, j)]) sum += frame.pixels[frame.at(i, j)] - level, ++count;
    }
  }
  return count ? sum / count : 0;
}

}  // namespace

CellBand::CellBand(const SceneBand& band, float flux_width2, CellPlane& plane)
    : band_(band),
      plane_(plane),
      flux_width2_(flux_width2),
      width2_(band.share ? 1 : flux_width2),
      filter_(plane.shape().half_plane()),
      f_(plane.shape().half_plane()),
      white_(0),
      f_power_(plane.shape().half_plane()) {
  const Stamps& lags = band.covariance;
  plane.transform(lags, 0, (lags.ny - 1) / 2, (lags.nx - 1) / 2, f_);
  pixel_power_ = f_.real;
}

void CellBand::set_psf(const CellPsf& psf) {
  const Plane& plane = plane_.plane();
  const CellShape& shape = plane_.shape();
  const SceneKernels& run = plane_.kernels.scene;
  plane_.transform(psf.images, 0, psf.centre[0], psf.centre[1], filter_);
  // A noisy model's transform has zeros in the filter's tail, where it must not be divided by.
  run.deconvolve(plane, filter_.view(), plane_.corner_power(), width2_, kRim2, filter_.view());
  set_slopes(psf);

  const float each = 1.f / float(shape.side() * shape.side());
  run.filtered_power(plane, filter_.view(), pixel_power_.data(), each, f_power_.data());
  moments_ = sum_moments();
  const double own = moments_.variance();
  if (shape.copies() > 1) {
    find_copy_noise(plane_, f_power_, width2_, amplitudes_);
  } else if (band_.share && moments_.anisotropy() > shape.most_anisotropy) {
    symmetrize_noise();
  } else {
    amplitudes_.clear();
  }
  if (adds_noise()) {
    const Buffer<float>& added = amplitudes_[0];
    for (int at = 0, size = plane.size(); at < size; ++at) f_power_[at] += added[at] * added[at];
    moments_ = sum_moments();
  }
  added_share_ = 1 - own / moments_.variance();
  const float smoothing = flux_width2_ - width2_;
  flux_variance_ = (smoothing > 0 ? sum_moments(smoothing) : moments_).variance();
}

// The filter's slope is -filter × slope / PSF. Dividing by the PSF is multiplying by the filter
// over the target, which is safe where the PSF is noise.
void CellBand::set_slopes(const CellPsf& psf) {
  slopes_.resize(psf.images.count - 1, filter_);
  for (std::size_t i = 0; i < slopes_.size(); ++i) {
    plane_.transform(psf.images, 1 + i, psf.centre[0], psf.centre[1], slopes_[i]);
    plane_.kernels.scene.filter_slope(plane_.plane(), filter_.view(), width2_, kRim2,
                                      float(plane_.shape().side()) / 2, slopes_[i].view());
  }
}

NoiseMoments CellBand::sum_moments(float smoothing) const {
  NoiseMoments moments;
  plane_.kernels.scene.noise_moments(plane_.plane(), f_power_.data(), smoothing, moments.sums);
  return moments;
}

void CellBand::symmetrize_noise() {
  SymmetrizingNoise extra(kSceneRim);
  plane_.for_each_mode(false,
                       [&](int at, std::complex<double> u) { extra.include(u, f_power_[at]); });
  // Adding a share s of it all leaves (1 - s) a / (1 + 2 s a) of an anisotropy a.
  const double now = moments_.anisotropy(), wanted = plane_.shape().most_anisotropy;
  const double share = (now - wanted) / (now * (1 + 2 * wanted));
  amplitudes_.assign(1, Buffer<float>(f_power_.size()));
  plane_.for_each_mode(true, [&](int at, std::complex<double> u) {
    amplitudes_[0][at] = float(std::sqrt(share * extra.power(u)));
  });
}

// Fills a cell's pixels less the sky, with zero beyond the frame.
void CellBand::load(const int (&corner)[2]) {
  const Frame& frame = band_.frame;
  const auto [top, bottom, begin, end] = on_frame(frame, corner, plane_.shape().side());
  const int width = end - begin;
  const float scale = float(1 / band_.unit);
  float* to = cleared_beyond(corner);
  MeshRows levels(*band_.level, begin, 1, width);
  for (int y = top; y < bottom; ++y, to += plane_.stride()) {
    const MeshRow level = levels.at(y);
    const std::uint8_t* bad = frame.bad + frame.at(y, begin);
    frame.prefetch(y + kRowsAhead, begin, width);
    plane_.kernels.frames.less_sky(frame.pixels + frame.at(y, begin), level, scale, kBrightest,
                                   width, to);
    for (int x = 0; (x = next_with(bad, 1, x, width)) < width; ++x) {
      const float value = scale * repaired(frame, y, begin + x, level[x]);
      to[x] = std::clamp(value, -kBrightest, kBrightest);
    }
  }
}

// Clears a cell's pixels if it leaves the frame, and returns the first that lies on it.
float* CellBand::cleared_beyond(const int (&corner)[2]) {
  const int side = plane_.shape().side();
  const auto [top, bottom, begin, end] = on_frame(band_.frame, corner, side);
  if (bottom - top < side || end - begin < side) {
    std::fill_n(plane_.pixels(), Index(side) * plane_.stride(), 0.f);
  }
  return plane_.pixels() + (top - corner[0]) * plane_.stride() + begin - corner[1];
}

// Returns the rms level of the band's noise in a cell, or 0 if it is not even there.
float CellBand::even_level(const int (&corner)[2]) {
  const auto [top, bottom, begin, end] = on_frame(band_.frame, corner, plane_.shape().side());
  const int count = (end - begin - 1) / kLevelSpacing + 1;
  float least = std::numeric_limits<float>::max(), most = 0, squares = 0, samples = 0;
  MeshRows levels(*band_.noise, begin, kLevelSpacing, count);
  for (int y = top; y < bottom; y += kLevelSpacing) {
    const MeshRow row = levels.at(y);
    for (int i = 0; i < count; ++i, ++samples) {
      least = std::min(least, row[i]), most = std::max(most, row[i]);
      squares += row[i] * row[i];
    }
  }
  return most < kMostUneven * least ? std::sqrt(squares / samples) : 0;
}

// Fills a cell with white noise that follows the level of the band's own.
void CellBand::draw_noise(const int (&corner)[2], std::uint64_t key) {
  const auto [top, bottom, begin, end] = on_frame(band_.frame, corner, plane_.shape().side());
  const int width = end - begin;
  float* to = cleared_beyond(corner);
  MeshRows levels(*band_.noise, begin, 1, width);
  for (int y = top; y < bottom; ++y, to += plane_.stride()) {
    key = key * 6364136223846793005u + 1442695040888963407u;
    std::fill_n(to, width, 0.f);
    plane_.kernels.add_noise(key, 1, to, to, width);
    const MeshRow level = levels.at(y);
    for (int x = 0; x < width; ++x) to[x] *= level[x];
  }
}

void CellBand::read(const int (&corner)[2], const double (&first)[2], Index index) {
  const int side = plane_.shape().side(), stride = plane_.stride();
  const float each = 1.f / float(side * side);
  load(corner);
  plane_.transform(first, each, &filter_, false, f_, plane_.pixels());
  for (std::size_t axis = 0; axis < slopes_.size(); ++axis) {
    offset_pixels_.resize(Index(side) * stride);
    plane_.kernels.frames.times_offset(plane_.pixels(), side, stride, axis, offset_pixels_.data());
    plane_.transform(first, each, &slopes_[axis], true, f_, offset_pixels_.data());
  }
  if (!adds_noise()) return;
  if (white_.real.empty()) white_ = SplitModes(plane_.shape().half_plane());
  const std::uint64_t key = band_.key + 0x9e3779b97f4a7c15u * std::uint64_t(index);
  if (const float level = even_level(corner)) return plane_.draw_white(key, level, white_);
  draw_noise(corner, key);
  plane_.transform(first, 1.f / float(side), nullptr, false, white_, plane_.pixels());
}

void CellBand::write(int copy, bool is_first, PlaneModes shapes, PlaneModes fluxes) {
  const float* amplitude = adds_noise() ? amplitudes_[copy].data() : nullptr;
  const BandModes modes{f_.view(),    white_.view(), amplitude, width2_,
                        flux_width2_, band_.share,   is_first};
  plane_.kernels.scene.write_band(plane_.plane(), plane_.plane(copy), modes, shapes, fluxes);
}

}  // namespace pdfsym
