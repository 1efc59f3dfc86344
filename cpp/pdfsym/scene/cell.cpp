#include "pdfsym/scene/cell.hpp"

#include "pdfsym/isa.hpp"

namespace pdfsym {

Cell::Cell(const CellShape& shape, const std::vector<SceneBand>& bands, float flux_width2)
    : plane_(shape),
      pass_(kernels().floats, shape.n, shape.n),
      shapes_(shape.half_plane()),
      folded_(std::max(pass_.in_size(), pass_.out_size())),
      between_(folded_.size()) {
  for (const SceneBand& band : bands) bands_.emplace_back(band, flux_width2, plane_);
}

void Cell::set_optics(const Optics& optics) {
  plane_.set_axes(optics.jacobian);
  for (std::size_t i = 0; i < bands_.size(); ++i) bands_[i].set_psf(optics.psfs[i]);
}

void Cell::read(const int (&corner)[2], const double (&first)[2], Index index) {
  for (CellBand& band : bands_) band.read(corner, first, index);
}

void Cell::choose_copy(int copy, bool fluxes) {
  copy_ = copy;
  if (fluxes) fluxes_.resize(bands_.size(), shapes_);
  bool is_first = true;
  for (std::size_t i = 0; i < bands_.size(); ++i) {
    bands_[i].write(copy, is_first, shapes_.view(), fluxes ? fluxes_[i].view() : PlaneModes{});
    is_first &= bands_[i].band().share == 0;
  }
}

const float* Cell::fluxes(int band) {
  return image(kTwoFields, fluxes_[band], fluxes_[std::min(band + 1, int(bands_.size()) - 1)]);
}

// The forward transform of a conjugate is the conjugate of the inverse transform.
const float* Cell::image(Derivative which, SplitModes& modes, SplitModes& second) {
  kernels().scene.fold[which](axes().plane, modes.view(), second.view(), folded_.data(),
                              pass_.shape().in_stride);
  pass_(folded_.data(), between_.data());
  pass_(between_.data(), folded_.data());
  return folded_.data();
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
