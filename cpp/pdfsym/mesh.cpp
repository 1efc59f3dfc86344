#include "pdfsym/mesh.hpp"

#include <stdexcept>

namespace pdfsym {
namespace {

double share(const std::vector<double>& nodes, int i, double x) {
  return (x - nodes[i]) / (nodes[i + 1] - nodes[i]);
}

std::vector<double> evenly(double first, double step, int count) {
  std::vector<double> values(count);
  for (int i = 0; i < count; ++i) values[i] = first + step * i;
  return values;
}

}  // namespace

Mesh::Mesh(std::vector<double> ys, std::vector<double> xs, std::vector<double> values)
    : ys_(std::move(ys)), xs_(std::move(xs)), values_(std::move(values)) {
  if (ys_.size() < 2 || xs_.size() < 2 || values_.size() != ys_.size() * xs_.size()) {
    throw std::invalid_argument("a mesh needs two nodes each way, and a value at each");
  }
}

double Mesh::at(double y, double x) const {
  const int i = interval(ys_, y), j = interval(xs_, x);
  const double down = share(ys_, i, y), across = share(xs_, j, x);
  const double *above = &values_[i * xs_.size() + j], *below = above + xs_.size();
  return (1 - down) * (above[0] + across * (above[1] - above[0])) +
         down * (below[0] + across * (below[1] - below[0]));
}

Mesh Mesh::plus(Mesh other) const {
  for (std::size_t i = 0; i < values_.size(); ++i) other.values_[i] += values_[i];
  return other;
}

MeshRows::MeshRows(const Mesh& mesh, const std::vector<double>& xs)
    : mesh_(mesh), nodes_(xs.size()), shares_(xs.size()), above_(xs.size()), change_(xs.size()) {
  const std::vector<double>& nodes = mesh.xs();
  int j = 0;
  for (std::size_t i = 0; i < xs.size(); ++i) {
    if (!(nodes[j] <= xs[i] && xs[i] < nodes[j + 1])) j = interval(nodes, xs[i]);
    nodes_[i] = j, shares_[i] = share(nodes, j, xs[i]);
  }
}

MeshRows::MeshRows(const Mesh& mesh, double x, double step, int count)
    : MeshRows(mesh, evenly(x, step, count)) {}

MeshRow MeshRows::at(double y) {
  const std::vector<double>& ys = mesh_.ys();
  if (interval_ < 0 || !(ys[interval_] <= y && y < ys[interval_ + 1])) {
    interval_ = interval(ys, y);
    const double *upper = &mesh_.values()[interval_ * mesh_.xs().size()],
                 *lower = upper + mesh_.xs().size();
    for (std::size_t i = 0; i < nodes_.size(); ++i) {
      const int j = nodes_[i];
      const double above = upper[j] + shares_[i] * (upper[j + 1] - upper[j]);
      const double below = lower[j] + shares_[i] * (lower[j + 1] - lower[j]);
      above_[i] = float(above), change_[i] = float(below - above);
    }
  }
  return {above_.data(), change_.data(), float(share(ys, interval_, y))};
}

void MeshRows::write(double y, float* out) {
  const MeshRow row = at(y);
  for (int i = 0, count = int(nodes_.size()); i < count; ++i) out[i] = row[i];
}

}  // namespace pdfsym
