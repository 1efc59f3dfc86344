// The further columns that joint symmetrisation needs. docs/score.md defines them.
#pragma once

#include "pdfsym/columns.hpp"
#include "pdfsym/filter.hpp"

namespace pdfsym {

// What is known of one stamp's noise. Powers are in the units of its NetPower.
struct NoiseLevel {
  double power;           // at k = 0
  double floor_variance;  // of the floor that was subtracted, over power²
  bool is_the_floor;      // whether `power` is that same estimate, and so shares its error
  bool has_stamp;
};

template <class T>
class Extension {
 public:
  explicit Extension(const Grid<T>& grid);

  // Call whenever the filter has changed.
  void prepare(const Filter<T>& filter, const T* shape);
  // `unit` takes a sum over modes to an integral in image units.
  Extended measure(const Filter<T>& filter, const NetPower<T>& power, const MomentSums& moments,
                   const NoiseLevel& noise, double unit) const;

 private:
  const Grid<T>& grid_;
  Buffer<T> anisotropy_, gradient_;
  NoiseWeights<T> weights_;
  MomentSums of_noise_{};  // of noise of unit power
  double scatter_ = 0;     // of the sum for M0, under that noise
};

}  // namespace pdfsym
