// From a scene's pixels to their modes, and from modes to derivatives on the coarse grid.
#include "kernels/fourier.hpp"
#include "kernels/plane.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

// The sum of the power where both frequencies are over 3/4 of Nyquist, in a strip from some ky on.
float corner_power(const float* strip, int first, int side) {
  const int least = 3 * side / 8;
  FloatVec total{};
  for (int kx = least; kx < side - least; ++kx) total += norm(load_row(strip, kx));
  return sum(lane_numbers() >= float(least - first) ? total : FloatVec{});
}

float to_modes(const Plane& settings, const ImageStages<float>& stages, const CellImage& given,
               float* scratch) {
  const Plane plane = settings;
  const CellImage image = given;
  const int side = stages.along_x.length, each = (side + 1) * kStripRow<float>;
  const int rows = image.has_corners ? side / 2 : plane.reach + 1;
  const int filled = (image.columns + kFloats - 1) / kFloats * kFloats;
  float* strip = scratch + each;
  Ahead none;
  transform_real_columns(stages.along_y, image.pixels, image.stride, image.columns, rows, false,
                         scratch, strip, each, static_cast<float*>(nullptr), none);
  float corners = 0;
  for (int first = 0; first < rows; first += kFloats, strip += each) {
    const bool in_corners = image.has_corners && first + kFloats > 3 * side / 8;
    if (first > plane.reach && !in_corners) continue;
    for (int x = filled; x < side; ++x) store_row(strip, x, ComplexVec{});
    transform_strip(stages.along_x, strip, scratch, none);
    if (in_corners) corners += corner_power(scratch, first, side);
    if (first > plane.reach) continue;
    const ComplexVec along_y = load(image.along_y, first);
    for_strip(plane, first, [&](int at, FloatVec, int kx, FloatVec) {
      ComplexVec mode = load_row(scratch, kx < 0 ? kx + side : kx);
      mode = mode * (along_y * splat_parts(image.along_x[kx]));
      if (image.filter.real) mode = mode * load(image.filter, at);
      store(image.to, at, image.is_added ? load(image.to, at) + mode : mode);
    });
  }
  return corners / float(4 * (side / 2 - 3 * side / 8) * (side - 2 * (3 * side / 8)));
}

// Sampling on a coarse grid adds up the modes that are n apart. With mode k in row -k, the forward
// transform serves as the inverse one.
void sum_along_x(const Plane& settings, const Stages<float>& stages, PlaneModes modes,
                 const float* factors, int columns, float* scratch, float* sums) {
  const Plane plane = settings;
  const int n = plane.n;
  float* summed = scratch + n * kStripRow<float>;
  Ahead none;
  for (int first = 0; first <= plane.reach; first += kFloats) {
    const int width = plane.width[first], zero = plane.at(first, 0);
    const auto plus = [&](int k) {
      return load(modes, zero + k * kScenePadding) * splat(factors[k]);
    };
    store_row(scratch, 0, plus(0));
    int row = 1;
    for (; row < min(width + 1, n - width); ++row) store_row(scratch, row, plus(-row));
    for (; row <= width; ++row) store_row(scratch, row, plus(-row) + plus(n - row));
    for (; row < n - width; ++row) store_row(scratch, row, ComplexVec{});
    for (; row < n; ++row) store_row(scratch, row, plus(n - row));
    transform_strip(stages, scratch, summed, none);
    turn_strip(summed, columns, first, sums, plane.strip_size(kFloats), none);
  }
}

// The modes of a real field at k and -k are conjugate, so two fields can share a transform.
template <bool Odd>
void sum_along_y(const Plane& plane, const Stages<float>& stages, const FieldSums (&fields)[2],
                 int columns, float* scratch, float* image) {
  const int n = plane.n, reach = plane.reach;
  FieldSums a = fields[0], b = fields[1];
  for (int x = 0; x < columns; x += kFloats, image += n * kStripRow<float>) {
    const auto mode = [](const FieldSums& field, int ky) {
      const ComplexVec own = load_row(field.sums, ky) * splat(field.factors[ky]);
      return Odd ? times_i(own) : own;
    };
    const auto put = [&](int row, ComplexVec one, ComplexVec other) {
      store_row(scratch, row, one + times_i(other));
      store_row(scratch, n - row, conj(one) + times_i(conj(other)));
    };
    store_row(scratch, 0, {mode(a, 0).real, mode(b, 0).real});
    int row = 1;
    for (; row < min(reach + 1, n - reach); ++row) put(row, conj(mode(a, row)), conj(mode(b, row)));
    for (; 2 * row <= n && row <= reach; ++row) {
      put(row, conj(mode(a, row)) + mode(a, n - row), conj(mode(b, row)) + mode(b, n - row));
    }
    for (; 2 * row <= n; ++row) put(row, ComplexVec{}, ComplexVec{});
    a.sums += plane.strip_size(kFloats), b.sums += plane.strip_size(kFloats);
    const auto* next = reinterpret_cast<const char*>(a.sums);
    Ahead ahead{next, next + (x + kFloats < columns) * sizeof(float) * plane.strip_size(kFloats)};
    transform_strip(stages, scratch, image, ahead);
  }
}

}  // namespace

void add_cell_transform_kernels(Kernels& table) {
  table.scene.to_modes = to_modes;
  table.scene.sum_along_x = sum_along_x;
  table.scene.sum_along_y[0] = sum_along_y<false>;
  table.scene.sum_along_y[1] = sum_along_y<true>;
}

}  // namespace pdfsym::PDFSYM_ISA
