// Real fields on a cell's coarse grid, from their modes.
//
// The sum over modes is taken along x and then along y. Derivatives by x and y are factors in one
// of those sums, so all the derivatives that have one order in x share the first.
#pragma once

#include "pdfsym/scene/cell_plane.hpp"

namespace pdfsym {

class CellImages {
 public:
  // The orders of a derivative by x and by y, whose unit of length is β.
  struct Orders {
    int x, y;
  };
  static constexpr int kMostOrder = 4;

  explicit CellImages(CellPlane& plane);

  // Takes the sum along x for the first `columns` points, and keeps it in one of kMostOrder + 1
  // slots. The plane's next transform overwrites them.
  void sum_along_x(PlaneModes modes, int order, int columns, int slot);
  // Makes the images of two fields, from their slots. Their orders must be both even or both odd.
  void sum_along_y(const int (&slots)[2], const Orders (&orders)[2], int columns);

  // Point (i, j) of the first image is at data()[at(i, j)], and that of the second lanes() later.
  const float* data() const { return image_.data(); }
  int at(int i, int j) const { return columns_[j] + 2 * lanes_ * i; }
  int lanes() const { return lanes_; }

 private:
  // Returns k to some power, for k from -n to n.
  const float* powers(int order) const { return &powers_[(2 * order + 1) * plane_.shape().n]; }
  float* slot(int number);

  CellPlane& plane_;
  const int lanes_;
  const FourierPlan<float> plan_;
  std::vector<float> powers_;
  std::vector<int> columns_;
  Buffer<float> scratch_, image_;
};

}  // namespace pdfsym
