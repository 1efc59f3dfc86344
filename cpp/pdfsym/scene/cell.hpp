// One cell of a scene: its bands' fields, and their derivatives on a coarse grid.
#pragma once

#include "pdfsym/scene/cell_band.hpp"
#include "pdfsym/scene/parts.hpp"

namespace pdfsym {

// A cell's PSFs and axes.
struct Optics {
  std::vector<CellPsf> psfs;  // one for each band
  double jacobian[4];
  std::complex<float> shape{};  // of the PSF in the output axes, as a shear
};

// One thread's state.
class Cell {
 public:
  Cell(const CellShape& shape, const std::vector<SceneBand>& bands, float flux_width2);
  Cell(const Cell&) = delete;

  void set_optics(const Optics& optics);
  // As CellBand::read, for every band.
  void read(const int (&corner)[2], const double (&first)[2], Index index);
  // Makes the field of shapes in one copy, at the first columns of points, and starts its parts.
  // With `fluxes`, it also keeps each band's modes.
  void choose_copy(int copy, bool fluxes, int columns);
  CellParts& parts() { return parts_; }
  // Makes the images of one band's fluxes and of the next band's, or again its own. It ends the
  // work on the parts.
  void make_fluxes(int band);
  const CellImages& images() const { return images_; }

  const CellAxes& axes() const { return plane_.axes(copy_); }
  const std::vector<CellBand>& bands() const { return bands_; }
  // Of the field of shapes, where each band's noise is typical.
  double variance() const;
  // The same at a place, with all its moments.
  NoiseMoments noise_at(double y, double x) const;
  // The share of that variance that was added.
  double added_share() const;

 private:
  CellPlane plane_;
  CellImages images_;
  CellParts parts_;
  std::vector<CellBand> bands_;
  int copy_ = 0;
  SplitModes shapes_;
  std::vector<SplitModes> fluxes_;
};

}  // namespace pdfsym
