// Smooth maps across a frame.
#pragma once

#include <algorithm>
#include <vector>

#include "pdfsym/frame_kernels.hpp"

namespace pdfsym {

// The interval of rising nodes that holds x, or else the nearest.
template <class T>
int interval(const std::vector<T>& nodes, double x) {
  // They are spread about evenly, so a guess is off by few.
  const int last = int(nodes.size()) - 2;
  const double guess = (x - nodes[0]) * (last + 1) / (nodes.back() - nodes[0]);
  int i = guess > 0 ? int(std::min<double>(guess, last)) : 0;
  while (i > 0 && x < nodes[i]) --i;
  while (i < last && x >= nodes[i + 1]) ++i;
  return i;
}

// Values at rising nodes that span a frame, interpolated bilinearly.
class Mesh {
 public:
  Mesh(std::vector<double> ys, std::vector<double> xs, std::vector<double> values);

  double at(double y, double x) const;
  const std::vector<double>& ys() const { return ys_; }
  const std::vector<double>& xs() const { return xs_; }
  const std::vector<double>& values() const { return values_; }

  // These are on the same nodes.
  Mesh constant(double value) const {
    return {ys_, xs_, std::vector<double>(values_.size(), value)};
  }
  Mesh plus(Mesh other) const;

 private:
  std::vector<double> ys_, xs_, values_;
};

// A mesh's values at some columns, a row at a time. Rows between the same nodes share their work.
class MeshRows {
 public:
  MeshRows(const Mesh& mesh, const std::vector<double>& xs);
  // For `count` columns from x on, `step` pixels apart.
  MeshRows(const Mesh& mesh, double x, double step, int count);

  // The row lasts until the next.
  MeshRow at(double y);
  void write(double y, float* out);

 private:
  const Mesh& mesh_;
  std::vector<int> nodes_;  // to the left of each column
  std::vector<double> shares_;
  std::vector<float> above_, change_;
  int interval_ = -1;
};

}  // namespace pdfsym
