// One cell of a scene: its pixels deconvolved and smoothed, and their derivatives on a coarse grid.
#pragma once

#include <array>

#include "pdfsym/scene/noise_terms.hpp"
#include "pdfsym/spectrum.hpp"

namespace pdfsym {

// What all the cells of a scene share.
struct CellShape {
  int n, step;  // a cell is n points, or n * step pixels, across
  double beta;
  Stamps noise;            // the noise's covariance at each lag, with lag 0 in the middle
  double most_anisotropy;  // beyond this, noise is added
};

// A cell's PSF and axes.
struct Optics {
  Stamps psf;        // at its centre; then, if it varies, its slopes along y and x for each pixel
  double centre[2];  // of the PSF in its image, as (y, x)
  double jacobian[4];
  std::complex<float> shape{};  // of the PSF in the output axes, as a shear
};

// One thread's state.
class Cell {
 public:
  explicit Cell(const CellShape& shape);
  int side() const { return shape_.n * shape_.step; }

  void set_optics(const Optics& optics);
  // Takes side()² pixels whose noise is `level` times the shape's. The first point of the grid is
  // at `first`, as (y, x). The key names any noise that is added.
  void set_pixels(const float* pixels, const double (&first)[2], double level, std::uint64_t key);
  // Returns the conjugate of a derivative, as rows of stride() numbers, until the next call.
  const float* derivative(Derivative which);
  int stride() const { return pass_.shape().out_stride; }

  const NoiseMoments& noise() const { return moments_; }
  bool adds_noise() const { return !added_.empty(); }
  // The offset in pixels, as (y, x), of a step in the output axes.
  std::array<double, 2> in_pixels(double u, double v) const;

 private:
  struct Modes {
    explicit Modes(int size) : real(size), imag(size) {}
    PlaneModes view() { return {real.data(), imag.data()}; }
    Buffer<float> real, imag;
  };

  float corner_power() const;
  void transform(const Stamps& images, Index i, double y, double x, float scale, Modes& to);
  void multiply(const Modes& a, const Modes& b, float sign, bool add, Modes& to) const;
  template <class Visit>
  void for_half_plane(Visit visit) const;
  NoiseMoments sum_moments() const;
  void round_the_noise();
  void add_noise(double level, std::uint64_t key);

  const CellShape& shape_;
  const std::shared_ptr<const Grid<float>> grid_;
  Transformer<float> transformer_;
  const ColumnTransform<float> pass_;
  Plane plane_{};
  std::vector<int> width_;
  double to_axes_[2][2] = {};
  // f is the filter on the pixels, plus each slope on the pixels times their offset.
  Modes filter_, f_, scratch_;
  std::vector<Modes> slopes_;
  Buffer<float> pixel_power_, f_power_, added_, offset_pixels_, folded_, between_;
  NoiseMoments moments_;
};

}  // namespace pdfsym
