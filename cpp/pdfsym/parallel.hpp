// Work shared among threads that live for one call, so that nothing is left to break in a fork.
#pragma once

#include <algorithm>
#include <atomic>
#include <exception>
#include <mutex>
#include <system_error>
#include <thread>
#include <vector>

#include "pdfsym/interrupt.hpp"
#include "pdfsym/kernels.hpp"

namespace pdfsym {

// Hands out the range [0, size) in pieces.
class WorkQueue {
 public:
  WorkQueue(Index size, Index piece) : size_(size), piece_(std::max<Index>(piece, 1)) {}

  bool take(Index& begin, Index& end) {
    Polling::check();
    begin = next_.fetch_add(piece_);
    end = std::min(begin + piece_, size_);
    return begin < size_;
  }

  void abandon() { next_ = size_; }

  Index pieces() const { return (size_ + piece_ - 1) / piece_; }

  // Runs `merge` while no other worker does.
  template <class Merge>
  void exclusively(Merge merge) {
    const std::lock_guard<std::mutex> lock(mutex_);
    merge();
  }

 private:
  const Index size_, piece_;
  std::atomic<Index> next_{0};
  std::mutex mutex_;
};

// Runs worker(queue) on up to `threads` threads, and rethrows the first exception, which ends
// the work of all.
template <class Worker>
void run_parallel(Index size, Index piece, int threads, Worker worker) {
  WorkQueue queue(size, piece);
  std::exception_ptr failure;
  const auto guarded = [&] {
    try {
      worker(queue);
    } catch (...) {
      queue.abandon();
      queue.exclusively([&] { failure = failure ? failure : std::current_exception(); });
    }
  };
  std::vector<std::thread> others;
  const Index wanted = std::min<Index>(threads, queue.pieces());
  others.reserve(wanted);
  try {
    for (Index i = 1; i < wanted; ++i) others.emplace_back(guarded);
  } catch (const std::system_error&) {
    // The system allows no more threads; those that started do all the work.
  }
  guarded();
  for (std::thread& thread : others) thread.join();
  if (failure) std::rethrow_exception(failure);
}

}  // namespace pdfsym
