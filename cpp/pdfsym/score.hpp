// Each galaxy's e and R as linear operators on a weight function. docs/score.md derives them.
//
// The shape is ψ = G φ, with G scaled by β². The weight is φ = f(faint, elongated, resolved) / D,
// with D² = M0² + (kSoftening σ)², faint = σ²/D², elongated = |G|²/D², resolved = M2/D, and σ the
// noise of M0. An operator holds what multiplies f and each of its derivatives.
#pragma once

#include <array>
#include <vector>

#include "pdfsym/columns.hpp"

namespace pdfsym {

constexpr double kSoftening = 4;
// Orders of differentiation by (faint, elongated, resolved).
constexpr int kScoreTerms = 10;
constexpr std::array<std::array<int, 3>, kScoreTerms> kScoreDerivatives = {{{0, 0, 0},
                                                                            {1, 0, 0},
                                                                            {0, 1, 0},
                                                                            {0, 0, 1},
                                                                            {2, 0, 0},
                                                                            {0, 2, 0},
                                                                            {0, 0, 2},
                                                                            {1, 1, 0},
                                                                            {1, 0, 1},
                                                                            {0, 1, 1}}};

struct Galaxy {
  double standard[kColumns];
  Extended extended;
};

struct ScoreOperators {
  double faint, elongated, resolved;
  std::array<Extended::Value, kScoreTerms> e;
  std::array<double, kScoreTerms> R, noise;    // the second is the part of R that is owed to noise
  std::array<Extended::Value, kScoreTerms> W;  // a shear g adds g R + g* W to e
};

// Which of the operators that are seldom needed is taken.
enum class ScoreExtra { kNone, kNoise, kW };

struct ScoreShape {
  Extended::Value e, W;
  double R;
};

// Expands about a shear, so that Σe/ΣR is right to second order in the difference from it.
ScoreOperators score_operators(const Galaxy& galaxy, Extended::Value about, ScoreExtra extra);

// f = Σ c[i][j][k] / (1 + brightness[i]² faint) / (1 + elongated / elongation[j]²) × resolved^k.
class ScoreFunction {
 public:
  ScoreFunction(std::vector<double> brightness, std::vector<double> elongation,
                std::vector<double> coefficients);

  ScoreShape shape(const ScoreOperators& operators) const;

 private:
  std::vector<double> faint_rates_, elongated_rates_, coefficients_;
  int powers_;
};

}  // namespace pdfsym
