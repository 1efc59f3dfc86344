// The library's own transforms. Each lane of a vector is a column of its own, so they are written
// once for every width. A strip is a complex vector for each row: its real parts, then the others.
#pragma once

#include "kernels/complex.hpp"

namespace pdfsym::PDFSYM_ISA {

template <class T>
constexpr int kStripRow = 2 * kLanes<T>;

template <class T>
inline Complex<Vec<T>> load_row(const T* strip, int row) {
  return {load_once(strip + row * kStripRow<T>), load_once(strip + row * kStripRow<T> + kLanes<T>)};
}

template <class T>
inline void store_row(T* strip, int row, Complex<Vec<T>> value) {
  store(strip + row * kStripRow<T>, value.real);
  store(strip + row * kStripRow<T> + kLanes<T>, value.imag);
}

// Writes the DFT of a strip's columns to another strip.
template <class T>
void transform_strip(const Stages<T>& stages, const T* in, T* out, Ahead& ahead);

// Writes rows [0, rows) of a strip as the columns from `first` on of several, which start
// `stride` numbers apart. Both counts of rows are rounded up to whole vectors.
template <class T>
void turn_strip(const T* strip, int rows, int first, T* strips, Index stride, Ahead& ahead);

// Writes twice the DFT down some real columns, for the first `rows` frequencies. The strips are
// `strip_stride` numbers apart, and have a row for each column. The modes ky = 0 are real: with
// `nyquist`, their imaginary parts hold those of the Nyquist frequency. `scratch` holds a strip.
// If the last strip would be half empty, it may go to `paired`, with an even column and the next in
// the halves of each vector. Returns the sum of |pixel|.
template <class T>
T transform_real_columns(const RealStages<T>& stages, const T* pixels, int stride, int columns,
                         int rows, bool nyquist, T* scratch, T* strips, Index strip_stride,
                         T* paired, Ahead& ahead);

}  // namespace pdfsym::PDFSYM_ISA
