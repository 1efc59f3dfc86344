// A frame for Python, which keeps its arrays alive.
#pragma once

#include "bindings/bindings.hpp"
#include "pdfsym/frame.hpp"

namespace pdfsym::bindings {

struct HeldFrame {
  Array<float> pixels;
  Array<std::uint8_t> bad;

  Frame view() const {
    return {pixels.data(), bad.data(), int(pixels.shape(0)), int(pixels.shape(1))};
  }
};

}  // namespace pdfsym::bindings
