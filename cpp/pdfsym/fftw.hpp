// The few FFTW functions in use, from the linked library or from one that is loaded later.
#pragma once

#include <array>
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
  void (*plan_with_threads)(int threads);  // null unless the library has other users
  const char* version;
};

// Whether FFTW was linked when the library was built. If not, call load() before any transform.
bool linked();

// The files of double and of single precision that a shared object takes FFTW from.
std::array<std::string, 2> files_of(const std::string& owner);

// Takes FFTW from shared objects that contain it or link it. Call it before any transform.
void load(const std::string& double_path, const std::string& single_path, bool has_other_users);

const Functions& functions(bool single_precision);

// Held while plans are made or destroyed, and across fork().
std::recursive_mutex& planner_mutex();

}  // namespace pdfsym::fftw
