// A way for the caller to stop a long loop.
#pragma once

#include <chrono>
#include <utility>

namespace pdfsym {

// While one of these lives, its thread's long loops call `poll` now and then. To stop them, `poll`
// throws. Other threads are not affected.
class Polling {
 public:
  using Clock = std::chrono::steady_clock;
  static constexpr std::chrono::milliseconds kInterval{100};

  explicit Polling(void (*poll)()) : poll_(poll), outer_(std::exchange(current_, this)) {}
  ~Polling() { current_ = outer_; }
  Polling(const Polling&) = delete;
  Polling& operator=(const Polling&) = delete;

  // Costs one look at the clock, so call it every few microseconds at most.
  static void check() {
    Polling* const own = current_;
    if (!own || Clock::now() < own->next_) return;
    own->poll_();
    own->next_ = Clock::now() + kInterval;
  }

 private:
  static inline thread_local Polling* current_ = nullptr;
  void (*const poll_)();
  Polling* const outer_;
  Clock::time_point next_ = Clock::now() + kInterval;
};

}  // namespace pdfsym
