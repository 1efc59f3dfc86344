// The far wings of a noise-free image underflow, which slows x86 arithmetic tenfold.
#pragma once

#ifdef __SSE2__
#include <xmmintrin.h>
#endif

namespace pdfsym {

// While one lives, its thread takes denormal numbers as zero; or, with false, as they are.
class FlushDenormals {
 public:
#ifdef __SSE2__
  explicit FlushDenormals(bool flush = true) {
    _mm_setcsr(flush ? saved_ | kFlushAndTreatAsZero : saved_ & ~kFlushAndTreatAsZero);
  }
  ~FlushDenormals() { _mm_setcsr(saved_); }

 private:
  static constexpr unsigned kFlushAndTreatAsZero = 0x8040;
  const unsigned saved_ = _mm_getcsr();
#else
  explicit FlushDenormals(bool = true) {}
#endif
};

}  // namespace pdfsym
