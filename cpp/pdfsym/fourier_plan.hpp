// The tables of the library's own transforms.
#pragma once

#include <optional>
#include <vector>

#include "pdfsym/fourier.hpp"

namespace pdfsym {

template <class T>
class FourierPlan {
 public:
  // Whether a length is a multiple of 4 with no prime factor over 5.
  static bool suits(int length);

  explicit FourierPlan(int length);
  FourierPlan(const FourierPlan&) = delete;

  const Stages<T>& stages() const { return stages_; }
  // For real columns of twice the length.
  RealStages<T> real_stages() const { return {stages_, turns_.data()}; }

 private:
  Stages<T> stages_{};
  std::vector<int> starts_;
  std::vector<Complex<T>> twiddles_, turns_;
};

template <class T>
class ImagePlan {
 public:
  static bool suits(int ny, int nx) {
    return ny % 2 == 0 && FourierPlan<T>::suits(ny / 2) && FourierPlan<T>::suits(nx);
  }

  ImagePlan(int ny, int nx, bool paired = false) : along_y_(ny / 2), along_x_(nx) {
    if (paired) paired_x_.emplace(nx / 2);
  }
  ImageStages<T> stages() const {
    return {along_y_.real_stages(), along_x_.stages(),
            paired_x_ ? paired_x_->real_stages() : RealStages<T>{}};
  }

 private:
  const FourierPlan<T> along_y_, along_x_;
  std::optional<FourierPlan<T>> paired_x_;
};

}  // namespace pdfsym
