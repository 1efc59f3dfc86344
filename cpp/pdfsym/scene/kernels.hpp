// The inner loops of a scene. docs/scene.md has the derivation and the notation.
#pragma once

#include <cstdint>

#include "pdfsym/fourier.hpp"

namespace pdfsym {

// Arrays given to these kernels are padded to a multiple of this many floats.
constexpr int kScenePadding = 16;

// Fourier modes about k = 0, with real and imaginary parts apart. Both frequencies run over
// [-n, n), in units of a cell's lowest, and arrays hold only the half ky >= 0. Each kx in turn has
// a run of kScenePadding values of ky. u = β (ku + i kv) is linear in them.
struct Plane {
  int n;
  int reach;         // no frequency beyond this is used
  const int* width;  // for each |ky|: no |kx| beyond this is used; and likewise the other way
  Complex<float> u_by_x, u_by_y;

  [[gnu::always_inline]] int at(int ky, int kx) const {
    return (ky & -kScenePadding) * 2 * n + (kx + n) * kScenePadding + (ky & (kScenePadding - 1));
  }
  // The end of the modes that are used.
  [[gnu::always_inline]] int size() const { return at((reach | (kScenePadding - 1)) + 1, -n); }
  // Of the sums along x, for one vector of columns. A spare row keeps them out of one cache set.
  [[gnu::always_inline]] int strip_size(int lanes) const {
    return ((reach | (kScenePadding - 1)) + 2) * 2 * lanes;
  }
};
using PlaneModes = Complex<float*>;

// Pixels that are zero past some columns, and what becomes of their modes.
struct CellImage {
  const float* pixels;
  int stride, columns;
  bool has_corners;  // whether the power in the corners of the transform is wanted
  // The modes are multiplied by a factor for their ky, one for their kx, and the filter if any.
  PlaneModes along_y;
  const Complex<float>* along_x;
  PlaneModes filter, to;
  bool is_added;
};

// A real field's sums along x, and a factor for each ky.
struct FieldSums {
  const float *sums, *factors;
};
// The most derivatives that have one order.
constexpr int kMostMixed = 5;

// The power mean + cosine × cos 2θ + sine × sin 2θ at u, which lies in ring int(|u| × per_unit).
struct RingProfile {
  static constexpr int kRings = 96;
  float per_unit, mean[kRings], cosine[kRings], sine[kRings];
};

// A band's modes in some copy are f + amplitude × white, with the first under that copy's target.
struct BandModes {
  PlaneModes f, white;
  const float* amplitude;     // null if no noise is added
  float width2, flux_width2;  // the targets of those modes and of fluxes are exp(-width2 |u|²/2)
  float share;                // of the field of shapes
  bool is_first;              // of the bands that have a share, so that there is nothing to add to
};

// Their real and imaginary parts at a point, in units of the noise of f. The first six are q.
enum Part {
  kF,
  kT,
  kD1,
  kD2,
  kS1,
  kS2,
  kVariables,
  kF21Real = kVariables,
  kF21Imag,
  kF30Real,
  kF30Imag,
  kF31Real,
  kF31Imag,
  kF40Real,
  kF40Imag,
  kF22Real,
  kParts
};

// What multiplies ∂_a∂_b ψ: -½ (Σ - Σ̄) in e, and -K for g = 1 and for g = i in R.
struct NoiseTerms {
  float e[kVariables][kVariables];
  float R[2][kVariables][kVariables];
};

// The same for the sources' own Poisson noise, where it is linear in the parts at each point.
struct ShotTerms {
  // R's, for g = 1 and i, and then the covariance of the variables; null for none.
  const float (*by_part)[kVariables][kVariables][kParts];
  float level;         // which multiplies those
  float psf_shape[2];  // e's are R's times this shear
};

// Noise can hide the curvature of a faint source, so the envelope is lenient where F² is under
// this.
constexpr float kEnvelopeSlack = 9;

// ψ is a sum of s or d², times one function each of F, |d|², t and |s|², times an envelope.
struct SceneBasis {
  static constexpr int kMost = 8, kCarriers = 2;
  float threshold;
  int levels, radii, powers, elongations;
  float level[kMost], radius[kMost], elongation[kMost];
  // The envelope is u³ / (1 + u³), where u = (t² - |s|²/4 + kEnvelopeSlack / F²) / curvature is
  // positive, and 0 elsewhere.
  float curvature;

  [[gnu::always_inline]] int size() const {
    return kCarriers * levels * radii * powers * elongations;
  }
};

// R is the sum of the last two.
enum Output { kE1, kE2, kSignalResponse, kNoiseResponse, kOutputs };

// Part p of point i is parts[p * stride + i].
struct ScenePoints {
  const float* parts;
  Index stride;
  int count;
  ShotTerms shot{};
};

struct SceneKernels {
  // Writes exp(-width2 |u|²/2) / PSF, and 0 beyond width2 |u|² = rim2. The PSF's power is taken to
  // be at least `noise`.
  void (*deconvolve)(const Plane& plane, PlaneModes psf, float noise, float width2, float rim2,
                     PlaneModes filter);
  // Writes |filter|² × power × scale, and 0 at every mode that is not used.
  void (*filtered_power)(const Plane& plane, PlaneModes filter, const float* power, float scale,
                         float* filtered);
  // Turns a slope of the PSF into that of its filter.
  void (*filter_slope)(const Plane& plane, PlaneModes filter, float width2, float rim2, float reach,
                       PlaneModes slope);
  // Sums power × exp(-smoothing |u|²) × u^(2 spin) |u|^(2m) into [spin][m] over the whole plane.
  void (*noise_moments)(const Plane& plane, const float* power, float smoothing,
                        Complex<double> (&sums)[4][4]);
  // Writes the square root of that power at each mode, and 0 beyond the last ring.
  void (*ring_amplitudes)(const Plane& plane, const RingProfile& power, float* amplitudes);
  // Adds a band's share of a copy to `shapes`, and writes its `fluxes` unless they are null.
  void (*write_band)(const Plane& unsheared, const Plane& copy, const BandModes& band,
                     PlaneModes shapes, PlaneModes fluxes);
  // Transforms a cell's pixels, and returns the mean power in the corners if that is wanted.
  float (*to_modes)(const Plane& plane, const ImageStages<float>& stages, const CellImage& image,
                    float* scratch);
  // Sums modes times factors[kx] along x, at the first points of the coarse grid. Writes a strip
  // for each vector of those points, with a row for each ky.
  void (*sum_along_x)(const Plane& plane, const Stages<float>& stages, PlaneModes modes,
                      const float* factors, int columns, float* scratch, float* sums);
  // Sums two of those along y, into strips of n rows. The second kernel multiplies them by i.
  void (*sum_along_y[2])(const Plane& plane, const Stages<float>& stages,
                         const FieldSums (&fields)[2], int columns, float* scratch, float* image);
  // Lists the columns in [begin, end) at which a row of such an image is over threshold × level,
  // and returns their number. This and the next two may read and write a vector past the end.
  int (*points_over)(const float* row, int strip_stride, const float* levels, float threshold,
                     int begin, int end, int* found);
  // Kernel i replaces i + 1 rows by their product with a matrix, times a scale for each point.
  void (*mix[kMostMixed])(const float (*factors)[kMostMixed], const float* scales, int count,
                          float* const* rows);
  // Lists the points that have weight and lie in the envelope, and returns their number.
  int (*enveloped_points)(const ScenePoints& points, const float* weights, int* found);
  // Writes which of the 3 × 3 heights about each is highest, in row order. The middle wins a tie.
  void (*steepest_ways)(const float* heights, int across, int count, std::int8_t* ways);
  // Writes out[output * points.stride + i].
  void (*shapes)(const SceneBasis& basis, const float* coefficients, const NoiseTerms& noise,
                 const ScenePoints& points, float* out);
  // The same for e1 and e2 under isotropic noise, which need only the first kVariables parts.
  void (*psi)(const SceneBasis& basis, const float* coefficients, const ScenePoints& points,
              float* out);
  // Adds each basis function's weighted sums to sums[function * kOutputs + output].
  void (*basis_sums)(const SceneBasis& basis, const NoiseTerms& noise, const ScenePoints& points,
                     const float* weights, double* sums);
};

}  // namespace pdfsym
