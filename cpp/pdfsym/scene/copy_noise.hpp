// The noise that makes all of a cell's sheared copies alike and isotropic.
#pragma once

#include "pdfsym/scene/cell_plane.hpp"

namespace pdfsym {

// Takes the power of the unsheared copy's noise, under the target exp(-width2 |u|²/2). Writes the
// amplitude of each mode that is to be added in each copy. At each |u|, every copy's noise then has
// the same mean and no part of spin 2, which is the only one that can pass for a shear.
void find_copy_noise(const CellPlane& plane, const Buffer<float>& power, float width2,
                     std::vector<Buffer<float>>& amplitudes);

}  // namespace pdfsym
