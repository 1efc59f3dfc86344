#include "pdfsym/scene/cell_band.hpp"

#include <array>
#include <cmath>
#include <cstring>
#include <limits>

#include "pdfsym/isa.hpp"
#include "pdfsym/rounding_noise.hpp"
#include "pdfsym/scene/copy_noise.hpp"

namespace pdfsym {
namespace {

constexpr float kRim2 = kSceneRim * kSceneRim;
// A bad pixel takes the mean of the good ones this near, so that it rings less.
constexpr int kRepairReach = 2;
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
      f_power_(plane.shape().half_plane()),
      row_(plane.shape().side()) {
  const Stamps& lags = band.covariance;
  plane.transform(lags, 0, (lags.ny - 1) / 2, (lags.nx - 1) / 2, 1, plane.modes);
  pixel_power_ = plane.modes.real;
}

void CellBand::set_psf(const CellPsf& psf) {
  const Plane& plane = plane_.plane();
  const CellShape& shape = plane_.shape();
  plane_.transform(psf.images, 0, psf.centre[0], psf.centre[1], 1, plane_.modes);
  // A noisy model's transform has zeros in the filter's tail, where it must not be divided by.
  const float noise = plane_.corner_power();
  kernels().scene.deconvolve(plane, plane_.modes.view(), noise, width2_, kRim2, filter_.view());
  set_slopes(psf);

  const float each = 1.f / float(shape.side() * shape.side());
  for (int at = 0; at < plane.at(plane.reach, shape.n); ++at) {
    const float gain = filter_.real[at] * filter_.real[at] + filter_.imag[at] * filter_.imag[at];
    f_power_[at] = each * gain * std::max(pixel_power_[at], 0.f);
  }
  moments_ = sum_moments();
  const double own = moments_.variance();
  if (shape.copies() > 1) {
    find_copy_noise(plane_, f_power_, width2_, amplitudes_);
  } else if (band_.share && moments_.anisotropy() > shape.most_anisotropy) {
    round_the_noise();
  } else {
    amplitudes_.clear();
  }
  if (adds_noise()) {
    const Buffer<float>& added = amplitudes_[0];
    for (int at = 0; at < plane.at(plane.reach, shape.n); ++at) {
      f_power_[at] += added[at] * added[at];
    }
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
    plane_.transform(psf.images, 1 + i, psf.centre[0], psf.centre[1], 1, slopes_[i]);
    kernels().scene.filter_slope(plane_.plane(), filter_.view(), width2_, kRim2, slopes_[i].view());
  }
}

NoiseMoments CellBand::sum_moments(float smoothing) const {
  NoiseMoments moments;
  kernels().scene.noise_moments(plane_.plane(), f_power_.data(), smoothing, moments.sums);
  return moments;
}

void CellBand::round_the_noise() {
  RoundingNoise rounding(kSceneRim);
  plane_.for_each_mode([&](int at, std::complex<double> u) {
    // The row ky = 0 holds both of each two modes ±k, and one of them is enough.
    if (at > plane_.plane().at(0, 0)) rounding.include(u, f_power_[at]);
  });
  // Adding a share s of it all leaves (1 - s) a / (1 + 2 s a) of an anisotropy a.
  const double now = moments_.anisotropy(), wanted = plane_.shape().most_anisotropy;
  const double share = (now - wanted) / (now * (1 + 2 * wanted));
  amplitudes_.assign(1, Buffer<float>(f_power_.size()));
  plane_.for_each_mode([&](int at, std::complex<double> u) {
    amplitudes_[0][at] = float(std::sqrt(share * rounding.power(u)));
  });
}

// Fills a cell's pixels less the sky, with zero beyond the frame.
void CellBand::load(const int (&corner)[2]) {
  const Frame& frame = band_.frame;
  const int side = plane_.shape().side();
  const auto [top, bottom, begin, end] = on_frame(frame, corner, side);
  const auto scaled = [scale = float(1 / band_.unit)](float value) {
    return std::max(std::min(value * scale, kBrightest), -kBrightest);
  };
  std::fill(plane_.pixels.begin(), plane_.pixels.end(), 0.f);
  for (int y = top; y < bottom; ++y) {
    band_.level->row(y, begin, 1, end - begin, row_.data());
    const float* __restrict from = frame.pixels + frame.at(y, begin);
    const float* __restrict level = row_.data();
    const std::uint8_t* bad = frame.bad + frame.at(y, begin);
    float* __restrict to = plane_.pixels.data() + (y - corner[0]) * side + begin - corner[1];
    const int width = end - begin;
    frame.prefetch(y + 2, begin, width);
    for (int x = 0; x < width; ++x) to[x] = scaled(from[x] - level[x]);
    if (!std::memchr(bad, 1, width)) continue;
    for (int x = 0; x < width; ++x) {
      if (bad[x]) to[x] = scaled(repaired(frame, y, begin + x, level[x]));
    }
  }
}

// Returns the rms level of the band's noise in a cell, or 0 if it is not even there.
float CellBand::even_level(const int (&corner)[2]) {
  const Frame& frame = band_.frame;
  const int side = plane_.shape().side();
  const auto [top, bottom, begin, end] = on_frame(frame, corner, side);
  const int count = (end - begin - 1) / kLevelSpacing + 1;
  float least = std::numeric_limits<float>::max(), most = 0, squares = 0, samples = 0;
  for (int y = top; y < bottom; y += kLevelSpacing) {
    band_.noise->row(y, begin, kLevelSpacing, count, row_.data());
    for (int i = 0; i < count; ++i, ++samples) {
      least = std::min(least, row_[i]), most = std::max(most, row_[i]);
      squares += row_[i] * row_[i];
    }
  }
  return most < kMostUneven * least ? std::sqrt(squares / samples) : 0;
}

// Fills a cell with white noise that follows the level of the band's own.
void CellBand::draw_noise(const int (&corner)[2], std::uint64_t key) {
  const Frame& frame = band_.frame;
  const int side = plane_.shape().side();
  const auto [top, bottom, begin, end] = on_frame(frame, corner, side);
  std::fill(plane_.pixels.begin(), plane_.pixels.end(), 0.f);
  for (int y = top; y < bottom; ++y) {
    float* __restrict to = plane_.pixels.data() + (y - corner[0]) * side + begin - corner[1];
    key = key * 6364136223846793005u + 1442695040888963407u;
    kernels().add_noise(key, 1, to, to, end - begin);
    band_.noise->row(y, begin, 1, end - begin, row_.data());
    for (int x = 0; x < end - begin; ++x) to[x] *= row_[x];
  }
}

void CellBand::read(const int (&corner)[2], const double (&first)[2], Index index) {
  const int side = plane_.shape().side();
  const auto transform = [&](const Buffer<float>& image, float scale, SplitModes& to) {
    const Stamps view{image.data(), PixelType::kFloat, 1, side, side};
    plane_.transform(view, 0, first[0], first[1], scale, to);
  };
  const auto filtered = [&](const Buffer<float>& image, const SplitModes& filter, bool add) {
    transform(image, 1.f / float(side * side), plane_.modes);
    plane_.multiply(plane_.modes, filter, add, f_);
  };
  load(corner);
  filtered(plane_.pixels, filter_, false);
  offset_pixels_.resize(slopes_.empty() ? 0 : side * side);
  for (std::size_t axis = 0; axis < slopes_.size(); ++axis) {
    for (int y = 0; y < side; ++y) {
      for (int x = 0; x < side; ++x) {
        const float offset = float(axis ? x : y) - float(side - 1) / 2;
        offset_pixels_[y * side + x] = offset * plane_.pixels[y * side + x];
      }
    }
    filtered(offset_pixels_, slopes_[axis], true);
  }
  if (!adds_noise()) return;
  if (white_.real.empty()) white_ = f_;
  const std::uint64_t key = band_.key + 0x9e3779b97f4a7c15u * std::uint64_t(index);
  if (const float level = even_level(corner)) return plane_.draw_white(key, level, white_);
  draw_noise(corner, key);
  transform(plane_.pixels, 1.f / float(side), white_);
}

void CellBand::write(int copy, bool is_first, PlaneModes shapes, PlaneModes fluxes) {
  const float* amplitude = adds_noise() ? amplitudes_[copy].data() : nullptr;
  const BandModes modes{f_.view(),    white_.view(), amplitude, width2_,
                        flux_width2_, band_.share,   is_first};
  kernels().scene.write_band(plane_.plane(), plane_.plane(copy), modes, shapes, fluxes);
}

}  // namespace pdfsym
