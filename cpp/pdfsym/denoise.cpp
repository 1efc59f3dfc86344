#include "pdfsym/denoise.hpp"

#include <cmath>

#include "pdfsym/interrupt.hpp"
#include "pdfsym/numbers.hpp"

namespace pdfsym {
namespace {

constexpr int kLongestWavelet = 16;
// In sigmas. Small wavelets are many, so theirs is up to the second more.
constexpr float kLeastWavelet = 3.1f, kMoreForSmall = 1.6f;

// It works on a map whose border of kLongestWavelet it may spoil.
class HaarFilter {
 public:
  HaarFilter(int width, float sigma) : width_(width), sigma_(sigma) {}

  // The map holds means over `length` values along an axis, and has this much noise.
  void filter(std::vector<float>& map, int axis, int length, float noise, bool is_detail) const {
    if (length == kLongestWavelet) return finish(map, axis, noise, is_detail);
    const Index step = axis ? length : Index(length) * width_, end = Index(map.size()) - step;
    std::vector<float> means(map.size()), details(map.size());
    for (Index i = 0; i < end; ++i) {
      means[i] = (map[i] + map[i + step]) / 2;
      details[i] = (map[i] - map[i + step]) / 2;
    }
    noise /= std::sqrt(2.f);
    filter(means, axis, 2 * length, noise, is_detail);
    finish(details, axis, noise, true);
    for (Index i = 0; i < end; ++i) {
      map[i + step] = (means[i + step] + details[i + step] + means[i] - details[i]) / 2;
    }
  }

 private:
  void finish(std::vector<float>& map, int axis, float noise, bool is_detail) const {
    if (axis == 0) return filter(map, 1, 1, noise, is_detail);
    Polling::check();
    const float least = is_detail ? noise * (kLeastWavelet + kMoreForSmall * noise / sigma_) : 0;
    for (float& value : map) value = std::abs(value) < least ? 0 : value;
  }

  const int width_;
  const float sigma_;
};

int mirrored(int i, int size) {
  i = (i % (2 * size) + 2 * size) % (2 * size);
  return i < size ? i : 2 * size - 1 - i;
}

}  // namespace

std::vector<float> denoised(const float* map, int ny, int nx, float sigma) {
  constexpr int border = kLongestWavelet;
  const int width = nx + 2 * border;
  std::vector<int> columns;
  for (int x = -border; x < nx + border; ++x) columns.push_back(mirrored(x, nx));
  std::vector<float> wider, inner;
  for (int y = -border; y < ny + border; ++y) {
    const float* row = map + Index(mirrored(y, ny)) * nx;
    for (int x : columns) wider.push_back(row[x]);
  }
  HaarFilter(width, sigma).filter(wider, 0, 1, sigma, false);
  for (Index y = border; y < ny + border; ++y) {
    const float* row = &wider[y * width + border];
    inner.insert(inner.end(), row, row + nx);
  }
  return inner;
}

}  // namespace pdfsym
