// A noisy map, smoothed so that its steps stay sharp.
#pragma once

#include <vector>

namespace pdfsym {

// Drops the Haar wavelets that noise of this sigma could have made, and averages over all their
// shifts (Coifman & Donoho 1995). The wavelets have every width with every length, so a long
// narrow strip is kept at a contrast that no single value shows.
std::vector<float> denoised(const float* map, int ny, int nx, float sigma);

}  // namespace pdfsym
