#include "pdfsym/scene/noise_terms.hpp"

#include <algorithm>
#include <vector>

namespace pdfsym {
namespace {

using Value = std::complex<double>;
constexpr Value kI{0, 1};

// A sum of factor × f_pq.
struct Term {
  Value factor;
  int p, q;
};
using Sum = std::vector<Term>;

Sum real_part(int p, int q) { return {{0.5, p, q}, {0.5, q, p}}; }
Sum imag_part(int p, int q) { return {{-0.5 * kI, p, q}, {0.5 * kI, q, p}}; }

// δf_pq = -½ (g* f_{p+2,q} + g f_{p,q+2}) - p g f_{p-1,q+1} - q g* f_{p+1,q-1}
Sum sheared(const Sum& sum, Value g) {
  Sum change;
  for (const auto& [factor, p, q] : sum) {
    change.push_back({-0.5 * factor * std::conj(g), p + 2, q});
    change.push_back({-0.5 * factor * g, p, q + 2});
    if (p) change.push_back({-double(p) * factor * g, p - 1, q + 1});
    if (q) change.push_back({-double(q) * factor * std::conj(g), p + 1, q - 1});
  }
  return change;
}

// The six variables, and their changes for g = 1 and for g = i.
struct Variables {
  Variables() {
    q[kF] = real_part(0, 0), q[kT] = real_part(1, 1);
    q[kD1] = real_part(1, 0), q[kD2] = imag_part(1, 0);
    q[kS1] = real_part(2, 0), q[kS2] = imag_part(2, 0);
    for (int a = 0; a < kVariables; ++a)
      changes[0][a] = sheared(q[a], 1), changes[1][a] = sheared(q[a], kI);
  }

  Sum q[kVariables], changes[2][kVariables];
};

// ⟨f_pq f_rs⟩ = i^(p+q) (-i)^(r+s) Σ power u^(p+r) u*^(q+s). Terms without spin are Σ̄.
double covariance(const NoiseMoments& moments, const Sum& one, const Sum& other, bool only_spin) {
  Value total = 0;
  for (const Term& a : one) {
    for (const Term& b : other) {
      if (only_spin && a.p + b.p == a.q + b.q) continue;
      const double sign = (a.p + a.q - b.p - b.q) % 4 ? -1 : 1;
      total += sign * a.factor * b.factor * moments(a.p + b.p, a.q + b.q);
    }
  }
  return total.real() / moments.variance();
}

}  // namespace

void NoiseMoments::add(const NoiseMoments& other, double factor) {
  for (int spin = 0; spin < 4; ++spin) {
    for (int m = 0; m < 4; ++m) {
      sums[spin][m].real += factor * other.sums[spin][m].real;
      sums[spin][m].imag += factor * other.sums[spin][m].imag;
    }
  }
}

double NoiseMoments::anisotropy() const {
  const NoiseMoments& of = *this;
  return std::max(std::abs(of(2, 0) / of(1, 1)), std::abs(of(3, 1) / of(2, 2)));
}

NoiseTerms noise_terms(const NoiseMoments& moments) {
  static const Variables& variables = *new Variables;  // outlives daemon threads
  const auto& [q, changes] = variables;
  NoiseTerms terms;
  for (int a = 0; a < kVariables; ++a) {
    for (int b = 0; b <= a; ++b) {
      terms.e[a][b] = terms.e[b][a] = float(-covariance(moments, q[a], q[b], true) / 2);
      for (int i : {0, 1}) {
        const double both = covariance(moments, changes[i][a], q[b], false) +
                            covariance(moments, changes[i][b], q[a], false);
        terms.R[i][a][b] = terms.R[i][b][a] = float(-both / 2);
      }
    }
  }
  return terms;
}

}  // namespace pdfsym
