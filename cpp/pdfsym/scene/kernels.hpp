// The inner loops of a scene. docs/scene.md has the derivation and the notation.
#pragma once

#include "pdfsym/numbers.hpp"

namespace pdfsym {

// Arrays given to these kernels are padded to a multiple of this many floats.
constexpr int kScenePadding = 16;

// Fourier modes about k = 0, with real and imaginary parts apart. Both frequencies run over
// [-n, n), in units of a cell's lowest, and arrays hold only the half ky >= 0.
// u = β (ku + i kv) is linear in them.
struct Plane {
  int n;
  int reach;         // no frequency beyond this is used
  const int* width;  // for each |ky|: no |kx| beyond this is used
  Complex<float> u_by_x, u_by_y;

  [[gnu::always_inline]] int at(int ky, int kx) const { return ky * 2 * n + kx + n; }
};
using PlaneModes = Complex<float*>;

// The derivatives f_pq = ∂^p ∂̄^q f. f_00 and f_11 are real, and share a transform. The last is
// one field plus i times another.
enum Derivative { kF00And11, kF10, kF20, kF21, kF30, kF31, kF40, kF22, kTwoFields, kDerivatives };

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
  const float (*by_part)[kVariables][kVariables][kParts];  // R's, for g = 1 and i; null for none
  float level;                                             // which multiplies those
  float psf_shape[2];                                      // e's are R's times this shear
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
  // positive, and 0 elsewhere. If this is 0, there is no envelope.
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
  // Turns a slope of the PSF into that of its filter.
  void (*filter_slope)(const Plane& plane, PlaneModes filter, float width2, float rim2,
                       PlaneModes slope);
  // Sums power × exp(-smoothing |u|²) × u^(2 spin) |u|^(2m) into [spin][m] over the whole plane.
  void (*noise_moments)(const Plane& plane, const float* power, float smoothing,
                        Complex<double> (&sums)[4][4]);
  // Writes the square root of that power at each mode, and 0 beyond the last ring.
  void (*ring_amplitudes)(const Plane& plane, const RingProfile& power, float* amplitudes);
  // Adds a band's share of a copy to `shapes`, and writes its `fluxes` unless they are null.
  void (*write_band)(const Plane& unsheared, const Plane& copy, const BandModes& band,
                     PlaneModes shapes, PlaneModes fluxes);
  // Writes the conjugate of a derivative's transform, aliased onto n × n complex numbers. f and
  // `second` are real fields, and only kTwoFields reads the second.
  void (*fold[kDerivatives])(const Plane& plane, PlaneModes f, PlaneModes second, float* out,
                             int stride);
  // Writes out[output * points.stride + i].
  void (*shapes)(const SceneBasis& basis, const float* coefficients, const NoiseTerms& noise,
                 const ScenePoints& points, float* out);
  // The same for e1 and e2 under round noise, which need only the first kVariables parts.
  void (*psi)(const SceneBasis& basis, const float* coefficients, const ScenePoints& points,
              float* out);
  // Adds each basis function's weighted sums to sums[function * kOutputs + output].
  void (*basis_sums)(const SceneBasis& basis, const NoiseTerms& noise, const ScenePoints& points,
                     const float* weights, double* sums);
};

}  // namespace pdfsym
