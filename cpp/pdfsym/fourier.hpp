// Plans for the library's own transforms, which work on as many columns at once as a vector holds.
#pragma once

#include "pdfsym/numbers.hpp"

namespace pdfsym {

// Memory that will be needed next. Loops that work in cache fetch a little of it at each turn.
struct Ahead {
  const char *next = nullptr, *end = nullptr;

  [[gnu::always_inline]] void fetch(int bytes) {
    if (next >= end) return;
    for (int i = 0; i < bytes; i += 64) __builtin_prefetch(next + i);
    next += bytes;
  }
};

// The DFT of complex columns by Cooley and Tukey's method, as a kernel takes it.
template <class T>
struct Stages {
  static constexpr int kMost = 8;
  int length, count, radix[kMost];
  const int* starts;           // where each of the first stage's short transforms begins its input
  const Complex<T>* twiddles;  // of the later stages, in the order of their use
};

// The DFT of real columns, whose even and odd rows are taken as one complex column.
template <class T>
struct RealStages {
  Stages<T> half;
  const Complex<T>* turns;  // exp(-2πik/length), for k under half the length
};

// The transform of a real image, as strips of frequencies ky >= 0 with a lane for each. A strip has
// a complex vector for each x, or kx: its real parts, and then its imaginary ones.
template <class T>
struct ImageStages {
  RealStages<T> along_y;
  Stages<T> along_x;
  // Of length 0, unless the last strip has only half a vector of frequencies. Its rows then hold
  // the even and odd columns side by side, and at last the modes kx and kx + nx/2.
  RealStages<T> paired_x;
};

}  // namespace pdfsym
