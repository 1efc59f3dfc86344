#include "pdfsym/scene/cell_plane.hpp"

#include <algorithm>
#include <cmath>
#include <utility>

#include "pdfsym/filter.hpp"
#include "pdfsym/isa.hpp"

namespace pdfsym {

CellPlane::CellPlane(const CellShape& shape)
    : modes(shape.half_plane()),
      pixels(shape.side() * shape.side()),
      shape_(shape),
      grid_(Grid<float>::get(shape.side(), shape.side(), 1.0)),
      transformer_(*grid_),
      width_(shape.n, std::min(shape.n, shape.side() / 2) - 1),
      axes_(shape.copies(), {{shape.n, width_[0], width_.data(), {}, {}}, {}}) {}

void CellPlane::set_axes(const double (&j)[4]) {
  const double lowest = shape_.beta * 2 * kPi / shape_.side();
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

void CellPlane::transform(const Stamps& images, Index i, double y, double x, float scale,
                          SplitModes& to) {
  const float* row = transformer_.modes(images, i);
  const double lowest = 2 * kPi / shape_.side();
  const int reach = plane().reach;
  std::vector<float> cosines(2 * reach + 1), sines(2 * reach + 1);
  float* __restrict cosine = &cosines[reach], * __restrict sine = &sines[reach];
  for (int kx = -reach; kx <= reach; ++kx) {
    cosine[kx] = float(std::cos(lowest * kx * x)), sine[kx] = float(std::sin(lowest * kx * x));
  }
  for (int ky = 0; ky <= reach; ++ky, row += transformer_.stride()) {
    const float c = scale / 2 * float(std::cos(lowest * ky * y));
    const float s = scale / 2 * float(std::sin(lowest * ky * y));
    float* __restrict real = &to.real[plane().at(ky, 0)], * __restrict imag =
                                                              &to.imag[plane().at(ky, 0)];
    const auto turn = [&](const float* __restrict from, int begin, int end) {
      for (int kx = begin; kx < end; ++kx) {
        const float a = c * cosine[kx] - s * sine[kx], b = c * sine[kx] + s * cosine[kx];
        real[kx] = from[2 * kx] * a - from[2 * kx + 1] * b;
        imag[kx] = from[2 * kx] * b + from[2 * kx + 1] * a;
      }
    };
    turn(row + 2 * shape_.side(), -width_[ky], 0);
    turn(row, 0, width_[ky] + 1);
  }
}

float CellPlane::corner_power() const {
  const int size = shape_.side(), first = 3 * size / 8;
  double sum = 0;
  for (int ky = first; ky < size / 2; ++ky) {
    const float* row = transformer_.last_modes() + ky * transformer_.stride();
    for (int at = 2 * first; at < 2 * (size - first); ++at) sum += row[at] * row[at] / 4;
  }
  return float(sum / ((size / 2 - first) * (size - 2 * first)));
}

void CellPlane::draw_white(std::uint64_t key, float rms, SplitModes& to) {
  int count = 0;
  for (int ky = 0; ky <= plane().reach; ++ky) count += 2 * (2 * width_[ky] + 1);
  float* drawn = pixels.data();
  std::fill_n(drawn, count, 0.f);
  kernels().add_noise(key, rms / std::sqrt(2.f), drawn, drawn, count);
  for (int ky = 0; ky <= plane().reach; ++ky) {
    for (Buffer<float>* part : {&to.real, &to.imag}) {
      std::copy_n(drawn, 2 * width_[ky] + 1, &(*part)[plane().at(ky, -width_[ky])]);
      drawn += 2 * width_[ky] + 1;
    }
  }
  // The modes of a real field at k and -k are conjugate.
  float *real = &to.real[plane().at(0, 0)], *imag = &to.imag[plane().at(0, 0)];
  for (int kx = 1; kx <= width_[0]; ++kx) real[-kx] = real[kx], imag[-kx] = -imag[kx];
  real[0] += std::exchange(imag[0], 0.f);
}

void CellPlane::multiply(const SplitModes& a, const SplitModes& b, bool add, SplitModes& to) const {
  const float kept = add;
  for (int ky = 0; ky <= plane().reach; ++ky) {
    const int begin = plane().at(ky, -width_[ky]), end = plane().at(ky, width_[ky]) + 1;
#pragma GCC ivdep
    for (int at = begin; at < end; ++at) {
      const float real = a.real[at] * b.real[at] - a.imag[at] * b.imag[at];
      const float imag = a.real[at] * b.imag[at] + a.imag[at] * b.real[at];
      to.real[at] = kept * to.real[at] + real;
      to.imag[at] = kept * to.imag[at] + imag;
    }
  }
}

}  // namespace pdfsym
