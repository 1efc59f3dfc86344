// How much each source's shape moves the shear about all the lenses that it pairs with.
#pragma once

#include "pdfsym/sky/pairs.hpp"

namespace pdfsym {

// Sums over a source's lenses in one bin. w is the lens's weight times the pair's efficiency c, and
// φ the angle of their line at the source.
struct Sensitivity {
  double cosine, sine;     // Σ w cos 2φ and Σ w sin 2φ
  double squares;          // Σ w²
  double response, cubes;  // Σ w c and Σ w c³
  double cosine4, sine4;   // Σ w c cos 4φ and Σ w c sin 4φ
};

// Adds to sums[source][bin], in the caller's order of sources. A lens has its weight for N, and
// the lenses are all of subset 0. `edges` are in radians, or radii if there is a geometry.
void sum_sensitivities(const SkyCatalog& lenses, const SkyCatalog& sources,
                       const std::vector<double>& edges, Sensitivity* sums);

}  // namespace pdfsym
