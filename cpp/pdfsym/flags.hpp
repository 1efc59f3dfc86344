// Why a stamp's estimators should not be used. The Python class Flag has the same values.
#pragma once

#include <cstdint>

namespace pdfsym {

enum Flag : std::int32_t {
  kBadPixels = 1,
  kEmpty = 2,
  kUndersampled = 4,
  kSmallBeta = 8,
  kSmallStamp = 16,
  kBadPsf = 32,
  kEdge = 64,
  kSaturated = 128,
  kBlended = 256,
  kTruncated = 512,
  kNoBlank = 1024,
};

}  // namespace pdfsym
