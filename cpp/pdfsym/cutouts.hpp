// Stamps cut from a frame, with neighbours and defects replaced by noise.
#pragma once

#include <optional>

#include "pdfsym/frame.hpp"

namespace pdfsym {

// A square of noise with the frame's spectrum, which wraps around. Its side is a power of 2.
struct NoiseSheet {
  const float* pixels;
  int side;
};

class Cutter {
 public:
  // Each pixel of `outlines` has its source's number, or 0. `saturated` may be null.
  Cutter(const Frame& frame, const std::uint8_t* saturated, const std::int32_t* outlines,
         const Mesh& level, const Mesh& noise, NoiseSheet sheet);

  // The number of the outline at or near a position, or 0.
  std::int32_t owner(double x, double y) const;

  // Writes a stamp less the sky, and if `blank` is not null one of empty sky. Returns its flags.
  std::int32_t cut(double x, double y, std::int32_t owner, int size, float* stamp,
                   float* blank) const;

 private:
  struct Window {
    int y, x, size;
  };
  using Mask = std::vector<std::uint8_t>;

  std::optional<Window> window(double x, double y, int size) const;
  std::int32_t inspect(const Window& window, double x, double y, std::int32_t owner,
                       Mask& foreign) const;
  std::optional<Window> empty_sky(double x, double y, int size) const;
  void clean(const Window& window, const Mask& foreign, float* stamp) const;

  const Frame frame_;
  const std::uint8_t* saturated_;
  const std::int32_t* outlines_;
  const Mesh &level_, &noise_;
  const NoiseSheet sheet_;
  Mask grown_;  // the outlines with their margins
};

// Writes a frame less its sky, in units of its noise, with 0 where it is bad.
void standardize(const Frame& frame, const Mesh& level, const Mesh& noise, float* out);

}  // namespace pdfsym
