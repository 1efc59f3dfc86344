#include "bindings/frame.hpp"
#include "pdfsym/defects/blobs.hpp"
#include "pdfsym/defects/grain.hpp"
#include "pdfsym/defects/lines.hpp"
#include "pdfsym/defects/marks.hpp"
#include "pdfsym/defects/sharp.hpp"

namespace pdfsym::bindings {
namespace {

using Ends = std::array<double, 5>;

WindowModel make_model(const HeldFrame& frame, const Mesh& level, const Mesh& noise,
                       const Array<double>& amplitudes, const Array<double>& precisions) {
  require(
      amplitudes.size() > 0 && precisions.size() == amplitudes.size() * kWindowSize * kWindowSize,
      "need a precision matrix for each amplitude");
  return {frame.view(), &level, &noise, to_vector(amplitudes), to_vector(precisions)};
}

// For each amplitude, the inverse of its square times the sources' covariance plus the noise's.
Array<double> precisions_of(const Array<double>& amplitudes, const Array<double>& sources,
                            const Array<double>& noise) {
  constexpr Index n = kWindowSize;
  require(sources.size() == n * n && noise.size() == n * n, "need a window's covariances");
  Array<double> found({amplitudes.size(), n, n});
  for (Index rung = 0; rung < amplitudes.size(); ++rung) {
    double* own = found.mutable_data(rung);
    const double power = amplitudes.data()[rung] * amplitudes.data()[rung];
    for (Index k = 0; k < n * n; ++k) own[k] = power * sources.data()[k] + noise.data()[k];
    invert_covariance(own, own);
  }
  return found;
}

Array<float> predict(const WindowModel& model, const Array<Index>& pixels) {
  const Index size = Index(model.frame.ny) * model.frame.nx, count = pixels.size();
  const Index* listed = pixels.data();
  require(std::all_of(listed, listed + count, [&](Index at) { return 0 <= at && at < size; }),
          "no such pixel");
  Array<float> values(count);
  released([&, out = values.mutable_data()] { predict_pixels(model, listed, count, out); });
  return values;
}

Array<Index> sharp(const WindowModel& model, double laplacian, double roughness, int threads) {
  return to_array(released([&] { return find_sharp(model, {laplacian, roughness}, threads); }));
}

Array<Index> patches(const HeldFrame& held, int most) {
  return to_array(released([most, frame = held.view()] { return small_patches(frame, most); }));
}

py::dict smooth_odds(const HeldFrame& held, const Mesh& noise, const Array<int>& down,
                     const Array<int>& across, float most, int threads) {
  const Frame frame = held.view();
  const Edges ys = edges_of(down, frame.ny), xs = edges_of(across, frame.nx);
  Array<float> columns({Index(ys.size() - 1), Index(frame.nx)});
  Array<float> rows({Index(xs.size() - 1), Index(frame.ny)});
  require(std::min(frame.ny, frame.nx) > kFarthestLine, "the frame is too small");
  released([&, of_columns = columns.mutable_data(), along = rows.mutable_data()] {
    measure_grain(frame, noise, ys, xs, most, threads, of_columns, along);
    to_smooth_odds(of_columns, int(ys.size()) - 1, frame.nx);
    to_smooth_odds(along, int(xs.size()) - 1, frame.ny);
  });
  return py::dict(py::arg("columns") = columns, py::arg("rows") = rows);
}

py::dict filtered_peaks(const HeldFrame& held, const Mesh& level, const Mesh& noise,
                        const Array<int>& down, const Array<int>& across, const Array<float>& light,
                        float least_light, float least_height, const Array<double>& filter) {
  const Frame frame = held.view();
  const Edges ys = edges_of(down, frame.ny), xs = edges_of(across, frame.nx);
  require(std::size_t(light.size()) == (ys.size() - 1) * (xs.size() - 1), "need each bin's light");
  const int reach = int(filter.shape(0)) / 2;
  require(reach > 0 && filter.size() == (2 * reach + 1) * (2 * reach + 1), "need a square filter");
  const BlobSearch search{frame,       level,        noise,         ys,   xs, light.data(),
                          least_light, least_height, filter.data(), reach};
  const std::vector<FilteredPeak> peaks = released([&] { return filter_peaks(search); });
  Array<double> pairs({Index(peaks.size()), Index(4)});
  for (std::size_t i = 0; i < peaks.size(); ++i)
    std::copy_n(peaks[i].pairs, 4, pairs.mutable_data(i));
  py::dict found;
  found["pixel"] = column_of(peaks, &FilteredPeak::pixel), found["pairs"] = pairs;
  found["height"] = column_of(peaks, &FilteredPeak::height);
  found["filtered"] = column_of(peaks, &FilteredPeak::filtered);
  return found;
}

MapAxes axes_of(const py::array& map, const Array<double>& ys, const Array<double>& xs) {
  require(map.ndim() == 2 && map.shape(0) == ys.size() && map.shape(1) == xs.size(),
          "need the coordinates of a map's rows and columns");
  return {to_vector(ys), to_vector(xs)};
}

// A strip is (y, x, radius, length, angle).
void paint_strips(py::array map, const Array<double>& ys, const Array<double>& xs,
                  const std::vector<Ends>& strips, float value) {
  const MapAxes axes = axes_of(map, ys, xs);
  const bool of_floats = py::isinstance<Array<float>>(map);
  require(of_floats || py::isinstance<Array<bool>>(map),
          "need a contiguous map of bool or float32");
  for (const auto& [y, x, radius, length, angle] : strips) {
    const Strip strip{y, x, radius, length, angle};
    require(std::isfinite(y + x + radius + angle) && length < 1e9, "a strip must be finite");
    of_floats ? paint(axes, strip, value, static_cast<float*>(map.mutable_data()))
              : paint(axes, strip, value != 0, static_cast<bool*>(map.mutable_data()));
  }
}

float median_in_ring(const Array<float>& map, const Array<double>& ys, const Array<double>& xs,
                     double y, double x, double inner, double outer) {
  return ring_median(axes_of(map, ys, xs), map.data(), y, x, inner, outer);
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
  module.def("precisions", precisions_of);
  module.def("small_patches", patches);
  module.attr("FARTHEST_LINE") = kFarthestLine;
  module.def("smooth_odds", smooth_odds);
  module.def("filtered_peaks", filtered_peaks);
  module.def("paint", paint_strips);
  module.def("ring_median", median_in_ring);
  module.def("find_lines", lines);
}

}  // namespace pdfsym::bindings
