#include "pdfsym/scene/cell.hpp"

#include <cmath>

#include "pdfsym/filter.hpp"
#include "pdfsym/isa.hpp"
#include "pdfsym/rounding_noise.hpp"

namespace pdfsym {
namespace {

// Beyond this |u|, the target is under 3e-7, and its fourth derivatives under 3e-4.
constexpr double kRim = 5.5;

}  // namespace

Cell::Cell(const CellShape& shape)
    : shape_(shape),
      grid_(Grid<float>::get(side(), side(), 1.0)),
      transformer_(*grid_),
      pass_(kernels().floats, shape.n, shape.n),
      width_(shape.n),
      filter_(4 * shape.n * shape.n),
      f_(4 * shape.n * shape.n),
      scratch_(4 * shape.n * shape.n),
      f_power_(4 * shape.n * shape.n),
      folded_(std::max(pass_.in_size(), pass_.out_size())),
      between_(folded_.size()) {
  plane_.n = shape.n;
  plane_.width = width_.data();
  plane_.reach = std::min(shape.n, side() / 2) - 1;
  std::fill(width_.begin(), width_.end(), plane_.reach);
  transform(shape.noise, 0, (shape.noise.ny - 1) / 2, (shape.noise.nx - 1) / 2, 1, scratch_);
  pixel_power_ = scratch_.real;
}

// Writes the half plane ky >= 0 of an image's transform, about its point (y, x).
void Cell::transform(const Stamps& images, Index i, double y, double x, float scale, Modes& to) {
  const float* modes = transformer_.modes(images, i);
  const double lowest = 2 * kPi / side();
  const int reach = plane_.reach;
  std::vector<float> cosines(2 * reach + 1), sines(2 * reach + 1);
  float* __restrict cosine = &cosines[reach], * __restrict sine = &sines[reach];
  for (int kx = -reach; kx <= reach; ++kx) {
    cosine[kx] = float(std::cos(lowest * kx * x)), sine[kx] = float(std::sin(lowest * kx * x));
  }
  for (int ky = 0; ky <= reach; ++ky, modes += transformer_.stride()) {
    const float c = scale / 2 * float(std::cos(lowest * ky * y));
    const float s = scale / 2 * float(std::sin(lowest * ky * y));
    float* __restrict real = &to.real[plane_.at(ky, 0)], * __restrict imag =
                                                             &to.imag[plane_.at(ky, 0)];
    const auto turn = [&](const float* __restrict from, int begin, int end) {
      for (int kx = begin; kx < end; ++kx) {
        const float a = c * cosine[kx] - s * sine[kx], b = c * sine[kx] + s * cosine[kx];
        real[kx] = from[2 * kx] * a - from[2 * kx + 1] * b;
        imag[kx] = from[2 * kx] * b + from[2 * kx + 1] * a;
      }
    };
    turn(modes + 2 * side(), -width_[ky], 0);
    turn(modes, 0, width_[ky] + 1);
  }
}

// The mean power in the corners of the last transform, where a PSF has little but its noise.
float Cell::corner_power() const {
  const int size = side(), first = 3 * size / 8;
  double sum = 0;
  for (int ky = first; ky < size / 2; ++ky) {
    const float* row = transformer_.last_modes() + ky * transformer_.stride();
    for (int at = 2 * first; at < 2 * (size - first); ++at) sum += row[at] * row[at] / 4;
  }
  return float(sum / ((size / 2 - first) * (size - 2 * first)));
}

// Writes or adds sign × a × b over the half plane. `to` may be `a` or `b`.
void Cell::multiply(const Modes& a, const Modes& b, float sign, bool add, Modes& to) const {
  const float kept = add;
  for (int ky = 0; ky <= plane_.reach; ++ky) {
    const int begin = plane_.at(ky, -width_[ky]), end = plane_.at(ky, width_[ky]) + 1;
#pragma GCC ivdep
    for (int at = begin; at < end; ++at) {
      const float real = a.real[at] * b.real[at] - a.imag[at] * b.imag[at];
      const float imag = a.real[at] * b.imag[at] + a.imag[at] * b.real[at];
      to.real[at] = kept * to.real[at] + sign * real;
      to.imag[at] = kept * to.imag[at] + sign * imag;
    }
  }
}

// Calls visit(index, u) for one of each two modes ±k, and not for k = 0.
template <class Visit>
void Cell::for_half_plane(Visit visit) const {
  const Complex<float> by_x = plane_.u_by_x, by_y = plane_.u_by_y;
  for (int ky = 0; ky <= plane_.reach; ++ky) {
    for (int kx = ky ? -width_[ky] : 1; kx <= width_[ky]; ++kx) {
      visit(plane_.at(ky, kx),
            std::complex<double>(by_x.real * kx + by_y.real * ky, by_x.imag * kx + by_y.imag * ky));
    }
  }
}

void Cell::set_optics(const Optics& optics) {
  const double narrowest = std::sqrt(invert_jacobian(optics.jacobian, to_axes_));
  const double lowest = shape_.beta * 2 * kPi / side(), radius = kRim / (lowest * narrowest);
  plane_.u_by_x = {float(lowest * to_axes_[0][0]), float(lowest * to_axes_[1][0])};
  plane_.u_by_y = {float(lowest * to_axes_[0][1]), float(lowest * to_axes_[1][1])};
  plane_.reach = std::min(int(radius), std::min(shape_.n, side() / 2) - 1);
  for (int ky = 0; ky <= plane_.reach; ++ky) {
    width_[ky] = std::min(int(std::sqrt(radius * radius - ky * ky)), plane_.reach);
  }
  for (Buffer<float>* part : {&f_.real, &f_.imag}) std::fill(part->begin(), part->end(), 0.f);

  const auto [y, x] = optics.centre;
  transform(optics.psf, 0, y, x, 1, scratch_);
  // A noisy model's transform has zeros in the filter's tail, where it must not be divided by.
  const float noise = corner_power();
  kernels().scene.deconvolve(plane_, scratch_.view(), noise, float(kRim * kRim), filter_.view());

  // The filter's slope is -filter × slope / PSF. Dividing by the PSF is multiplying by the filter
  // over the target, which is safe where the PSF is noise.
  slopes_.resize(optics.psf.count - 1, scratch_);
  for (std::size_t i = 0; i < slopes_.size(); ++i) {
    transform(optics.psf, 1 + i, y, x, 1, slopes_[i]);
    multiply(slopes_[i], filter_, 1, false, slopes_[i]);
    multiply(slopes_[i], filter_, -1, false, slopes_[i]);
  }
  if (!slopes_.empty()) {
    for_half_plane([&](int at, std::complex<double> u) {
      const float factor = std::exp(std::min(float(std::norm(u)), float(kRim * kRim)) / 2);
      for (Modes& slope : slopes_) slope.real[at] *= factor, slope.imag[at] *= factor;
    });
    for (Modes& slope : slopes_) {
      for (int kx = 1; kx <= width_[0]; ++kx) {
        slope.real[plane_.at(0, -kx)] = slope.real[plane_.at(0, kx)];
        slope.imag[plane_.at(0, -kx)] = -slope.imag[plane_.at(0, kx)];
      }
    }
  }

  const float each = 1.f / float(side() * side());
  for (int at = plane_.at(0, -shape_.n); at < plane_.at(plane_.reach, shape_.n); ++at) {
    const float gain = filter_.real[at] * filter_.real[at] + filter_.imag[at] * filter_.imag[at];
    f_power_[at] = each * gain * std::max(pixel_power_[at], 0.f);
  }
  moments_ = sum_moments();
  added_.clear();
  if (moments_.anisotropy() > shape_.most_anisotropy) round_the_noise();
}

NoiseMoments Cell::sum_moments() const {
  NoiseMoments moments;
  kernels().scene.noise_moments(plane_, f_power_.data(), moments.sums);
  return moments;
}

void Cell::round_the_noise() {
  RoundingNoise rounding(kRim);
  for_half_plane([&](int at, std::complex<double> u) { rounding.include(u, f_power_[at]); });
  // Adding a share s of it all leaves (1 - s) a / (1 + 2 s a) of an anisotropy a.
  const double now = moments_.anisotropy(), wanted = shape_.most_anisotropy;
  const double share = (now - wanted) / (now * (1 + 2 * wanted));
  added_.assign(f_power_.size(), 0.f);
  for_half_plane([&](int at, std::complex<double> u) {
    added_[at] = float(share * rounding.power(u));
    f_power_[at] += added_[at];
  });
  for (int kx = 1; kx <= width_[0]; ++kx) f_power_[plane_.at(0, -kx)] = f_power_[plane_.at(0, kx)];
  moments_ = sum_moments();
}

void Cell::add_noise(double level, std::uint64_t key) {
  const int first = plane_.at(0, 0), count = plane_.at(plane_.reach, shape_.n) - first;
  for (Buffer<float>* part : {&f_.real, &f_.imag}) {
    float* normals = scratch_.real.data() + first;
    std::fill_n(normals, count, 0.f);
    kernels().add_noise(key, float(level / std::sqrt(2)), normals, normals, count);
    for (int i = 0; i < count; ++i) (*part)[first + i] += std::sqrt(added_[first + i]) * normals[i];
    key = key * 6364136223846793005u + 1442695040888963407u;
  }
}

void Cell::set_pixels(const float* pixels, const double (&first)[2], double level,
                      std::uint64_t key) {
  const int size = side();
  const auto filtered = [&](const float* image, const Modes& filter, bool add) {
    const Stamps view{image, PixelType::kFloat, 1, size, size};
    transform(view, 0, first[0], first[1], 1.f / float(size * size), scratch_);
    multiply(scratch_, filter, 1, add, f_);
  };
  filtered(pixels, filter_, false);
  offset_pixels_.resize(slopes_.empty() ? 0 : size * size);
  for (std::size_t axis = 0; axis < slopes_.size(); ++axis) {
    for (int y = 0; y < size; ++y) {
      for (int x = 0; x < size; ++x) {
        const float offset = float(axis ? x : y) - float(size - 1) / 2;
        offset_pixels_[y * size + x] = offset * pixels[y * size + x];
      }
    }
    filtered(offset_pixels_.data(), slopes_[axis], true);
  }
  if (adds_noise()) add_noise(level, key);

  // The other half of the plane, as f is real.
  for (int ky = 0; ky <= plane_.reach; ++ky) {
    const int from = plane_.at(ky, 0), to = plane_.at(-ky, 0), width = width_[ky];
    float *real = f_.real.data(), *imag = f_.imag.data();
#pragma GCC ivdep
    for (int kx = ky ? -width : 1; kx <= width; ++kx) {
      real[to - kx] = real[from + kx];
      imag[to - kx] = -imag[from + kx];
    }
  }
}

// The forward transform of a conjugate is the conjugate of the inverse transform.
const float* Cell::derivative(Derivative which) {
  kernels().scene.fold[which](plane_, f_.view(), folded_.data(), pass_.shape().in_stride);
  pass_(folded_.data(), between_.data());
  pass_(between_.data(), folded_.data());
  return folded_.data();
}

std::array<double, 2> Cell::in_pixels(double u, double v) const {
  return {to_axes_[0][1] * u + to_axes_[1][1] * v, to_axes_[0][0] * u + to_axes_[1][0] * v};
}

}  // namespace pdfsym
