// The parts f_pq = ∂^p ∂̄^q f at a cell's points, from the derivatives by x and y of order p + q.
#pragma once

#include "pdfsym/scene/cell_images.hpp"

namespace pdfsym {

// Points of a cell's images, and a row of `stride` numbers for each of their parts.
struct PartRows {
  const int* offsets;
  const float* scales;  // which the parts are multiplied by
  int count;
  float* parts;
  Index stride;
};

class CellParts {
 public:
  explicit CellParts(CellImages& images, CellPlane& plane) : images_(images), plane_(plane) {}

  // Starts on the field with these modes in one copy. The first of the images is then f itself.
  void start(PlaneModes modes, int copy, int columns);
  // Writes the first kVariables parts, and then, at the same points or at others, the rest.
  void write_variables(const PartRows& rows);
  void write_others(const PartRows& rows);

 private:
  using Orders = CellImages::Orders;
  void make_images(Orders first, Orders second);
  void gather(Orders first, Orders second, const PartRows& rows) const;
  void mix(int order, const PartRows& rows) const;

  CellImages& images_;
  CellPlane& plane_;
  PlaneModes modes_{};
  int copy_ = 0, columns_ = 0, summed_ = 0;  // the last is how many orders in x have been
};

}  // namespace pdfsym
