#include "bindings/frame.hpp"

#include "pdfsym/background.hpp"
#include "pdfsym/cutouts.hpp"
#include "pdfsym/denoise.hpp"
#include "pdfsym/maps.hpp"
#include "pdfsym/parallel.hpp"

namespace pdfsym::bindings {
namespace {

HeldFrame hold(const Array<float>& pixels, const Array<std::uint8_t>& bad) {
  require(pixels.ndim() == 2 && bad.size() == pixels.size(), "need a 2-D frame, and its mask");
  return {pixels, bad};
}

Array<float> bins_of(const HeldFrame& held, const Array<int>& down, const Array<int>& across,
                     int threads) {
  const Frame frame = held.view();
  const Edges ys = edges_of(down, frame.ny), xs = edges_of(across, frame.nx);
  Array<float> bins({Index(3), Index(ys.size() - 1), Index(xs.size() - 1)});
  const Bins out{bins.mutable_data(0), bins.mutable_data(1), bins.mutable_data(2)};
  released([&] { bin_frame(frame, ys, xs, threads, out); });
  return bins;
}

Array<float> mesh_on(const Mesh& mesh, const Array<double>& ys, const Array<double>& xs) {
  Array<float> values({ys.size(), xs.size()});
  MeshRows rows(mesh, to_vector(xs));
  for (Index i = 0; i < ys.size(); ++i)
    rows.write(ys.data()[i], values.mutable_data() + i * xs.size());
  return values;
}

Array<double> mesh_at(const Mesh& mesh, const Array<double>& y, const Array<double>& x) {
  require(y.size() == x.size(), "need a y for each x");
  Array<double> values(y.size());
  for (Index i = 0; i < y.size(); ++i) values.mutable_data()[i] = mesh.at(y.data()[i], x.data()[i]);
  return values;
}

py::tuple nodes_of(const Mesh& mesh) {
  const Index ny = mesh.ys().size(), nx = mesh.xs().size();
  return py::make_tuple(to_array(mesh.ys()), to_array(mesh.xs()),
                        Array<double>({ny, nx}, mesh.values().data()));
}

// Each axis has the edges of its bins, its blocks and its groups.
py::dict background_of(const HeldFrame& held, const std::array<std::array<Array<int>, 3>, 2>& edges,
                       const Mesh* expected, int threads) {
  const Frame frame = held.view();
  SkyAxis axes[2];
  for (int axis : {0, 1}) {
    const auto& [bins, blocks, groups] = edges[axis];
    const int count = int(bins.size()) - 1;
    axes[axis] = {edges_of(bins, axis ? frame.nx : frame.ny), edges_of(blocks, count),
                  edges_of(groups, count)};
  }
  const std::vector<Index> shape{edges[0][0].size() - 1, edges[1][0].size() - 1};
  Array<float> light(shape);
  Array<std::uint8_t> lost(shape), empty(shape);
  const SkyBins bins{light.mutable_data(), lost.mutable_data(), empty.mutable_data()};
  const Background sky =
      released([&] { return find_background(frame, axes, expected, threads, bins); });
  py::dict found;
  found["level"] = nodes_of(sky.level), found["roughness"] = nodes_of(sky.roughness);
  found["group_roughness"] = to_array(sky.group_roughness);
  found["light"] = light, found["lost"] = lost, found["empty"] = empty;
  return found;
}

Array<float> denoised_map(const Array<float>& map, float sigma) {
  require(map.ndim() == 2 && map.size() && sigma > 0, "need a 2-D map, and its noise");
  const std::vector<float> values =
      released([&] { return denoised(map.data(), int(map.shape(0)), int(map.shape(1)), sigma); });
  return Array<float>({map.shape(0), map.shape(1)}, values.data());
}

py::tuple patches_of(const Array<std::uint8_t>& marked, bool diagonal) {
  require(marked.ndim() == 2, "need a 2-D map");
  const auto [places, numbers] =
      find_patches(marked.data(), int(marked.shape(0)), int(marked.shape(1)), diagonal);
  return py::make_tuple(to_array(places), to_array(numbers));
}

Array<double> tile_power(const HeldFrame& held, const Mesh& level, const Mesh& noise,
                         const Array<int>& down, const Array<int>& across,
                         const Array<std::uint8_t>& empty, const Array<int>& tiles, int threads) {
  const Frame frame = held.view();
  const Edges ys = edges_of(down, frame.ny), xs = edges_of(across, frame.nx);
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

Array<float> standardized(const HeldFrame& held, const Mesh& level, const Mesh& noise) {
  Array<float> out({held.pixels.shape(0), held.pixels.shape(1)});
  released(
      [&, frame = held.view(), to = out.mutable_data()] { standardize(frame, level, noise, to); });
  return out;
}

// It keeps its arrays alive, and so is never moved.
struct HeldCutter {
  std::optional<Array<std::uint8_t>> saturated;
  Array<std::int32_t> outlines;
  Array<float> sheet;
  std::optional<Cutter> cutter;
};

std::unique_ptr<HeldCutter> make_cutter(const HeldFrame& frame, const Mesh& level,
                                        const Mesh& noise,
                                        const std::optional<Array<std::uint8_t>>& saturated,
                                        const Array<std::int32_t>& outlines,
                                        const Array<float>& sheet) {
  const Index side = sheet.shape(0), pixels = frame.pixels.size();
  require(outlines.size() == pixels && (!saturated || saturated->size() == pixels),
          "the planes differ in size");
  require(side > 0 && sheet.size() == side * side && !(side & (side - 1)),
          "a sheet's side is a power of 2");
  auto held = std::make_unique<HeldCutter>(HeldCutter{saturated, outlines, sheet, {}});
  held->cutter.emplace(frame.view(), saturated ? saturated->data() : nullptr, outlines.data(),
                       level, noise, NoiseSheet{sheet.data(), int(side)});
  return held;
}

Array<std::int32_t> owners_of(const HeldCutter& held, const Array<double>& x,
                              const Array<double>& y) {
  require(x.size() == y.size(), "need a y for each x");
  Array<std::int32_t> owners(x.size());
  for (Index i = 0; i < x.size(); ++i)
    owners.mutable_data()[i] = held.cutter->owner(x.data()[i], y.data()[i]);
  return owners;
}

py::tuple cut_stamps(const HeldCutter& held, const Array<double>& x, const Array<double>& y,
                     const Array<std::int32_t>& owners, int size, bool with_blanks, int threads) {
  const Index count = x.size(), each = Index(size) * size;
  require(y.size() == count && owners.size() == count && size >= 16,
          "need x, y and an owner for each stamp");
  Array<float> stamps({count, Index(size), Index(size)}),
      blanks({with_blanks * count, Index(size), Index(size)});
  Array<std::int32_t> flags(count);
  released([&, s = stamps.mutable_data(), b = blanks.mutable_data(), f = flags.mutable_data()] {
    run_parallel(count, 32, threads, [&](WorkQueue& queue) {
      for (Index begin, end; queue.take(begin, end);) {
        for (Index i = begin; i < end; ++i) {
          f[i] = held.cutter->cut(x.data()[i], y.data()[i], owners.data()[i], size, s + i * each,
                                  with_blanks ? b + i * each : nullptr);
        }
      }
    });
  });
  return py::make_tuple(stamps, with_blanks ? py::object(blanks) : py::none(), flags);
}

}  // namespace

void bind_frame(py::module_& module) {
  module.attr("MOST_LAG") = kMostLag;
  module.attr("MOST_TILE") = kTileSide - kMostLag;
  py::class_<Mesh>(module, "Mesh")
      .def(py::init(
          [](const Array<double>& ys, const Array<double>& xs, const Array<double>& values) {
            return Mesh(to_vector(ys), to_vector(xs), to_vector(values));
          }))
      .def("on", mesh_on)
      .def("at", mesh_at);
  module.def("denoised", denoised_map);
  module.def("find_patches", patches_of);
  py::class_<HeldFrame>(module, "Pixels")
      .def(py::init(&hold))
      .def("bins", bins_of)
      .def("background", background_of)
      .def("tile_power", tile_power)
      .def("standardized", standardized);
  py::class_<HeldCutter>(module, "Cutter")
      .def(py::init(&make_cutter), py::keep_alive<1, 2>(), py::keep_alive<1, 3>(),
           py::keep_alive<1, 4>())
      .def("owners", owners_of)
      .def("cut", cut_stamps);
}

}  // namespace pdfsym::bindings
