// A frame for Python, which keeps its arrays alive.
#pragma once

#include <algorithm>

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

inline Edges edges_of(const Array<int>& given, int size) {
  const Edges edges = to_vector(given);
  require(edges.size() > 1 && edges.front() == 0 && edges.back() == size &&
              std::is_sorted(edges.begin(), edges.end()),
          "edges must rise across the frame");
  return edges;
}

}  // namespace pdfsym::bindings
