#include "pdfsym/scene/cell_images.hpp"

namespace pdfsym {

CellImages::CellImages(CellPlane& plane)
    : plane_(plane),
      lanes_(plane.kernels.floats.lanes),
      plan_(plane.shape().n),
      powers_(2 * (kMostOrder + 1) * plane.shape().n, 1),
      scratch_(4 * lanes_ * plane.shape().n),
      image_(2 * plane.shape().n * plane.shape().n) {
  const int n = plane.shape().n;
  for (std::size_t i = 2 * n; i < powers_.size(); ++i) {
    powers_[i] = float(powers_[i - 2 * n] * plane.shape().lowest() * (int(i % (2 * n)) - n));
  }
  for (int j = 0; j < n; ++j) columns_.push_back(j / lanes_ * 2 * lanes_ * n + j % lanes_);
}

float* CellImages::slot(int number) {
  const Index size = plane_.shape().n / lanes_ * plane_.plane().strip_size(lanes_);
  return plane_.scratch((kMostOrder + 1) * size) + number * size;
}

void CellImages::sum_along_x(PlaneModes modes, int order, int columns, int number) {
  plane_.kernels.scene.sum_along_x(plane_.plane(), plan_.stages(), modes, powers(order), columns,
                                   scratch_.data(), slot(number));
}

void CellImages::sum_along_y(const int (&slots)[2], const Orders (&orders)[2], int columns) {
  const FieldSums fields[] = {{slot(slots[0]), powers(orders[0].y)},
                              {slot(slots[1]), powers(orders[1].y)}};
  plane_.kernels.scene.sum_along_y[(orders[0].x + orders[0].y) % 2](
      plane_.plane(), plan_.stages(), fields, columns, scratch_.data(), image_.data());
}

}  // namespace pdfsym
