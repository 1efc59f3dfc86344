// The Fourier modes of one cell of a scene.
#pragma once

#include <array>
#include <complex>

#include "pdfsym/buffer.hpp"
#include "pdfsym/fourier_plan.hpp"
#include "pdfsym/stamps.hpp"

namespace pdfsym {

// Beyond this |u|, the target is under 3e-7, and its fourth derivatives under 3e-4.
constexpr double kSceneRim = 5.5;
constexpr int kCopies = 5;

// What all the cells of a scene share.
struct CellShape {
  int n, step;  // a cell is n points, or n * step pixels, across
  double beta;
  double most_anisotropy;  // beyond this, noise is added
  double shear_step;       // of the sheared copies; 0 for none

  int copies() const { return shear_step > 0 ? kCopies : 1; }
  // The copies are unsheared, then sheared by +1, -1, +i and -i times the step.
  std::complex<double> shear_of(int copy) const {
    const double g = copy % 2 ? shear_step : -shear_step;
    return {copy == 1 || copy == 2 ? g : 0, copy > 2 ? g : 0};
  }
  int side() const { return n * step; }
  // |u| at the lowest frequency.
  double lowest() const { return beta * 2 * kPi / side(); }
  int half_plane() const { return 2 * n * n; }
};

struct SplitModes {
  explicit SplitModes(int size) : real(size), imag(size) {}
  PlaneModes view() { return {real.data(), imag.data()}; }

  Buffer<float> real, imag;
};

// A cell's axes, or those of one of its sheared copies.
struct CellAxes {
  Plane plane;
  double to_axes[2][2];

  // The offset in pixels, as (y, x), of a step in these axes.
  std::array<double, 2> in_pixels(double u, double v) const {
    return {to_axes[0][1] * u + to_axes[1][1] * v, to_axes[0][0] * u + to_axes[1][0] * v};
  }
};

// One thread's transforms. All modes are those of the half plane ky >= 0.
class CellPlane {
 public:
  explicit CellPlane(const CellShape& shape);
  const CellShape& shape() const { return shape_; }

  // The copies are sheared in the Jacobian's output axes.
  void set_axes(const double (&jacobian)[4]);
  const CellAxes& axes(int copy) const { return axes_[copy]; }
  const Plane& plane(int copy = 0) const { return axes_[copy].plane; }

  // Writes the transform of a small image about its point (y, x). It overwrites the pixels.
  void transform(const Stamps& images, Index i, double y, double x, SplitModes& to);
  // The mean power in the corners of that transform, where a PSF has little but its noise.
  float corner_power() const { return corner_power_; }
  // Writes or adds the transform of an image of the cell about a point, times the filter if any.
  void transform(const double (&origin)[2], float scale, SplitModes* filter, bool add,
                 SplitModes& to, const float* image);
  // Writes the modes of white noise, each with this rms. It overwrites the pixels.
  void draw_white(std::uint64_t key, float rms, SplitModes& to);

  // Calls visit(index, u) for one of each two modes ±k, and with `both` for the other where the
  // half plane holds it. The mode k = 0 is left out.
  template <class Visit>
  void for_each_mode(bool both, Visit visit) const {
    const Complex<float> by_x = plane().u_by_x, by_y = plane().u_by_y;
    for (int ky = 0; ky <= plane().reach; ++ky) {
      for (int kx = -width_[ky]; kx <= width_[ky]; ++kx) {
        if (!ky && (both ? !kx : kx <= 0)) continue;
        visit(plane().at(ky, kx), std::complex<double>(by_x.real * kx + by_y.real * ky,
                                                       by_x.imag * kx + by_y.imag * ky));
      }
    }
  }

  // Room for an image of the cell, whose rows are stride() apart.
  float* pixels();
  int stride() const { return stride_; }
  // The same memory for any other use. Its steps share it, so that a cell stays in cache.
  float* scratch(Index size);

  const Kernels& kernels;

 private:
  float run(CellImage image, double y, double x, float scale);

  const CellShape& shape_;
  const ImagePlan<float> plan_;
  const int stride_;
  std::vector<int> width_;
  std::vector<CellAxes> axes_;
  SplitModes along_y_;
  std::vector<Complex<float>> along_x_;
  Buffer<float> scratch_;
  float corner_power_ = 0;
};

}  // namespace pdfsym
