#include "bindings/frame.hpp"
#include "pdfsym/defects/lines.hpp"
#include "pdfsym/defects/sharp.hpp"

namespace pdfsym::bindings {
namespace {

using Ends = std::array<double, 5>;

Array<Index> as_array(const std::vector<Index>& pixels) {
  return Array<Index>(Index(pixels.size()), pixels.data());
}

WindowModel make_model(const HeldFrame& frame, const Mesh& level, const Mesh& noise,
                       const Array<double>& amplitudes, const Array<double>& precisions) {
  require(
      amplitudes.size() > 0 && precisions.size() == amplitudes.size() * kWindowSize * kWindowSize,
      "need a precision matrix for each amplitude");
  return {frame.view(), &level, &noise, to_vector(amplitudes), to_vector(precisions)};
}

Array<float> predict(const WindowModel& model, const Array<Index>& pixels, int rung) {
  const Index size = Index(model.frame.ny) * model.frame.nx, count = pixels.size();
  const Index* listed = pixels.data();
  require(std::all_of(listed, listed + count, [&](Index at) { return 0 <= at && at < size; }) &&
              rung < int(model.amplitudes.size()),
          "no such pixel or amplitude");
  Array<float> values(count);
  released([&, out = values.mutable_data()] { predict_pixels(model, listed, count, rung, out); });
  return values;
}

Array<Index> sharp(const WindowModel& model, double laplacian, double roughness, int threads) {
  return as_array(released([&] { return find_sharp(model, {laplacian, roughness}, threads); }));
}

Array<Index> patches(const HeldFrame& held, int most) {
  return as_array(released([most, frame = held.view()] { return small_patches(frame, most); }));
}

py::dict grain(const HeldFrame& held, const Mesh& noise, const Edges& ys, const Edges& xs,
               float most, int threads) {
  const Frame frame = held.view();
  check_edges(ys, frame.ny), check_edges(xs, frame.nx);
  Array<float> columns({Index(ys.size() - 1), Index(frame.nx)});
  Array<float> rows({Index(frame.ny), Index(xs.size() - 1)});
  released([&, down = columns.mutable_data(), along = rows.mutable_data()] {
    measure_grain(frame, noise, ys, xs, most, threads, down, along);
  });
  return py::dict(py::arg("columns") = columns, py::arg("rows") = rows);
}

// Lines are given and returned as (y0, x0, y1, x1, radius).
std::vector<Ends> lines(const Array<float>& map, const std::vector<Ends>& known) {
  require(map.ndim() == 2, "need a 2-D map");
  std::vector<Line> given;
  for (const auto& [y0, x0, y1, x1, radius] : known) given.push_back({y0, x0, y1, x1, radius});
  const int ny = int(map.shape(0)), nx = int(map.shape(1));
  std::vector<Ends> found;
  for (const Line& line :
       released([&, at = map.data()] { return find_lines(at, ny, nx, given); })) {
    found.push_back({line.y0, line.x0, line.y1, line.x1, line.radius});
  }
  return found;
}

}  // namespace

void bind_defects(py::module_& module) {
  module.attr("WINDOW_REACH") = kWindowReach;
  py::class_<WindowModel>(module, "WindowModel")
      .def(py::init(&make_model), py::keep_alive<1, 2>(), py::keep_alive<1, 3>(),
           py::keep_alive<1, 4>())
      .def("predict", predict)
      .def("sharp", sharp);
  module.def("small_patches", patches);
  module.def("grain", grain);
  module.def("find_lines", lines);
}

}  // namespace pdfsym::bindings
