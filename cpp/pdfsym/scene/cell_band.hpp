// One band of one cell: its pixels deconvolved and smoothed, and any noise that is added to them.
#pragma once

#include "pdfsym/frame.hpp"
#include "pdfsym/scene/cell_plane.hpp"
#include "pdfsym/scene/noise_terms.hpp"

namespace pdfsym {

struct SceneBand {
  Frame frame;
  const Mesh* level;  // of the sky
  const Mesh* noise;  // relative to that of `covariance`
  double unit;        // pixels are divided by this, and `covariance` is in these units
  Stamps covariance;  // of the noise at each lag, with lag 0 in the middle
  float share;        // of the field that gives shapes; 0 if the band gives only fluxes
  std::uint64_t key;  // of any noise that is added
};

struct CellPsf {
  Stamps images;     // at the centre; then, if it varies, its slopes along y and x for each pixel
  double centre[2];  // of the PSF in its image, as (y, x)
};

class CellBand {
 public:
  // Fluxes are taken under the target exp(-flux_width2 |u|²/2).
  CellBand(const SceneBand& band, float flux_width2, CellPlane& plane);
  const SceneBand& band() const { return band_; }

  // Needs the plane's axes.
  void set_psf(const CellPsf& psf);
  // Reads the cell whose first pixel is `corner`, and in which the first point of the grid is at
  // `first`. Both are (y, x). `index` numbers the cell.
  void read(const int (&corner)[2], const double (&first)[2], Index index);
  // Adds a copy's modes to the field of shapes, and writes those of its fluxes, unless null.
  void write(int copy, bool is_first, PlaneModes shapes, PlaneModes fluxes);

  // The unsheared modes, before any noise is added.
  PlaneModes modes() { return f_.view(); }
  const NoiseMoments& noise() const { return moments_; }
  bool adds_noise() const { return !amplitudes_.empty(); }
  // Of the variance of the band's f.
  double added_share() const { return added_share_; }
  // Of the field of its fluxes, where the noise is typical.
  double flux_variance() const { return flux_variance_; }

 private:
  void set_slopes(const CellPsf& psf);
  NoiseMoments sum_moments(float smoothing = 0) const;
  void symmetrize_noise();
  void load(const int (&corner)[2]);
  float* cleared_beyond(const int (&corner)[2]);
  float even_level(const int (&corner)[2]);
  void draw_noise(const int (&corner)[2], std::uint64_t key);

  const SceneBand& band_;
  CellPlane& plane_;
  const float flux_width2_, width2_;  // the second is of the target in `filter_`
  // f is the filter on the pixels, plus each slope on the pixels times their offset.
  SplitModes filter_, f_, white_;
  std::vector<SplitModes> slopes_;
  std::vector<Buffer<float>> amplitudes_;  // of the noise that is added to each copy
  Buffer<float> pixel_power_, f_power_, offset_pixels_;
  NoiseMoments moments_;
  double added_share_ = 0, flux_variance_ = 0;
};

}  // namespace pdfsym
