// One cell of a scene: its bands' fields, and their derivatives on a coarse grid.
#pragma once

#include "pdfsym/scene/cell_band.hpp"

namespace pdfsym {

// A cell's PSFs and axes.
struct Optics {
  std::vector<CellPsf> psfs;  // one for each band
  double jacobian[4];
  std::complex<float> shape{};  // of the PSF in the output axes, as a shear
};

// One thread's state. Images are conjugates, as rows of stride() numbers, and last until the next.
class Cell {
 public:
  Cell(const CellShape& shape, const std::vector<SceneBand>& bands, float flux_width2);
  Cell(const Cell&) = delete;

  void set_optics(const Optics& optics);
  // As CellBand::read, for every band.
  void read(const int (&corner)[2], const double (&first)[2], Index index);
  // Makes the field of shapes in one copy, and with `fluxes` that of each band.
  void choose_copy(int copy, bool fluxes);
  const float* derivative(Derivative which) { return image(which, shapes_, shapes_); }
  // Returns the image of one band's fluxes plus i times the next band's, or again its own.
  const float* fluxes(int band);
  int stride() const { return pass_.shape().out_stride; }

  const CellAxes& axes() const { return plane_.axes(copy_); }
  const std::vector<CellBand>& bands() const { return bands_; }
  // Of the field of shapes, where each band's noise is typical.
  double variance() const;
  // The same at a place, with all its moments.
  NoiseMoments noise_at(double y, double x) const;
  // The share of that variance that was added.
  double added_share() const;

 private:
  const float* image(Derivative which, SplitModes& modes, SplitModes& second);

  CellPlane plane_;
  const ColumnTransform<float> pass_;
  std::vector<CellBand> bands_;
  int copy_ = 0;
  SplitModes shapes_;
  std::vector<SplitModes> fluxes_;
  Buffer<float> folded_, between_;
};

}  // namespace pdfsym
