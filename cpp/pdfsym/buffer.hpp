// A zeroed array that starts on a cache line, as vector loads and FFTW's plans need.
#pragma once

#include <cstddef>
#include <new>
#include <vector>

namespace pdfsym {

constexpr std::size_t kCacheLine = 64;

template <class T>
struct AlignedAllocator {
  using value_type = T;
  AlignedAllocator() = default;
  template <class U>
  AlignedAllocator(const AlignedAllocator<U>&) {}
  T* allocate(std::size_t n) {
    return static_cast<T*>(::operator new(n * sizeof(T), std::align_val_t(kCacheLine)));
  }
  void deallocate(T* p, std::size_t) { ::operator delete(p, std::align_val_t(kCacheLine)); }
  bool operator==(const AlignedAllocator&) const { return true; }
  bool operator!=(const AlignedAllocator&) const { return false; }
};

template <class T>
using Buffer = std::vector<T, AlignedAllocator<T>>;

constexpr int round_up(int n, int multiple) { return (n + multiple - 1) / multiple * multiple; }

// A stride of an odd number of cache lines, so that a column does not crowd a few cache sets.
template <class T>
constexpr int odd_lines(int reals) {
  constexpr int line = kCacheLine / sizeof(T);
  return (round_up(reals, line) / line | 1) * line;
}

}  // namespace pdfsym
