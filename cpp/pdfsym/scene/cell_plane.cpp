#include "pdfsym/scene/cell_plane.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "pdfsym/filter.hpp"
#include "pdfsym/isa.hpp"

namespace pdfsym {

CellPlane::CellPlane(const CellShape& shape)
    : kernels(pdfsym::kernels()),
      shape_(shape),
      plan_(shape.side(), shape.side()),
      stride_(odd_lines<float>(shape.side())),
      width_(shape.n, std::min(shape.n, shape.side() / 2) - 1),
      axes_(shape.copies(), {{shape.n, width_[0], width_.data(), {}, {}}, {}}),
      along_y_(shape.n),
      along_x_(2 * shape.n) {}

void CellPlane::set_axes(const double (&j)[4]) {
  const double lowest = shape_.lowest();
  double radius = 0;
  for (int copy = 0; copy < shape_.copies(); ++copy) {
    const std::complex<double> g = shape_.shear_of(copy);
    const double along = 1 + g.real(), across = 1 - g.real();
    const double sheared[] = {along * j[0] + g.imag() * j[2], along * j[1] + g.imag() * j[3],
                              across * j[2] + g.imag() * j[0], across * j[3] + g.imag() * j[1]};
    auto& [plane, to_axes] = axes_[copy];
    const double narrowest = std::sqrt(invert_jacobian(sheared, to_axes));
    if (!copy) radius = kSceneRim / (lowest * narrowest);
    plane.u_by_x = {float(lowest * to_axes[0][0]), float(lowest * to_axes[1][0])};
    plane.u_by_y = {float(lowest * to_axes[0][1]), float(lowest * to_axes[1][1])};
    plane.reach = std::min(int(radius), std::min(shape_.n, shape_.side() / 2) - 1);
  }
  for (int ky = 0; ky <= plane().reach; ++ky) {
    width_[ky] = std::min(int(std::sqrt(radius * radius - ky * ky)), plane().reach);
  }
}

void CellPlane::transform(const Stamps& images, Index i, double y, double x, SplitModes& to) {
  const int side = shape_.side(), columns = std::min(round_up(images.nx, kScenePadding), side);
  float* wrapped = pixels();
  for (int row = 0; row < side; ++row) std::fill_n(wrapped + row * stride_, columns, 0.f);
  wrap_pixels(kernels.floats, images, i, side, side, wrapped, stride_);
  corner_power_ = run({wrapped, stride_, columns, true, {}, {}, {}, to.view(), false}, y, x, 1);
}

void CellPlane::transform(const double (&origin)[2], float scale, SplitModes* filter, bool add,
                          SplitModes& to, const float* image) {
  const PlaneModes factors = filter ? filter->view() : PlaneModes{};
  run({image, stride_, shape_.side(), false, {}, {}, factors, to.view(), add}, origin[0], origin[1],
      scale);
}

float CellPlane::run(CellImage image, double y, double x, float scale) {
  const int n = shape_.n;
  const double lowest = 2 * kPi / shape_.side();
  const std::complex<double> down = std::polar(1.0, lowest * y),
                             along = std::polar(1.0, lowest * x);
  std::complex<double> by_y = scale / 2, by_x = 1;  // the transform comes doubled
  for (int k = 0; k < n; ++k, by_y *= down, by_x *= along) {
    along_y_.real[k] = float(by_y.real()), along_y_.imag[k] = float(by_y.imag());
    along_x_[n + k] = {float(by_x.real()), float(by_x.imag())};
    along_x_[n - k] = {float(by_x.real()), float(-by_x.imag())};
  }
  image.along_y = along_y_.view(), image.along_x = &along_x_[n];
  return kernels.scene.to_modes(plane(), plan_.stages(), image, pixels() + shape_.side() * stride_);
}

float* CellPlane::pixels() {
  const Index side = shape_.side();
  return scratch(side * stride_ + (side + 1) * (side + 2 * kScenePadding));
}

float* CellPlane::scratch(Index size) {
  if (Index(scratch_.size()) < size) scratch_.resize(size);
  return scratch_.data();
}

void CellPlane::draw_white(std::uint64_t key, float rms, SplitModes& to) {
  const Plane& own = plane();
  int count = 0;
  for (int ky = 0; ky <= own.reach; ++ky) count += 2 * (2 * width_[ky] + 1);
  float* drawn = scratch(count);
  std::fill_n(drawn, count, 0.f);
  kernels.add_noise(key, rms / std::sqrt(2.f), drawn, drawn, count);
  for (int ky = 0; ky <= own.reach; ++ky) {
    const int length = 2 * width_[ky] + 1;
    for (Buffer<float>* part : {&to.real, &to.imag}) {
      float* row = &(*part)[own.at(ky, -width_[ky])];
      for (int i = 0; i < length; ++i) row[i * kScenePadding] = *drawn++;
    }
  }
  // The modes of a real field at k and -k are conjugate.
  for (int kx = 1; kx <= width_[0]; ++kx) {
    to.real[own.at(0, -kx)] = to.real[own.at(0, kx)];
    to.imag[own.at(0, -kx)] = -to.imag[own.at(0, kx)];
  }
  to.real[own.at(0, 0)] += std::exchange(to.imag[own.at(0, 0)], 0.f);
}

}  // namespace pdfsym
