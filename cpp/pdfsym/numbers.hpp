// Types and constants that kernels share with the rest of the library.
#pragma once

#include <cstddef>

namespace pdfsym {

using Index = std::ptrdiff_t;

constexpr double kPi = 3.14159265358979323846;

// A complex number, or a vector or array of them. Kernels may not use the standard library's.
template <class T>
struct Complex {
  T real, imag;
};

}  // namespace pdfsym
