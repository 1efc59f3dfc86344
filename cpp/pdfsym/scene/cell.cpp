#include "pdfsym/scene/cell.hpp"

namespace pdfsym {

Cell::Cell(const CellShape& shape, const std::vector<SceneBand>& bands, float flux_width2)
    : plane_(shape), images_(plane_), parts_(images_, plane_), shapes_(0) {
  for (const SceneBand& band : bands) bands_.emplace_back(band, flux_width2, plane_);
}

void Cell::set_optics(const Optics& optics) {
  plane_.set_axes(optics.jacobian);
  for (std::size_t i = 0; i < bands_.size(); ++i) bands_[i].set_psf(optics.psfs[i]);
}

void Cell::read(const int (&corner)[2], const double (&first)[2], Index index) {
  for (CellBand& band : bands_) band.read(corner, first, index);
}

void Cell::choose_copy(int copy, bool fluxes, int columns) {
  copy_ = copy;
  if (bands_.size() == 1 && bands_[0].band().share == 1 && !bands_[0].adds_noise() && !fluxes) {
    return parts_.start(bands_[0].modes(), copy, columns);
  }
  if (shapes_.real.empty()) shapes_ = SplitModes(plane_.shape().half_plane());
  if (fluxes) fluxes_.resize(bands_.size(), shapes_);
  bool is_first = true;
  for (std::size_t i = 0; i < bands_.size(); ++i) {
    bands_[i].write(copy, is_first, shapes_.view(), fluxes ? fluxes_[i].view() : PlaneModes{});
    is_first &= bands_[i].band().share == 0;
  }
  parts_.start(shapes_.view(), copy, columns);
}

void Cell::make_fluxes(int band) {
  const int n = plane_.shape().n, count = std::min(int(bands_.size()) - band, 2);
  for (int i = 0; i < count; ++i) images_.sum_along_x(fluxes_[band + i].view(), 0, n, i);
  images_.sum_along_y({0, count - 1}, {}, n);
}

double Cell::variance() const {
  double total = 0;
  for (const CellBand& own : bands_) {
    total += own.band().share * own.band().share * own.noise().variance();
  }
  return total;
}

NoiseMoments Cell::noise_at(double y, double x) const {
  NoiseMoments total;
  for (const CellBand& own : bands_) {
    const double level = own.band().share * own.band().noise->at(y, x);
    total.add(own.noise(), level * level);
  }
  return total;
}

double Cell::added_share() const {
  double added = 0;
  for (const CellBand& own : bands_) {
    added += own.band().share * own.band().share * own.noise().variance() * own.added_share();
  }
  return added / variance();
}

}  // namespace pdfsym
