#include "pdfsym/score.hpp"

#include <cmath>
#include <stdexcept>

namespace pdfsym {
namespace {

using Value = Extended::Value;
using Orders = std::array<double, 3>;
constexpr std::size_t kMostFunctions = 64;

// A small change of the moments: their drift, and half their added covariance. H stands for G*, M
// for M0, Z for M2 and S for ln σ.
struct Change {
  Value G, H, M, Z, GG, GH, HH, GM, GZ, GS, HM, HZ, HS, MM, MZ, ZZ;
};

// A galaxy's unlensed moments, scaled to D = 1.
struct Point {
  Value G;
  double M, Z, sigma;
};

// The operator of ψ's mean change, plus ψ itself if `with_shape`. With Out = double, its real part.
template <class Out>
std::array<Out, kScoreTerms> mean_change(const Point& at, const Change& d, bool with_shape) {
  const auto out = [](Value value) -> Out {
    if constexpr (std::is_same_v<Out, double>) {
      return value.real();
    } else {
      return value;
    }
  };
  const Value G = at.G, H = std::conj(G), G2 = G * G;
  const double x = G.real() * G.real() + G.imag() * G.imag(), y = at.sigma * at.sigma, M = at.M,
               Z = at.Z;
  // First, what multiplies φ and its derivatives by x = |G|², M, Z and S.
  const Out by_one = out(with_shape ? d.G + G : d.G);
  const Out by_x = out(x * d.G + G2 * d.H + 4.0 * G * d.GH + 2.0 * H * d.GG);
  const Out by_m = out(G * d.M + 2.0 * d.GM), by_z = out(G * d.Z + 2.0 * d.GZ),
            by_s = out(2.0 * d.GS);
  const Out xx = out(x * (H * d.GG + 2.0 * G * d.GH) + G2 * G * d.HH);
  const Out xm = out(x * d.GM + G2 * d.HM), xz = out(x * d.GZ + G2 * d.HZ),
            xs = out(x * d.GS + G2 * d.HS);
  const Out mm = out(G * d.MM), mz = out(G * d.MZ), zz = out(G * d.ZZ);
  // Then the same for h = 1/D in place of M, by the chain rule at h = 1.
  const double h_m = -M, h_s = -kSoftening * kSoftening * y;
  const Out by_h = h_m * by_m + h_s * by_s + (3 * M * M - 1) * mm;
  const Out hh = h_m * h_m * mm, xh = h_m * xm + h_s * xs, hz = h_m * mz;
  // Last, φ = h f(y h² e^2S, x h², Z h).
  return {by_one + by_h,
          y * (2.0 * by_h + 2.0 * by_s + 6.0 * hh),
          by_x + x * (2.0 * by_h + 6.0 * hh) + 6.0 * xh,
          by_z + Z * (by_h + 2.0 * hh) + 4.0 * hz,
          4 * y * y * hh,
          xx + 4 * x * (xh + x * hh),
          zz + Z * (2.0 * hz + Z * hh),
          4 * y * (xh + xs + 2 * x * hh),
          4 * y * (hz + Z * hh),
          2.0 * (xz + Z * xh + 2 * x * (hz + Z * hh))};
}

// Takes the part of a real change that goes as g, and returns the part that goes as g*.
Change conjugate(const Change& d) {
  using std::conj;
  Change c{};
  c.G = conj(d.H), c.H = conj(d.G), c.M = conj(d.M), c.Z = conj(d.Z);
  c.GG = conj(d.HH), c.GH = conj(d.GH), c.HH = conj(d.GG);
  c.GM = conj(d.HM), c.GZ = conj(d.HZ), c.GS = conj(d.HS);
  c.HM = conj(d.GM), c.HZ = conj(d.GZ), c.HS = conj(d.GS);
  c.MM = conj(d.MM), c.MZ = conj(d.MZ), c.ZZ = conj(d.ZZ);
  return c;
}

// 1 / (1 + rate x), and its first two derivatives.
Orders rational(double x, double rate) {
  const double value = 1 / (1 + rate * x), slope = -rate * value;
  return {value, slope * value, 2 * slope * slope * value};
}

}  // namespace

ScoreOperators score_operators(const Galaxy& galaxy, Value about, ScoreExtra extra) {
  const double* s = galaxy.standard;
  const Extended& c = galaxy.extended;
  const double beta2 = s[kBeta] * s[kBeta], N = beta2 * s[kN];
  const Value G = beta2 * Value(s[kG1], s[kG2]), W = beta2 * Value(s[kU], s[kV]),
              back = std::conj(about);
  const double M = c.M0.real() + 4 * (back * G).real(), Z = c.M2.real() + 4 * (back * c.Y).real();

  // ψ does not change if all moments are scaled alike, so each galaxy's are scaled to D = 1.
  const double D = std::hypot(M, kSoftening * c.M0_noise.real()), unit = D > 0 ? 1 / D : 0;
  const double sigma = c.M0_noise.real() * unit, each = sigma * unit;
  const Point at{(G - about * N - back * W) * unit, M * unit, Z * unit, sigma};
  const auto drift = [&](Change change, Value g) {
    change.G = g * (N * unit), change.H = g * std::conj(W) * unit;
    change.M = g * std::conj(G) * (-2 * unit), change.Z = g * std::conj(c.Y) * (-2 * unit);
    return change;
  };

  Change psf{};
  psf.MM = -each * c.P_MM, psf.MZ = -each * c.P_MZ, psf.ZZ = -each * c.P_ZZ;
  psf.GM = -each * c.P_GM, psf.GZ = -each * c.P_GZ, psf.GG = -each * c.P_GG,
  psf.GS = -unit * c.P_GS;
  psf.HM = std::conj(psf.GM), psf.HZ = std::conj(psf.GZ), psf.HH = std::conj(psf.GG),
  psf.HS = std::conj(psf.GS);
  psf.GH = (psf.MM - 2.0 * psf.MZ + psf.ZZ) / 4.0;  // as |κ|² = (1 - λ)²/4

  Change shear{};
  shear.MM = each * c.R_MM, shear.MZ = each * c.R_MZ, shear.ZZ = each * c.R_ZZ;
  shear.HM = each * c.R_HM, shear.HZ = each * c.R_HZ, shear.HH = each * c.R_HH;
  shear.GM = each * c.R_GM, shear.GZ = each * c.R_GZ, shear.GS = unit * c.R_GS;
  shear.GH = (shear.MM - 2.0 * shear.MZ + shear.ZZ) / 4.0, shear.GG = std::conj(shear.GH);

  // The shape's own change with shear stays in e, so that e/R is the whole shear.
  ScoreOperators found{sigma * sigma,
                       at.G.real() * at.G.real() + at.G.imag() * at.G.imag(),
                       at.Z,
                       mean_change<Value>(at, drift(psf, about), true),
                       mean_change<double>(at, drift(shear, 1), false),
                       {},
                       {}};
  if (extra == ScoreExtra::kNoise) found.noise = mean_change<double>(at, shear, false);
  if (extra == ScoreExtra::kW) found.W = mean_change<Value>(at, conjugate(drift(shear, 1)), false);
  return found;
}

ScoreFunction::ScoreFunction(std::vector<double> brightness, std::vector<double> elongation,
                             std::vector<double> coefficients)
    : faint_rates_(std::move(brightness)),
      elongated_rates_(std::move(elongation)),
      coefficients_(std::move(coefficients)) {
  const std::size_t pairs = faint_rates_.size() * elongated_rates_.size();
  if (pairs == 0 || faint_rates_.size() > kMostFunctions || coefficients_.size() % pairs) {
    throw std::invalid_argument("the weights do not have a coefficient for each function");
  }
  powers_ = int(coefficients_.size() / pairs);
  for (double& rate : faint_rates_) rate *= rate;
  for (double& rate : elongated_rates_) rate = 1 / (rate * rate);
}

ScoreShape ScoreFunction::shape(const ScoreOperators& at) const {
  const std::size_t levels = faint_rates_.size(), stride = elongated_rates_.size() * powers_;
  Orders faint[kMostFunctions];
  for (std::size_t i = 0; i < levels; ++i) faint[i] = rational(at.faint, faint_rates_[i]);
  double f[kScoreTerms] = {};
  const double* c = coefficients_.data();
  for (double rate : elongated_rates_) {
    double by_two[3][3] = {};  // by the orders in faint and in resolved
    Orders power{1, 0, 0};
    for (int k = 0; k < powers_; ++k, ++c) {
      Orders sum{};
      for (std::size_t i = 0; i < levels; ++i) {
        for (int a = 0; a < 3; ++a) sum[a] += c[i * stride] * faint[i][a];
      }
      for (int a = 0; a < 3; ++a) {
        for (int b = 0; a + b < 3; ++b) by_two[a][b] += sum[a] * power[b];
      }
      power = {at.resolved * power[0], at.resolved * power[1] + power[0],
               at.resolved * power[2] + 2 * power[1]};
    }
    const Orders elongated = rational(at.elongated, rate);
    for (int t = 0; t < kScoreTerms; ++t) {
      const auto [a, b, k] = kScoreDerivatives[t];
      f[t] += by_two[a][k] * elongated[b];
    }
  }
  ScoreShape found{};
  for (int t = 0; t < kScoreTerms; ++t)
    found.e += at.e[t] * f[t], found.R += at.R[t] * f[t], found.W += at.W[t] * f[t];
  return found;
}

}  // namespace pdfsym
