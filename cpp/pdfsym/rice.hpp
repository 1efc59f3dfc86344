// Images of floats that FITS has quantised and compressed by Rice's code, as fpack does by default.
// Sections 10.2 and 10.4.1 and appendix I of the FITS Standard 4.0 define them.
#pragma once

#include <cstdint>
#include <optional>

#include "pdfsym/numbers.hpp"

namespace pdfsym {

enum class Dither { kNone, kAll, kAllButZeros };

struct RiceImage {
  const std::uint8_t* heap;
  Index heap_size;
  // Of each tile: its bytes and where they start in the heap; and its scale and zero.
  const Index (*places)[2];
  const double *scales, *zeros;
  Index pixels, tile_pixels;  // the tiles follow each other in memory, and the last may be short
  int block;                  // pixels that share a code
  Dither dither;
  int seed;
  std::optional<std::int32_t> blank;  // the value that stands for NaN
};

// Returns false if a tile leaves the heap, or its bytes are not exactly the code of its pixels.
bool unpack_rice(const RiceImage& image, float* out);

}  // namespace pdfsym
