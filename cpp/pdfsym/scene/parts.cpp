#include "pdfsym/scene/parts.hpp"

namespace pdfsym {
namespace {

// The parts of each order: p falls from the order to half of it, and each f_pq has a real part and
// then, unless p = q, an imaginary one. Until they are mixed, they hold the derivatives by x and y.
constexpr Part kPartsOfOrder[CellImages::kMostOrder + 1][kMostMixed] = {
    {kF},
    {kD1, kD2},
    {kS1, kS2, kT},
    {kF30Real, kF30Imag, kF21Real, kF21Imag},
    {kF40Real, kF40Imag, kF31Real, kF31Imag, kF22Real}};

float* row_of(const PartRows& rows, int order, int i) {
  return rows.parts + kPartsOfOrder[order][i] * rows.stride;
}

}  // namespace

void CellParts::start(PlaneModes modes, int copy, int columns) {
  modes_ = modes, copy_ = copy, columns_ = columns, summed_ = 0;
  make_images({0, 0}, {0, 2});
}

void CellParts::write_variables(const PartRows& rows) {
  gather({0, 0}, {0, 2}, rows);
  for (const auto& [first, second] :
       {std::array<Orders, 2>{{{0, 1}, {1, 0}}}, {{{1, 1}, {2, 0}}}}) {
    make_images(first, second), gather(first, second, rows);
  }
  for (int order : {0, 1, 2}) mix(order, rows);
}

void CellParts::write_others(const PartRows& rows) {
  for (int order : {3, 4}) {
    for (int x = 0; x <= order; x += 2) {
      const int next = std::min(x + 1, order);
      const Orders first{x, order - x}, second{next, order - next};
      make_images(first, second), gather(first, second, rows);
    }
    mix(order, rows);
  }
}

void CellParts::make_images(Orders first, Orders second) {
  for (; summed_ <= second.x; ++summed_) images_.sum_along_x(modes_, summed_, columns_, summed_);
  images_.sum_along_y({first.x, second.x}, {first, second}, columns_);
}

void CellParts::gather(Orders first, Orders second, const PartRows& rows) const {
  const float *one = images_.data(), *other = one + images_.lanes();
  float* to_one = row_of(rows, first.x + first.y, first.y);
  float* to_other = row_of(rows, second.x + second.y, second.y);
  for (int i = 0; i < rows.count; ++i) {
    const int at = rows.offsets[i];
    to_one[i] = one[at], to_other[i] = other[at];
  }
}

// f_pq has the kernel (iu)^p (iu*)^q, which is a polynomial in the frequencies. The images have the
// factor i only if their order is odd.
void CellParts::mix(int order, const PartRows& rows) const {
  using Value = std::complex<double>;
  const auto& to_axes = plane_.axes(copy_).to_axes;
  const Value by_x{to_axes[0][0], to_axes[1][0]}, by_y{to_axes[0][1], to_axes[1][1]};
  float factors[kMostMixed + 1][kMostMixed], *own[kMostMixed];
  for (int q = 0; 2 * q <= order; ++q) {
    Value terms[kMostMixed] = {order % 4 < 2 ? 1. : -1.};  // by their order in y
    for (int done = 0; done < order; ++done) {
      const Value x = done < q ? std::conj(by_x) : by_x, y = done < q ? std::conj(by_y) : by_y;
      for (int k = done + 1; k >= 0; --k) terms[k] = terms[k] * x + (k ? terms[k - 1] * y : 0);
    }
    for (int k = 0; k <= order; ++k) {
      factors[2 * q][k] = float(terms[k].real()), factors[2 * q + 1][k] = float(terms[k].imag());
    }
  }
  for (int i = 0; i <= order; ++i) own[i] = row_of(rows, order, i);
  plane_.kernels.scene.mix[order](factors, rows.scales, rows.count, own);
}

}  // namespace pdfsym
