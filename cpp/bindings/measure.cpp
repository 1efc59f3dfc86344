#include "pdfsym/measure.hpp"

#include "bindings/bindings.hpp"
#include "pdfsym/borders.hpp"
#include "pdfsym/filter.hpp"
#include "pdfsym/psf_moments.hpp"
#include "pdfsym/symmetrizing_noise.hpp"

namespace pdfsym::bindings {
namespace {

using Optional = std::optional<Array<double>>;

Stamps view(const py::array& array) {
  const py::dtype dtype = array.dtype();
  require(array.ndim() == 3 && (array.flags() & py::array::c_style) && dtype.kind() == 'f' &&
              (dtype.itemsize() == 4 || dtype.itemsize() == 8),
          "images must be a contiguous 3-D array of float32 or float64");
  require(array.shape(1) > 0 && array.shape(2) > 0 && array.shape(1) * array.shape(2) <= 1 << 26,
          "images are empty or too large");
  const bool swapped = dtype.byteorder() == (PY_LITTLE_ENDIAN ? '>' : '<');
  const PixelType floats = swapped ? PixelType::kSwappedFloat : PixelType::kFloat;
  const PixelType doubles = swapped ? PixelType::kSwappedDouble : PixelType::kDouble;
  return {array.data(), dtype.itemsize() == 4 ? floats : doubles, array.shape(0),
          int(array.shape(1)), int(array.shape(2))};
}

PerStamp per_stamp(const Optional& array, int width, Index stamps) {
  if (!array) return {};
  require(array->size() == width || array->size() == width * stamps,
          "a setting must be given once, or once for each stamp");
  return {array->data(), array->size() / width, width};
}

// Fills `values`, which may be some columns of a longer table, and returns the flags.
Array<std::int32_t> measure_block(const py::array& stamps, const py::array& psfs,
                                  const std::optional<py::array>& noise, const Optional& beta,
                                  const Optional& jacobian, double floor_radius,
                                  bool subtract_floor, bool extended,
                                  const Optional& noise_variance, const Optional& noise_power,
                                  int threads, py::array values) {
  MeasureInput input;
  input.stamps = view(stamps);
  input.psfs = view(psfs);
  const Index count = input.stamps.count;
  require(input.psfs.count == 1 || input.psfs.count == count, "need one PSF, or one each");
  if (noise) {
    input.noise = view(*noise);
    require(std::equal(stamps.shape(), stamps.shape() + 3, noise->shape()),
            "noise must have the shape of the stamps");
  }
  input.beta = per_stamp(beta, 1, count);
  input.jacobian = per_stamp(jacobian, 4, count);
  input.floor_radius = floor_radius;
  input.subtract_floor = subtract_floor;
  input.extended = extended;
  input.noise_variance = per_stamp(noise_variance, 1, count);

  if (noise_power) {
    require(noise_power->size() == input.stamps.pixels() && noise_power->data()[0] > 0,
            "the noise's power must have the stamps' shape");
    input.noise_power = noise_power->data();
  }
  require(py::isinstance<py::array_t<double>>(values) && values.ndim() == 2 &&
              values.shape(0) == input.columns() && values.shape(1) == count &&
              (count < 2 || values.strides(1) == sizeof(double)),
          "need a row of values for each column");
  const Index stride = values.strides(0) / Index(sizeof(double));
  Array<std::int32_t> flags(count);
  released([&, v = static_cast<double*>(values.mutable_data()), f = flags.mutable_data()] {
    measure(input, threads, v, stride, f);
  });
  return flags;
}

Array<double> power_block(const py::array& stamps, int threads) {
  const Stamps input = view(stamps);
  Array<double> power({input.count, Index(input.ny), Index(input.nx)});
  released([&, out = power.mutable_data()] { power_spectra(input, threads, out); });
  return power;
}

py::tuple borders_of(const py::array& stamps, int width, const std::vector<BorderLag>& lags,
                     int threads) {
  const Stamps input = view(stamps);
  const int side = std::min(input.ny, input.nx);
  require(width > 0 && 2 * width < side && !lags.empty(), "need a border, and a lag");
  for (const auto [across, along] : lags) {
    require(0 <= across && across < width && std::abs(along) < side && (across || along > 0),
            "a lag does not fit in the border");
  }
  Array<double> variograms({input.count, Index(2), Index(lags.size())});
  Array<double> kurtoses(input.count), ranges(input.count), extremes({input.count, Index(2)});
  const BorderSums sums{variograms.mutable_data(), kurtoses.mutable_data(), ranges.mutable_data(),
                        extremes.mutable_data()};
  released([&] { sum_borders(input, width, lags, threads, sums); });
  return py::make_tuple(variograms, kurtoses, ranges, extremes);
}

// Takes frequencies u and a spectrum there, and returns the power to add to make it isotropic.
Array<double> symmetrizing_power(const Array<std::complex<double>>& u, const Array<double>& power,
                                 double rim) {
  require(u.size() == power.size(), "need a power for each frequency");
  SymmetrizingNoise extra(rim);
  auto added = zeros<double>({u.size()});
  for (Index i = 0; i < u.size(); ++i) {
    if (u.data()[i] != 0.0) extra.include(u.data()[i], power.data()[i]);
  }
  for (Index i = 0; i < u.size(); ++i) {
    if (u.data()[i] != 0.0) added.mutable_data()[i] = extra.power(u.data()[i]);
  }
  return added;
}

py::dict psf_moments(const Array<double>& images, const Array<double>& y, const Array<double>& x,
                     double variance, bool fit_width) {
  require(images.ndim() == 3 && y.size() == images.shape(0) && x.size() == y.size(),
          "need a place to start for each image");
  std::vector<PsfMoments> found;
  for (Index i = 0; i < y.size(); ++i) found.push_back({y.data()[i], x.data()[i], variance, 0, 0});
  const ImageView first{images.data(), int(images.shape(1)), int(images.shape(2))};
  released([&] { fit_windows(first, fit_width, found); });
  py::dict columns;
  columns["y"] = column_of(found, &PsfMoments::y), columns["x"] = column_of(found, &PsfMoments::x);
  columns["variance"] = column_of(found, &PsfMoments::variance);
  columns["g"] = column_of(found, &PsfMoments::shear),
  columns["flux"] = column_of(found, &PsfMoments::flux);
  return columns;
}

double variance_of_sum(const Array<double>& weights, const Array<double>& covariance) {
  const auto image = [](const Array<double>& given) {
    require(given.ndim() == 2 && given.size(), "need a 2-D image");
    return ImageView{given.data(), int(given.shape(0)), int(given.shape(1))};
  };
  return filtered_variance(image(weights), image(covariance));
}

}  // namespace

void bind_measure(py::module_& module) {
  py::list spins;
  for (const Quantity& quantity : kExtended)
    spins.append(py::make_tuple(quantity.name, quantity.spin));
  module.attr("BETA_PER_PSF_SIZE") = kBetaPerPsfSize;
  module.attr("COLUMNS") = std::vector<std::string>(kColumnNames, kColumnNames + kColumns);
  module.attr("EXTENDED_SPINS") = spins;
  module.def("measure", measure_block);
  module.def("sum_borders", borders_of);
  module.def("symmetrizing_power", symmetrizing_power);
  module.def("psf_moments", psf_moments);
  module.def("filtered_variance", variance_of_sum);
  module.def("power_spectra", power_block);
}

}  // namespace pdfsym::bindings
