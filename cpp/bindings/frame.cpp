#include "bindings/frame.hpp"

#include <algorithm>

namespace pdfsym::bindings {
namespace {

HeldFrame hold(const Array<float>& pixels, const Array<std::uint8_t>& bad) {
  require(pixels.ndim() == 2 && bad.size() == pixels.size(), "need a 2-D frame, and its mask");
  return {pixels, bad};
}

void check_edges(const Edges& edges, int size) {
  require(edges.size() > 1 && edges.front() == 0 && edges.back() == size &&
              std::is_sorted(edges.begin(), edges.end()),
          "edges must rise across the frame");
}

Array<float> bins_of(const HeldFrame& held, const Edges& ys, const Edges& xs, int threads) {
  const Frame frame = held.view();
  check_edges(ys, frame.ny), check_edges(xs, frame.nx);
  Array<float> bins({Index(3), Index(ys.size() - 1), Index(xs.size() - 1)});
  const Bins out{bins.mutable_data(0), bins.mutable_data(1), bins.mutable_data(2)};
  released([&] { bin_frame(frame, ys, xs, threads, out); });
  return bins;
}

Array<double> tile_power(const HeldFrame& held, const Mesh& level, const Mesh& noise,
                         const Edges& ys, const Edges& xs, const Array<std::uint8_t>& empty,
                         const Array<int>& tiles, int threads) {
  const Frame frame = held.view();
  check_edges(ys, frame.ny), check_edges(xs, frame.nx);
  require(std::size_t(empty.size()) == (ys.size() - 1) * (xs.size() - 1),
          "need a mask of the bins");
  const auto* listed = reinterpret_cast<const int(*)[4]>(tiles.data());
  const Index count = tiles.size() / 4;
  const auto fits = [](int begin, int end, int size) {
    return 0 <= begin && begin <= end && end <= size && end - begin <= kTileSide - kMostLag;
  };
  for (Index i = 0; i < count; ++i) {
    const auto [y0, y1, x0, x1] = listed[i];
    require(fits(y0, y1, frame.ny) && fits(x0, x1, frame.nx),
            "a tile is too large, or off the frame");
  }
  auto sums = zeros<double>({2, kTileSide, kTileSide});
  released([&, power = sums.mutable_data(0), mask = sums.mutable_data(1)] {
    sum_tile_power({frame, level, noise, ys, xs, empty.data()}, listed, count, threads, power,
                   mask);
  });
  return sums;
}

}  // namespace

void bind_frame(py::module_& module) {
  module.attr("MOST_LAG") = kMostLag;
  module.attr("MOST_TILE") = kTileSide - kMostLag;
  py::class_<Mesh>(module, "Mesh")
      .def(py::init(
          [](const Array<double>& ys, const Array<double>& xs, const Array<double>& values) {
            return Mesh(to_vector(ys), to_vector(xs), to_vector(values));
          }));
  py::class_<HeldFrame>(module, "Frame")
      .def(py::init(&hold))
      .def("bins", bins_of)
      .def("tile_power", tile_power);
}

}  // namespace pdfsym::bindings
