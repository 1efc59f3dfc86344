#include "pdfsym/scene/summits.hpp"

#include <algorithm>
#include <cmath>
#include <limits>

namespace pdfsym {
namespace {

// Along a ridge, -ln F is taken to curve by at least this. A peak is at most so much over its
// point.
constexpr float kLeastCurvature = 0.05f, kMostRise = 0.3f;
// Of each component of galaxies' (a² - b²) / (a² + b²).
constexpr float kDistortionSpread = 0.42f;
// Taking off this share of the regression cancels the bias of a cut on mocks of a realistic sky,
// whose blends scatter s further. Isolated stars alone would need all of it.
constexpr float kShareUntied = 0.6f;

// The top of the Gaussian through three values, in steps from the middle one.
float gaussian_top(float before, float at, float after) {
  if (!(std::min({before, at, after}) > 0 && at * at > before * after)) {
    return std::numeric_limits<float>::quiet_NaN();
  }
  return std::log(after / before) / (2 * std::log(at / before * (at / after)));
}

}  // namespace

// Were the peak taken as round, F there would depend on how the grid lies against the source. A
// sheared copy's grid is sheared too, so a cut on F would then be biased.
Summit climb(int point, const LogShape& at, const CellShape& shape, const CellAxes& axes) {
  const float beta = float(shape.beta), spacing = float(shape.step) / beta;
  Summit summit{point, {}, 1 / at.inverse, at.t};
  if (at.d1 * at.d1 + at.d2 * at.d2 > spacing * spacing) return summit;
  const float a = at.s1 / 2, b = at.s2 / 2, spin2 = std::sqrt(a * a + b * b);
  const float t = std::max(at.t, spin2 + kLeastCurvature), det = (t - spin2) * (t + spin2);
  if (!(det > 0)) return summit;
  const float u = ((t + a) * at.d1 + b * at.d2) / det, v = ((t - a) * at.d2 + b * at.d1) / det;
  const float share = spacing / std::max(std::sqrt(u * u + v * v), spacing);
  const auto offset = axes.in_pixels(beta * share * u, beta * share * v);
  summit.offset[0] = float(offset[0]), summit.offset[1] = float(offset[1]);
  summit.F *= std::exp(std::min((u * at.d1 + v * at.d2) * share * (1 - share / 2), kMostRise));
  return summit;
}

// The noise correlates t with s along the PSF's shape, which includes a copy's shear. A cut on size
// would then respond to that shear, even among stars. So the regression of t on s is taken off.
float untying_change(const LogShape& at, const ShotTerms& shot, float spin_variance) {
  const float t = std::clamp(at.t, 0.f, 1.f);
  // The parts are those of a round Gaussian.
  const auto with_shape = [&](int kind, Part variable) {
    const float* by_part = shot.by_part[kind][kS1][variable];
    const float sum = by_part[kF] - 2 * t * by_part[kT] + 8 * t * t * by_part[kF22Real];
    return shot.level * sum * at.inverse;
  };
  const float covariance = with_shape(0, kT) + 2 * t * with_shape(0, kF);
  const float from_sky = spin_variance * at.inverse * at.inverse;
  const float spread = 2 * kDistortionSpread * t * (1 - t);
  const float variance = from_sky + std::max(with_shape(2, kS1), 0.f) + spread * spread;
  return -kShareUntied * covariance / variance *
         (shot.psf_shape[0] * at.s1 + shot.psf_shape[1] * at.s2);
}

// The field is divided by a Gaussian of the source's size, and what is left is taken as quadratic.
Stencil::Stencil(const Summit& summit, int i, int j, const CellImages& images,
                 const CellShape& shape, float flux_width2)
    : step_(float(shape.step)) {
  const float width2 = flux_width2 + 1 / std::clamp(summit.t, 0.1f, 1.f) - 1;
  const float rate = step_ * step_ / float(2 * shape.beta * shape.beta * width2);
  for (int axis : {0, 1}) {
    const float x = std::clamp(summit.offset[axis] / step_, -0.7f, 0.7f);
    const float quadratic[] = {x * (x - 1) / 2, 1 - x * x, x * (x + 1) / 2};
    for (int k = 0; k < 3; ++k) {
      const int own = ((axis ? j : i) + k - 1 + shape.n) % shape.n;
      offsets_[axis][k] = axis ? images.at(0, own) : images.at(own, 0);
      weights_[axis][k] = quadratic[k] * std::exp(rate * (k - 1 - x) * (k - 1 - x));
    }
  }
}

BandValue Stencil::read(const float* image, float scale) const {
  float flux = 0, sums[2][3] = {};
  for (int y = 0; y < 3; ++y) {
    for (int x = 0; x < 3; ++x) {
      const float value = scale * image[offsets_[0][y] + offsets_[1][x]];
      flux += weights_[0][y] * weights_[1][x] * value;
      sums[0][y] += value, sums[1][x] += value;
    }
  }
  const auto top = [&](const float(&own)[3]) {
    return step_ * gaussian_top(own[0], own[1], own[2]);
  };
  return {flux, 0, {top(sums[0]), top(sums[1])}};
}

}  // namespace pdfsym
