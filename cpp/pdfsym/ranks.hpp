// Medians and other ranks of finite values.
#pragma once

#include <cmath>
#include <vector>

#include "pdfsym/isa.hpp"

namespace pdfsym {

class Ranks {
 public:
  // Takes those of some values that are finite.
  Ranks& of(const float* values, Index count) {
    for (auto* own : {&kept_, &order_, &scratch_}) own->resize(count + kListPadding);
    count_ = kernels().frames.keep_finite(values, int(count), kept_.data());
    return *this;
  }
  Ranks& of(const std::vector<float>& values) { return of(values.data(), Index(values.size())); }

  int size() const { return count_; }
  // The value that has `rank` below it.
  float operator[](int rank) {
    std::copy_n(kept_.data(), count_, order_.data());
    return kernels().frames.ranked(order_.data(), count_, rank, scratch_.data());
  }
  // The upper of two middle values; 0 if there are none.
  float middle() { return count_ ? (*this)[count_ / 2] : 0; }
  // NaN if there are no values.
  float median() {
    if (!count_) return NAN;
    return count_ % 2 ? middle() : ((*this)[count_ / 2 - 1] + middle()) / 2;
  }

 private:
  std::vector<float> kept_, order_, scratch_;
  int count_ = 0;
};

}  // namespace pdfsym
