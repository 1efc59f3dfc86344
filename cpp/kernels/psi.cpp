// A scene's shape ψ and its response, at each point. docs/scene.md derives them.
//
// e and R are both of the form (a + b·∂ + Q:∂∂) ψ in the six variables q. The chain rule carries b
// and Q over to the variables that ψ is written in, so only functions of one variable are ever
// differentiated.
#include "kernels/complex.hpp"
#include "kernels/functions.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

using V = Vec<float>;
using C = Complex<V>;
constexpr int kMost = SceneBasis::kMost, kCarriers = SceneBasis::kCarriers;

// The variables that follow from q: d = D/F, T/F, S/F, d², |d|², s = S/F - d², t = (|d|² - T/F)/2
// and |s|².
enum Variable {
  kd1 = kVariables,
  kd2,
  kTOverF,
  kS1OverF,
  kS2OverF,
  kdd1,
  kdd2,
  kdNorm,
  ks1,
  ks2,
  kt,
  ksNorm,
  kAll
};
constexpr int kArguments = 4;
constexpr int kArgument[kArguments] = {kF, kdNorm, kt, ksNorm};
constexpr int kCarrier[kCarriers][2] = {{ks1, ks2}, {kdd1, kdd2}};

// The derivatives of a function of the four arguments, by their order in each: the function, its
// four slopes, then the ten second derivatives row by row.
constexpr int kTerms = 15, kFirstOrderTerms = 5;
constexpr int kOrders[kTerms][kArguments] = {{0, 0, 0, 0}, {1, 0, 0, 0}, {0, 1, 0, 0}, {0, 0, 1, 0},
                                             {0, 0, 0, 1}, {2, 0, 0, 0}, {1, 1, 0, 0}, {1, 0, 1, 0},
                                             {1, 0, 0, 1}, {0, 2, 0, 0}, {0, 1, 1, 0}, {0, 1, 0, 1},
                                             {0, 0, 2, 0}, {0, 0, 1, 1}, {0, 0, 0, 2}};
// The term of the second derivative by two arguments.
constexpr int kSecond[kArguments][kArguments] = {
    {5, 6, 7, 8}, {6, 9, 10, 11}, {7, 10, 12, 13}, {8, 11, 13, 14}};

// Writes u³ / (1 + u³) for u = rate x >= 0, and its first two derivatives by x.
PDFSYM_INLINE void smooth_step(V x, float rate, V (&to)[3]) {
  const V u = min(x * rate, splat(1e4f)), rest = 1 / (1 + u * u * u);
  const V value = u * u * u * rest, common = 3 * rate * u * rest * rest;
  to[0] = value, to[1] = common * u, to[2] = 2 * rate * common * (1 - 3 * value);
}

// A small change of every variable: the drift by shear, the drift by noise, and Q.
struct Change {
  V signal[kAll], noise[kAll], lower[kAll][kAll];

  PDFSYM_INLINE V& Q(int a, int b) { return a > b ? lower[a][b] : lower[b][a]; }

  // Adds variable Y, a function of A and B with these slopes. `curvature` is Q:∂∂ of it.
  template <int Y, int A, int B>
  PDFSYM_INLINE void derive(V by_a, V by_b, V curvature) {
    signal[Y] = by_a * signal[A] + by_b * signal[B];
    noise[Y] = by_a * noise[A] + by_b * noise[B] + curvature;
    PDFSYM_UNROLLED(other, Y + 1) Q(Y, other) = by_a * Q(A, other) + by_b * Q(B, other);
  }

  template <int Y, int A>
  PDFSYM_INLINE void over_f(const V (&x)[kAll], V h) {
    derive<Y, A, kF>(h, -x[Y] * h, 2 * h * h * (x[Y] * Q(kF, kF) - Q(A, kF)));
  }

  PDFSYM_INLINE void carry_over(const V (&x)[kAll], V h) {
    over_f<kd1, kD1>(x, h);
    over_f<kd2, kD2>(x, h);
    over_f<kTOverF, kT>(x, h);
    over_f<kS1OverF, kS1>(x, h);
    over_f<kS2OverF, kS2>(x, h);
    const V d1 = 2 * x[kd1], d2 = 2 * x[kd2], one = splat(1.f);
    derive<kdd1, kd1, kd2>(d1, -d2, 2 * (Q(kd1, kd1) - Q(kd2, kd2)));
    derive<kdd2, kd1, kd2>(d2, d1, 4 * Q(kd1, kd2));
    derive<kdNorm, kd1, kd2>(d1, d2, 2 * (Q(kd1, kd1) + Q(kd2, kd2)));
    derive<ks1, kS1OverF, kdd1>(one, -one, V{});
    derive<ks2, kS2OverF, kdd2>(one, -one, V{});
    derive<kt, kdNorm, kTOverF>(one / 2, -one / 2, V{});
    derive<ksNorm, ks1, ks2>(2 * x[ks1], 2 * x[ks2], 2 * (Q(ks1, ks1) + Q(ks2, ks2)));
  }

  // Adds what multiplies each derivative of φ in the change of p φ by noise, and by shear.
  PDFSYM_INLINE void add_noise_terms(int p, V value, float share, V (&terms)[kTerms]) {
    terms[0] += share * noise[p];
    PDFSYM_UNROLLED(a, kArguments) {
      terms[1 + a] += share * (value * noise[kArgument[a]] + 2 * Q(p, kArgument[a]));
      PDFSYM_UNROLLED(b, kArguments) {
        if (b > a) continue;
        terms[kSecond[a][b]] += (a == b ? 1 : 2) * share * value * Q(kArgument[a], kArgument[b]);
      }
    }
  }
  PDFSYM_INLINE void add_signal_terms(int p, V value, float share, V (&terms)[kTerms]) {
    terms[0] += share * signal[p];
    PDFSYM_UNROLLED(a, kArguments) terms[1 + a] += share * value * signal[kArgument[a]];
  }
};

void sum_shot_terms(const ScenePoints& points, int first, V (&to)[2][kVariables][kVariables]) {
  V parts[kParts];
  PDFSYM_UNROLLED(p, kParts) {
    parts[p] = points.shot.level * load(points.parts + p * points.stride + first);
  }
  for (int i = 0; i < 2; ++i) {
    for (int a = 0; a < kVariables; ++a) {
      for (int b = 0; b <= a; ++b) {
        V sum{};
        PDFSYM_UNROLLED(p, kParts) sum += points.shot.by_part[i][a][b][p] * parts[p];
        to[i][a][b] = sum;
      }
    }
  }
}

// A vector of points: their variables, and the functions of each argument there as
// [function][order of derivative].
struct Functions {
  V x[kAll], h, y[3];
  V level[kMost][3], radius[kMost][3], power[kMost][3], elongation[kMost][3];

  PDFSYM_INLINE Functions(const SceneBasis& basis, const ScenePoints& points, int first) {
    PDFSYM_UNROLLED(a, kVariables) x[a] = load(points.parts + a * points.stride + first);
    x[kF] = max(x[kF], splat(basis.threshold));
    h = 1 / x[kF];
    x[kd1] = x[kD1] * h, x[kd2] = x[kD2] * h, x[kTOverF] = x[kT] * h;
    x[kS1OverF] = x[kS1] * h, x[kS2OverF] = x[kS2] * h;
    x[kdd1] = x[kd1] * x[kd1] - x[kd2] * x[kd2], x[kdd2] = 2 * x[kd1] * x[kd2];
    x[kdNorm] = x[kd1] * x[kd1] + x[kd2] * x[kd2];
    x[ks1] = x[kS1OverF] - x[kdd1], x[ks2] = x[kS2OverF] - x[kdd2];
    x[kt] = (x[kdNorm] - x[kTOverF]) / 2;
    x[ksNorm] = x[ks1] * x[ks1] + x[ks2] * x[ks2];
    tabulate(basis);
  }

  PDFSYM_INLINE V slack() const { return kEnvelopeSlack * h * h; }

  // Writes the envelope, and its first two derivatives by its own argument.
  PDFSYM_INLINE void envelope(float curvature, V (&to)[3]) const {
    smooth_step(max(x[kt] * x[kt] - x[ksNorm] / 4 + slack(), V{}), 1 / curvature, to);
  }

  PDFSYM_INLINE void tabulate(const SceneBasis& basis) {
    const auto set = [](V(&to)[3], V value, V slope, V curvature) {
      to[0] = value, to[1] = slope, to[2] = curvature;
    };
    for (int i = 0; i < basis.levels; ++i) {
      smooth_step(x[kF] - basis.threshold, 1 / basis.level[i], level[i]);
    }
    for (int j = 0; j < basis.radii; ++j) {  // exp(-|d|² / 2a²)
      const float rate = 0.5f / (basis.radius[j] * basis.radius[j]);
      const V value = rate * x[kdNorm] < 30 ? exp_minus(rate * x[kdNorm]) : V{};
      set(radius[j], value, -rate * value, rate * rate * value);
    }
    const V z = x[kt] - 0.5f, root = 1 / sqrt(1 + z * z);  // powers of y = z / √(1 + z²)
    const V y1 = root * root * root;
    set(y, z * root, y1, -3 * z * root * root * y1);
    set(power[0], splat(1.f), V{}, V{});
    for (int k = 1; k < basis.powers; ++k) {
      const V(&p)[3] = power[k - 1];
      set(power[k], p[0] * y[0], p[1] * y[0] + p[0] * y1,
          p[2] * y[0] + 2 * p[1] * y1 + p[0] * y[2]);
    }
    for (int l = 0; l < basis.elongations; ++l) {  // 1 / (1 + |s|²/c²)
      const float rate = 1 / (basis.elongation[l] * basis.elongation[l]);
      const V value = 1 / (1 + rate * x[ksNorm]), slope = -rate * value;
      set(elongation[l], value, slope * value, 2 * slope * slope * value);
    }
  }
};

// With what multiplies the derivatives of φ in each output.
struct Points : Functions {
  V terms[kCarriers][kOutputs][kTerms];

  Points(const SceneBasis& basis, const NoiseTerms& noise, const ScenePoints& points, int first)
      : Functions(basis, points, first) {
    PDFSYM_UNROLLED(c, kCarriers) PDFSYM_UNROLLED(output, kOutputs) PDFSYM_UNROLLED(term, kTerms) {
      terms[c][output][term] = V{};
    }
    const auto part = [&](int p) { return load(points.parts + p * points.stride + first); };
    V shot[2][kVariables][kVariables];
    const bool has_shot = points.shot.by_part != nullptr;
    if (has_shot) sum_shot_terms(points, first, shot);
    const auto start = [&](Change& change, const float(&Q)[kVariables][kVariables], float g1,
                           float g2) {
      PDFSYM_UNROLLED(a, kVariables) {
        change.signal[a] = change.noise[a] = V{};
        PDFSYM_UNROLLED(b, a + 1) {
          change.Q(a, b) = splat(Q[a][b]);
          if (has_shot) change.Q(a, b) += g1 * shot[0][a][b] + g2 * shot[1][a][b];
        }
      }
    };
    Change change;
    start(change, noise.e, points.shot.psf_shape[0], points.shot.psf_shape[1]);
    change.carry_over(x, h);
    PDFSYM_UNROLLED(c, kCarriers) PDFSYM_UNROLLED(i, 2) {
      terms[c][kE1 + i][0] = x[kCarrier[c][i]];
      change.add_noise_terms(kCarrier[c][i], x[kCarrier[c][i]], 1, terms[c][kE1 + i]);
    }

    // δf_pq = -½ (g* f_{p+2,q} + g f_{p,q+2}) - p g f_{p-1,q+1} - q g* f_{p+1,q-1}
    const C D{x[kD1], x[kD2]}, S{x[kS1], x[kS2]}, f21{part(kF21Real), part(kF21Imag)};
    const C f30{part(kF30Real), part(kF30Imag)}, f31{part(kF31Real), part(kF31Imag)};
    const C f40{part(kF40Real), part(kF40Imag)};
    const V minus_half = splat(-0.5f), two = splat(2.f);
    PDFSYM_UNROLLED(i, 2) {
      const auto by_g = [i](C z) { return i ? times_i(z) : z; };
      const auto by_conj_g = [i](C z) { return i ? C{z.imag, -z.real} : z; };
      const C dD = (by_conj_g(f30) + by_g(conj(f21 + D * two))) * minus_half;
      const C dS = (by_conj_g(f40) + by_g({part(kF22Real) + 4 * x[kT], V{}})) * minus_half;
      start(change, noise.R[i], float(1 - i), float(i));
      change.signal[kF] = -by_conj_g(S).real;
      change.signal[kT] = -by_conj_g(f31 + S * two).real;
      change.signal[kD1] = dD.real, change.signal[kD2] = dD.imag;
      change.signal[kS1] = dS.real, change.signal[kS2] = dS.imag;
      change.carry_over(x, h);
      PDFSYM_UNROLLED(c, kCarriers) {
        const int p = kCarrier[c][i];
        change.add_signal_terms(p, x[p], 0.5f, terms[c][kSignalResponse]);
        change.add_noise_terms(p, x[p], 0.5f, terms[c][kNoiseResponse]);
      }
    }
    apply_envelope(basis.curvature);
  }

  // Leibniz's rule turns what multiplies the derivatives of E φ into what multiplies those of φ.
  PDFSYM_INLINE void apply_envelope(float curvature) {
    V rise[3];
    envelope(curvature, rise);
    const V slopes[kArguments] = {-2 * slack() * h, V{}, 2 * x[kt], splat(-0.25f)};
    const V bends[kArguments] = {6 * slack() * h * h, V{}, splat(2.f), V{}};
    V E[kTerms] = {rise[0]};
    PDFSYM_UNROLLED(a, kArguments) {
      E[1 + a] = rise[1] * slopes[a];
      PDFSYM_UNROLLED(b, a + 1) E[kSecond[a][b]] = rise[2] * slopes[a] * slopes[b];
      E[kSecond[a][a]] += rise[1] * bends[a];
    }
    for (auto& of_carrier : terms) {
      for (V(&w)[kTerms] : of_carrier) {
        w[0] *= E[0];
        PDFSYM_UNROLLED(term, kTerms - 1) w[0] += E[1 + term] * w[1 + term];
        PDFSYM_UNROLLED(a, kArguments) {
          w[1 + a] = E[0] * w[1 + a] + E[1 + a] * w[kSecond[a][a]];
          PDFSYM_UNROLLED(b, kArguments) w[1 + a] += E[1 + b] * w[kSecond[a][b]];
        }
        for (int term = kFirstOrderTerms; term < kTerms; ++term) w[term] *= E[0];
      }
    }
  }
};

// Coefficients are ordered [carrier][elongation][power][radius][level], and summed from the inside.
// Writes a polynomial in y, its slope and half its curvature, by Horner's rule. Its coefficients
// are `stride` apart.
PDFSYM_INLINE void polynomial(const float* c, int stride, int powers, V y, V (&to)[3]) {
  to[0] = splat(c[(powers - 1) * stride]), to[1] = to[2] = V{};
  for (int k = powers - 2; k >= 0; --k) {
    if (k < powers - 2) to[2] = k < powers - 3 ? to[2] * y + to[1] : to[1];
    to[1] = k < powers - 2 ? to[1] * y + to[0] : to[0];
    to[0] = to[0] * y + c[k * stride];
  }
}

// The usual sizes are constants, so that the inner loops unroll.
template <int Powers, int Radii>
void sum_shapes(const SceneBasis& basis, const float* coefficients, const NoiseTerms& noise,
                const ScenePoints& points, float* out) {
  const int powers = Powers ? Powers : basis.powers, radii = Radii ? Radii : basis.radii;
  const int levels = basis.levels, each = radii * levels;
  for (int first = 0; first < points.count; first += kFloats) {
    const Points p(basis, noise, points, first);
    const float* c = coefficients;
    V outputs[kOutputs] = {};
    for (int carrier = 0; carrier < kCarriers; ++carrier) {
      V phi[kTerms] = {};  // until the end, by y in place of t, and with half the curvature there
      for (int l = 0; l < basis.elongations; ++l, c += powers * each) {
        V three[3][3][3] = {};
        for (int i = 0; i < levels; ++i) {
          V two[3][3] = {};
          _Pragma("GCC unroll 4") for (int j = 0; j < radii; ++j) {
            V one[3];
            polynomial(c + j * levels + i, each, powers, p.y[0], one);
            PDFSYM_UNROLLED(t, 3) PDFSYM_UNROLLED(b, 3 - t) {
              two[b][t] = j ? two[b][t] + one[t] * p.radius[j][b] : one[t] * p.radius[j][b];
            }
          }
          PDFSYM_UNROLLED(a, 3) PDFSYM_UNROLLED(b, 3 - a) PDFSYM_UNROLLED(t, 3 - a - b) {
            three[a][b][t] += two[b][t] * p.level[i][a];
          }
        }
        PDFSYM_UNROLLED(term, kTerms) {
          const int(&o)[kArguments] = kOrders[term];
          phi[term] += three[o[0]][o[1]][o[2]] * p.elongation[l][o[3]];
        }
      }
      constexpr int by_t = 2;
      phi[kSecond[by_t][by_t]] =
          phi[kSecond[by_t][by_t]] * (2 * p.y[1] * p.y[1]) + phi[1 + by_t] * p.y[2];
      PDFSYM_UNROLLED(term, kTerms) phi[term] *= kOrders[term][by_t] == 1 ? p.y[1] : splat(1.f);
      PDFSYM_UNROLLED(output, kOutputs) PDFSYM_UNROLLED(term, kTerms) {
        outputs[output] += p.terms[carrier][output][term] * phi[term];
      }
    }
    for (int output = 0; output < kOutputs; ++output) {
      store(out + output * points.stride + first, outputs[output]);
    }
  }
}

void shapes(const SceneBasis& basis, const float* coefficients, const NoiseTerms& noise,
            const ScenePoints& points, float* out) {
  const bool usual = basis.powers == 4 && basis.radii == 4;
  (usual ? sum_shapes<4, 4> : sum_shapes<0, 0>)(basis, coefficients, noise, points, out);
}

void psi(const SceneBasis& basis, const float* coefficients, const ScenePoints& points,
         float* out) {
  for (int first = 0; first < points.count; first += kFloats) {
    const Functions p(basis, points, first);
    const float* c = coefficients;
    C total{};
    for (const auto& [real, imag] : kCarrier) {
      V phi{};
      for (int l = 0; l < basis.elongations; ++l) {
        for (int k = 0; k < basis.powers; ++k) {
          V two{};
          for (int j = 0; j < basis.radii; ++j) {
            V one{};
            for (int i = 0; i < basis.levels; ++i) one += *c++ * p.level[i][0];
            two += one * p.radius[j][0];
          }
          phi += two * p.power[k][0] * p.elongation[l][0];
        }
      }
      total += C{p.x[real], p.x[imag]} * phi;
    }
    V rise[3];
    p.envelope(basis.curvature, rise);
    store(out + kE1 * points.stride + first, total.real * rise[0]);
    store(out + kE2 * points.stride + first, total.imag * rise[0]);
  }
}

void basis_sums(const SceneBasis& basis, const NoiseTerms& noise, const ScenePoints& points,
                const float* weights, double* sums) {
  V* const totals = new V[basis.size() * kOutputs]();
  for (int first = 0; first < points.count; first += kFloats) {
    const Points p(basis, noise, points, first);
    const V weight = lane_numbers() < float(points.count - first) ? load(weights + first) : V{};
    V* total = totals;
    for (int carrier = 0; carrier < kCarriers; ++carrier) {
      for (int l = 0; l < basis.elongations; ++l) {
        for (int k = 0; k < basis.powers; ++k) {
          for (int j = 0; j < basis.radii; ++j) {
            V by_level[kOutputs][3] = {};
            PDFSYM_UNROLLED(term, kTerms) {
              const int(&o)[kArguments] = kOrders[term];
              const V rest = weight * p.radius[j][o[1]] * p.power[k][o[2]] * p.elongation[l][o[3]];
              PDFSYM_UNROLLED(output, kOutputs) {
                by_level[output][o[0]] += rest * p.terms[carrier][output][term];
              }
            }
            for (int i = 0; i < basis.levels; ++i, total += kOutputs) {
              PDFSYM_UNROLLED(output, kOutputs) PDFSYM_UNROLLED(a, 3) {
                total[output] += by_level[output][a] * p.level[i][a];
              }
            }
          }
        }
      }
    }
  }
  for (int i = 0; i < basis.size() * kOutputs; ++i) sums[i] += sum(totals[i]);
  delete[] totals;
}

}  // namespace

void add_psi_kernels(Kernels& table) {
  table.scene.shapes = shapes;
  table.scene.psi = psi;
  table.scene.basis_sums = basis_sums;
}

}  // namespace pdfsym::PDFSYM_ISA
