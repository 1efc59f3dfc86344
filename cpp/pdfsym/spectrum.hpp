// Power spectra of real images.
#pragma once

#include "pdfsym/grid.hpp"
#include "pdfsym/stamps.hpp"

namespace pdfsym {

// `power` and `floor` are kept in a safe range; times `scale` they are in the image's own units.
template <class T>
struct Spectrum {
  explicit Spectrum(const Grid<T>& grid) : power(grid.size()) {}

  Buffer<T> power;   // in the order of Modes, so k = 0 comes first
  double floor = 0;  // the mean power beyond the floor's radius
  double scale = 1;
  double flux = 0;  // the sum of |pixel|, in the image's units
};

// One thread's scratch space for transforms. Denormals are best flushed while it works.
template <class T>
class Transformer {
 public:
  explicit Transformer(const Grid<T>& grid);

  // Transforms stamp i, wrapped onto the grid if it has another shape. Returns false, and leaves
  // the spectrum unusable, if a pixel is not finite. `ahead` is what will be read next.
  bool operator()(const Stamps& stamps, Index i, Spectrum<T>& spectrum, Ahead ahead = {});

  // The last transform, as its ImageTransform lays it out. Its squared size is the last `power`.
  const T* modes() const { return out_.data(); }

 private:
  double load(const Stamps& stamps, Index i);
  bool load_rescaled(const Stamps& stamps, Index i, Spectrum<T>& spectrum);

  const Grid<T>& grid_;
  const typename ImageTransform<T>::Sizes sizes_;
  const Modes<T> modes_;
  const bool in_place_;
  Buffer<T> in_, scratch_, out_;
};

// Writes count * ny * nx values of |DFT|²; all NaN for a stamp that is not finite.
void power_spectra(const Stamps& stamps, int threads, double* out);

// Stamps to give a thread at a time.
inline Index stamps_per_piece(const Stamps& stamps) { return (1 << 16) / stamps.pixels() + 1; }

}  // namespace pdfsym
