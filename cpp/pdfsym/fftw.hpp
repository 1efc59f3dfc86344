// The few FFTW functions in use, from the linked library or from one that is already loaded.
#pragma once

#include <mutex>
#include <string>

namespace pdfsym::fftw {

struct Dimension {
  int n, in_stride, out_stride;
};

// Single and double precision have the same signatures once their pointers are opaque.
struct Functions {
  void* (*plan)(int rank, const Dimension* dims, int loop_rank, const Dimension* loops, void* in,
                void* out, int sign, unsigned flags);
  void (*execute)(void* plan, void* in, void* out);
  void (*destroy)(void* plan);
  void (*plan_with_threads)(int threads);  // null unless the library is shared with its owner
  const char* version;
};

// Whether FFTW was linked when the library was built. If not, call borrow() before any transform.
bool linked();

// Takes FFTW from a shared object that contains it or links it.
void borrow(const std::string& path);

const Functions& functions(bool single_precision);

// Held while plans are made or destroyed, by any user of the same FFTW, and across fork().
std::recursive_mutex& planner_mutex();

}  // namespace pdfsym::fftw
