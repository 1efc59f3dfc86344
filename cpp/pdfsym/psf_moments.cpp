#include "pdfsym/psf_moments.hpp"

#include <algorithm>
#include <array>
#include <utility>

#include "pdfsym/interrupt.hpp"
#include "pdfsym/isa.hpp"

namespace pdfsym {
namespace {

constexpr int kPowers = 5, kMostSteps = 30;
using Powers = std::array<double, kPowers>;

// Writes a Gaussian times the powers of the offset from its centre, for each pixel.
void fill_window(double centre, double variance, std::vector<Powers>& window) {
  // From the nearest pixel outwards, each value is the last times a ratio that falls steadily.
  const int size = int(window.size()), nearest = int(std::clamp(centre + 0.5, 0.0, size - 1.0));
  const double decay = std::exp(-1 / variance);
  for (int step : {-1, 1}) {
    double offset = nearest - centre, value = std::exp(-offset * offset / (2 * variance));
    double ratio = std::exp(-(2 * step * offset + 1) / (2 * variance));
    for (int i = nearest; 0 <= i && i < size; i += step, offset += step) {
      window[i][0] = value;
      for (int k = 1; k < kPowers; ++k) window[i][k] = window[i][k - 1] * offset;
      value = value > 1e-100 ? value * ratio : 0, ratio = ratio > 1e-100 ? ratio * decay : 0;
    }
  }
}

// |DFT|² on a grid of ny × nx, for the first `rows` frequencies along y.
std::vector<double> power_on_grid(ImageView image, int ny, int nx, int rows) {
  const auto waves = [](int n) {
    std::vector<std::complex<double>> found{1};
    for (const auto step = std::polar(1.0, -2 * kPi / n); int(found.size()) < n;) {
      found.push_back(found.back() * step);
    }
    return found;
  };
  const auto down = waves(ny), across = waves(nx);
  std::vector<std::complex<double>> sums(image.nx);
  std::vector<double> power;
  for (int ky = 0; ky < rows; ++ky) {
    std::fill(sums.begin(), sums.end(), 0);
    for (int y = 0; y < image.ny; ++y) {
      const std::complex<double> wave = down[ky * y % ny];
      for (int x = 0; x < image.nx; ++x) sums[x] += wave * image.pixels[y * image.nx + x];
    }
    for (int kx = 0; kx < nx; ++kx) {
      std::complex<double> mode = 0;
      for (int x = 0, turn = 0; x < image.nx; ++x, turn += turn + kx < nx ? kx : kx - nx) {
        mode += sums[x] * across[turn];
      }
      power.push_back(std::norm(mode));
    }
  }
  return power;
}

}  // namespace

void fit_windows(ImageView images, bool fit_width, std::vector<PsfMoments>& windows) {
  const auto [pixels, ny, nx] = images;
  std::vector<Powers> down(ny), across(nx);
  std::vector<double> columns(kPowers * nx);
  bool settled = false;
  for (int step = 0; step < kMostSteps && !std::exchange(settled, true); ++step) {
    const double* image = pixels;
    for (PsfMoments& own : windows) {
      Polling::check();
      fill_window(own.y, own.variance, down), fill_window(own.x, own.variance, across);
      kernels().frames.weigh_rows(
          image, ny, nx, reinterpret_cast<const double(*)[kPowers]>(down.data()), columns.data());
      image += Index(ny) * nx;
      Powers m[kPowers] = {};  // by the powers of y and of x
      for (int x = 0; x < nx; ++x) {
        for (int p = 0; p < kPowers; ++p) {
          for (int q = 0; p + q < kPowers; ++q) m[p][q] += columns[p * nx + x] * across[x][q];
        }
      }
      own.flux = m[0][0];
      for (Powers& row : m) {
        for (double& sum : row) sum /= own.flux > 0 ? own.flux : HUGE_VAL;
      }
      const double dy = 2 * m[1][0], dx = 2 * m[0][1], trace = m[2][0] + m[0][2],
                   last = own.variance;
      if (fit_width) {
        own.variance =
            std::min(std::max(std::clamp(trace, last / 2, 2 * last), 0.25), ny / 16. * nx);
      }
      // A window that has met NaN stays where it is, and never settles.
      for (double change : {dy, dx, own.variance / last - 1}) settled &= std::abs(change) < 1e-3;
      if (std::isnan(dy + dx + own.variance)) {
        own.variance = last, own.shear = {NAN, NAN};
        continue;
      }
      own.y += std::clamp(dy, -2.0, 2.0), own.x += std::clamp(dx, -2.0, 2.0);
      // A shear g adds g (2⟨r²⟩ - ⟨r⁴⟩/2σ²) to ⟨z²⟩.
      const double response = 2 * trace - (m[4][0] + 2 * m[2][2] + m[0][4]) / (2 * own.variance);
      own.shear =
          std::complex(m[0][2] - m[2][0], 2 * m[1][1]) / (response > 0 ? response : HUGE_VAL);
    }
  }
  for (PsfMoments& own : windows) {
    if (std::isnan(own.shear.real())) own.y = own.x = own.variance = NAN;
  }
}

// A measured spectrum may be negative at some modes, and its size counts there.
double filtered_variance(ImageView weights, ImageView covariance) {
  const int ny = weights.ny + covariance.ny, nx = weights.nx + covariance.nx, rows = ny / 2 + 1;
  const auto gains = power_on_grid(weights, ny, nx, rows),
             power = power_on_grid(covariance, ny, nx, rows);
  double total = 0;
  for (int i = 0; i < rows * nx; ++i) {
    total += (i < nx || 2 * (i / nx) == ny ? 1 : 2) * gains[i] * std::sqrt(power[i]);
  }
  return total / ny / nx;
}

}  // namespace pdfsym
