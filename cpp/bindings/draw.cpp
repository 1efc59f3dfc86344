#include "pdfsym/draw.hpp"

#include <array>

#include "bindings/bindings.hpp"
#include "pdfsym/resample.hpp"

namespace pdfsym::bindings {
namespace {

Array<float> draw_block(const Array<float>& x, const Array<float>& y, const Array<float>& flux,
                        const std::array<float, 8>& p, int ny, int nx, int threads) {
  require(x.ndim() == 2 && y.size() == x.size() && flux.size() == x.size(),
          "x, y and flux must have one shape, (stamps, points)");
  require(ny > 0 && nx > 0 && Index(ny) * nx <= 1 << 26, "stamps are empty or too large");
  const PointSources sources{x.data(), y.data(), flux.data(), x.shape(0), int(x.shape(1))};
  const Profile profile{p[0], p[1], p[2], p[3], p[4], p[5], p[6], p[7]};
  Array<float> stamps({sources.count, Index(ny), Index(nx)});
  released([&, out = stamps.mutable_data()] { draw(sources, profile, ny, nx, threads, out); });
  return stamps;
}

void add_noise_block(const Array<float>& from, const Array<std::uint64_t>& keys, float sigma,
                     int threads, py::array_t<float, py::array::c_style> to) {
  require(from.ndim() == 3 && keys.size() == from.shape(0) && to.size() == from.size(),
          "need a cube of stamps, a key for each, and room for the result");
  const int pixels = int(from.shape(1) * from.shape(2));
  released([&, out = to.mutable_data()] {
    add_noise(from.data(), keys.data(), keys.size(), pixels, sigma, threads, out);
  });
}

Array<float> draw_frame(const Array<double>& blobs, double least, int ny, int nx) {
  require(blobs.ndim() == 2 && blobs.shape(1) == 6, "a blob is x, y, flux, xx, xy and yy");
  std::vector<Blob> listed;
  for (const double* b = blobs.data(); b < blobs.data() + blobs.size(); b += 6) {
    listed.push_back({b[0], b[1], b[2], b[3], b[4], b[5]});
  }
  auto frame = zeros<float>({ny, nx});
  released([&, out = frame.mutable_data()] {
    draw_blobs(listed.data(), listed.size(), least, ny, nx, out);
  });
  return frame;
}

Array<float> resampled_rows(const Array<float>& image, double offset, double scale, double skew,
                            int count, int threads) {
  require(image.ndim() == 2 && count > 0, "need an image, and a number of samples");
  const int ny = int(image.shape(0)), nx = int(image.shape(1));
  Array<float> transposed({count, ny});
  released([&, out = transposed.mutable_data()] {
    resample_rows(image.data(), ny, nx, {offset, scale, skew}, count, threads, out);
  });
  return transposed;
}

}  // namespace

void bind_draw(py::module_& module) {
  module.def("draw", draw_block);
  module.def("draw_blobs", draw_frame);
  module.def("resample_rows", resampled_rows);
  module.def("add_noise", add_noise_block, py::arg(), py::arg(), py::arg(), py::arg(),
             py::arg().noconvert());
}

}  // namespace pdfsym::bindings
