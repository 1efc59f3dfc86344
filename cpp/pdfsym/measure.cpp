#include "pdfsym/measure.hpp"

#include <array>
#include <cmath>
#include <limits>
#include <optional>

#include "pdfsym/denormals.hpp"
#include "pdfsym/extension.hpp"
#include "pdfsym/flags.hpp"
#include "pdfsym/overflow.hpp"
#include "pdfsym/parallel.hpp"

namespace pdfsym {
namespace {

// A source whose five estimators are all under this share of M0/β² is a point. What is left of
// them is sampling error, alike for all stars, and would make a false peak in the PDF.
constexpr double kPointSource = 1e-3;

// What the mode k = 0 can leave in a sum that it rules.
template <class T>
constexpr double kRounding = 16 * std::numeric_limits<T>::epsilon();
// Estimators go as flux², which must fit in a double.
constexpr double kLeastFlux = 1e-140, kMostFlux = 1e140;

using Row = std::array<double, kColumns + kExtendedColumns>;

// The shape of the noise's spectrum, with 1 at k = 0.
template <class T>
struct NoiseShape {
  NoiseShape(const Grid<T>& grid, const double* plane)
      : values(grid.size(), 1), floor_modes(grid.floor_modes()) {
    if (!plane) return;
    values = grid.gather(plane);
    at_zero = values[0];
    for (T& value : values) value = T(value / at_zero);
    const Modes<T> modes = grid.modes();
    double all = 0, beyond = 0, squares = 0;
    for (int i = 0; i < grid.size(); ++i) {
      all += modes.weight[i] * values[i];
      beyond += modes.floor_weight[i] * values[i];
      squares += modes.floor_weight[i] * values[i] * values[i];
    }
    mean = all / (grid.ny * grid.nx);
    if (beyond > 0) at_floor = beyond / grid.floor_modes(), floor_modes = beyond * beyond / squares;
  }

  Buffer<T> values;
  double at_zero = 0;  // for each pixel, in the image's units; 0 if no spectrum was given
  double mean = 1, at_floor = 1;
  double floor_modes;  // as many white modes would measure the floor as well
};

// One thread's state.
template <class T>
class Measurer {
 public:
  Measurer(const MeasureInput& input, const Grid<T>& grid, const NoiseShape<T>& shape,
           const OverflowTest& overflow)
      : input_(input),
        shape_(shape),
        overflow_(overflow),
        grid_(grid),
        transform_(grid),
        filter_(grid),
        source_(grid),
        noise_(grid) {
    if (input.extended) extension_.emplace(grid);
  }

  std::int32_t measure(Index i, Row& row) {
    std::fill_n(row.begin(), input_.columns(), NAN);
    update_filter(i);
    std::int32_t flags = filter_.flags();
    if (flags & kBadPsf) return flags;
    row[kBeta] = filter_.beta();
    const Stamps &stamps = input_.stamps, &blanks = input_.noise;
    if (!transform_(stamps, i, source_, stamps.after(i))) return flags | kBadPixels;
    const bool suspect = overflow_.suspects(transform_.modes(), source_.floor / shape_.at_floor);
    if (blanks.count && !transform_(blanks, i, noise_, blanks.after(i))) return flags | kBadPixels;
    row[kFlux] = source_.flux;
    if (source_.flux == 0) {
      row[kG1] = row[kG2] = row[kN] = row[kU] = row[kV] = row[kSnrF] = 0;
      return flags | kEmpty;
    }
    if (source_.flux < kLeastFlux || source_.flux > kMostFlux) return flags | kBadPixels;
    if (suspect && overflow_.overflows(input_.stamps, i)) flags |= kTruncated;
    const double level = shape_.at_zero ? noise_power() : source_.floor;
    row[kSnrF] = source_.power[0] > 0 ? std::sqrt(source_.power[0] / level) : 0;
    const MomentSums sums = grid_.kernels.moments(filter_.weights(), net_power());
    fill_estimators(sums, row);
    if (extension_) {
      write_columns(extension_->measure(filter_, net_power(), sums, noise_level(i), unit()),
                    &row[kColumns]);
    }
    return std::isfinite(row[kN]) ? flags : flags | kBadPixels;
  }

 private:
  void update_filter(Index i) {
    const bool new_psf = !started_ || input_.psfs.count > 1;
    if (new_psf) filter_.set_psf(transform_, input_.psfs, input_.psfs.count > 1 ? i : 0);
    if (new_psf || input_.beta.count > 1 || input_.jacobian.count > 1) {
      filter_.set_target(input_.beta.count ? *input_.beta.at(i) : 0, input_.jacobian.at(i));
      if (extension_ && !(filter_.flags() & kBadPsf))
        extension_->prepare(filter_, shape_.values.data());
    }
    started_ = true;
  }

  // Takes the noise stamp's power to the units of the source's.
  double noise_scale() const { return noise_.flux > 0 ? noise_.scale / source_.scale : 0; }

  // Takes a sum over modes to an integral in the image's units.
  double unit() const { return source_.scale * 4 * kPi * kPi / input_.stamps.pixels(); }

  // The noise's power at k = 0: from the floor, or as it was given if that is not to be used.
  double noise_power() const {
    if (shape_.at_zero && !input_.subtract_floor)
      return shape_.at_zero * input_.stamps.pixels() / source_.scale;
    return (source_.floor + noise_scale() * noise_.floor) / (input_.noise.count ? 2 : 1) /
           shape_.at_floor;
  }

  NoiseLevel noise_level(Index i) const {
    const int stamps = input_.noise.count ? 2 : 1;
    const bool given = input_.noise_variance.count;
    const double power =
        given ? *input_.noise_variance.at(i) * input_.stamps.pixels() / source_.scale / shape_.mean
              : noise_power();
    const bool subtracted = input_.subtract_floor && grid_.floor_modes();
    return {power, subtracted ? 2 * stamps / shape_.floor_modes : 0, !given && stamps == 1,
            stamps == 2};
  }

  NetPower<T> net_power() const {
    const double ratio = noise_scale();
    double floor =
        input_.subtract_floor ? (source_.floor - ratio * noise_.floor) / shape_.at_floor : 0;
    if (shape_.at_zero && !input_.subtract_floor && !input_.noise.count) floor = noise_power();
    return {source_.power.data(), noise_.power.data(), T(ratio), T(floor),
            shape_.values.data(), !input_.noise_power};
  }

  void fill_estimators(const MomentSums& sums, Row& row) const {
    const double unit = this->unit();
    const double beta2 = filter_.beta() * filter_.beta();
    row[kG1] = -sums.z2_real / 2 * unit;
    row[kG2] = -sums.z2_imag / 2 * unit;
    row[kN] = (sums.k2 - beta2 / 2 * sums.k4) * unit;
    row[kU] = -beta2 / 2 * sums.z4_real * unit;
    row[kV] = -beta2 / 2 * sums.z4_imag * unit;
    // The mode k = 0 holds any sky, which must not make a galaxy look like a point.
    const NetPower<T> net = net_power();
    const double at_zero = net.source[0] - net.noise_scale * net.noise[0] - net.floor;
    const double unresolved =
        kPointSource * (sums.one - at_zero * (1 + kRounding<T>)) * unit / beta2;
    const auto first = row.begin() + kG1, last = row.begin() + kV + 1;
    if (std::all_of(first, last, [&](double x) { return std::abs(x) < unresolved; })) {
      std::fill(first, last, 0.0);
    }
  }

  const MeasureInput& input_;
  const NoiseShape<T>& shape_;
  const OverflowTest& overflow_;
  const Grid<T>& grid_;
  Transformer<T> transform_;
  Filter<T> filter_;
  Spectrum<T> source_, noise_;
  std::optional<Extension<T>> extension_;
  bool started_ = false;
};

template <class T>
void measure_in(const MeasureInput& input, int threads, double* values, Index stride,
                std::int32_t* flags) {
  const Stamps& stamps = input.stamps;
  const auto grid = Grid<T>::get(stamps.ny, stamps.nx, input.floor_radius);
  const NoiseShape<T> shape(*grid, input.noise_power);
  const OverflowTest overflow(stamps.ny, stamps.nx,
                              [&](int ky, int kx) { return grid->transform->place(ky, kx); });
  run_parallel(stamps.count, stamps_per_piece(stamps), threads, [&](WorkQueue& queue) {
    Measurer<T> measurer(input, *grid, shape, overflow);
    Row row;
    const int columns = input.columns();
    for (Index begin, end; queue.take(begin, end);) {
      const FlushDenormals flush;
      for (Index i = begin; i < end; ++i) {
        flags[i] = measurer.measure(i, row);
        for (int c = 0; c < columns; ++c) values[c * stride + i] = row[c];
      }
    }
  });
}

}  // namespace

int MeasureInput::columns() const { return kColumns + (extended ? kExtendedColumns : 0); }

void measure(const MeasureInput& input, int threads, double* values, Index stride,
             std::int32_t* flags) {
  (input.stamps.single_precision() ? measure_in<float> : measure_in<double>)(input, threads, values,
                                                                             stride, flags);
}

}  // namespace pdfsym
