// The few FFTW functions in use, from a library that is loaded before any transform.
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
  const char* version;
};

// The files of double and of single precision that a shared object takes FFTW from.
std::array<std::string, 2> files_of(const std::string& owner);

// Takes FFTW from shared objects that nothing else in the process should use.
void load_duplicate(const std::string& double_path, const std::string& single_path);

// Takes the system's, for a program without Python. Returns false if there is none.
bool load_system();

const Functions& functions(bool single_precision);

// Held while plans are made or destroyed, and across fork().
std::recursive_mutex& planner_mutex();

}  // namespace pdfsym::fftw
