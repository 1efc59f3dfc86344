#include "pdfsym/grid.hpp"

#include <algorithm>
#include <list>

#include "pdfsym/fftw.hpp"
#include "pdfsym/isa.hpp"

namespace pdfsym {
namespace {

// The cache drops its least recently used grids beyond this many modes.
constexpr Index kCachedModes = 1 << 22;

int signed_frequency(int index, int n) { return 2 * index < n ? index : index - n; }

// The flat index of -k in the whole plane.
int opposite(ModeNumbers mode, int ny, int nx) {
  return (mode.ky ? ny - mode.ky : 0) * nx + (mode.kx ? nx - mode.kx : 0);
}

}  // namespace

template <class T>
std::shared_ptr<const Grid<T>> Grid<T>::get(int ny, int nx, double floor_radius) {
  const PixelKernels<T>& table = pixel_kernels<T>();
  const bool by_fftw = uses_only_fftw();
  const std::lock_guard lock(fftw::planner_mutex());
  static auto& cache = *new std::list<std::shared_ptr<const Grid>>;  // outlives daemon threads
  const auto found = std::find_if(cache.begin(), cache.end(), [&](const auto& grid) {
    return grid->ny == ny && grid->nx == nx && grid->floor_radius == floor_radius &&
           &grid->kernels == &table && grid->by_fftw == by_fftw;
  });
  if (found != cache.end()) {
    cache.splice(cache.begin(), cache, found);
    return cache.front();
  }
  cache.push_front(std::make_shared<const Grid>(table, ny, nx, floor_radius, by_fftw));
  Index held = 0;
  for (const auto& grid : cache) held += grid->size();
  for (; held > kCachedModes && cache.size() > 1; cache.pop_back()) held -= cache.back()->size();
  return cache.front();
}

template <class T>
Grid<T>::Grid(const PixelKernels<T>& table, int rows, int columns, double radius, bool only_fftw)
    : kernels(table),
      ny(rows),
      nx(columns),
      floor_radius(radius),
      by_fftw(only_fftw),
      transform(ImageTransform<T>::make(table, ny, nx, by_fftw)) {
  // (k / Nyquist)², from integers so that modes of equal k² stay equal. Padding lies far out.
  const auto radius2 = [&](ModeNumbers mode) {
    const double y = 2.0 * mode.ky * nx, x = 2.0 * signed_frequency(mode.kx, nx) * ny;
    const double area = 1.0 * nx * ny;
    return mode.ky >= 0 ? (x * x + y * y) / (area * area) : 4.0;
  };
  const auto groups = transform->groups();
  std::vector<std::pair<double, int>> order;
  std::vector<std::uint8_t> listed(Index(ny) * nx);
  for (const auto& group : groups) {
    double least = 4;
    for (const ModeNumbers mode : group.modes) {
      least = std::min(least, radius2(mode));
      if (mode.ky >= 0) listed[mode.ky * nx + mode.kx] = 1;
    }
    order.emplace_back(least, int(order.size()));
  }
  std::sort(order.begin(), order.end());

  for (const auto& [least, number] : order) {
    offset_.push_back(groups[number].offset);
    group_k2_.push_back(T(kPi * kPi * least));
    for (const ModeNumbers mode : groups[number].modes) {
      const int weight = mode.ky < 0 ? 0 : 2 - listed[opposite(mode, ny, nx)];
      const bool beyond = radius2(mode) > floor_radius * floor_radius * (1 + 1e-14);
      numbers_.push_back(mode);
      ky_.push_back(T(2 * kPi * mode.ky / ny));
      kx_.push_back(T(2 * kPi * signed_frequency(mode.kx, nx) / nx));
      k2_.push_back(T(kPi * kPi * radius2(mode)));
      weight_.push_back(T(weight));
      floor_weight_.push_back(T(beyond ? weight : 0));
      floor_modes_ += floor_weight_.back();
    }
  }
}

template <class T>
Modes<T> Grid<T>::modes() const {
  return {int(offset_.size()), offset_.data(), kx_.data(),          ky_.data(),
          k2_.data(),          weight_.data(), floor_weight_.data()};
}

template <class T>
int Grid<T>::groups_within(T k2) const {
  return int(std::lower_bound(group_k2_.begin(), group_k2_.end(), k2) - group_k2_.begin());
}

template <class T>
void Grid<T>::unfold(const T* power, double scale, double* plane) const {
  for (const ModeNumbers mode : numbers_) {
    const double value = *power++ * scale;
    if (mode.ky >= 0) plane[mode.ky * nx + mode.kx] = plane[opposite(mode, ny, nx)] = value;
  }
}

template <class T>
Buffer<T> Grid<T>::gather(const double* plane) const {
  Buffer<T> modes;
  modes.reserve(size());
  for (const auto [ky, kx] : numbers_) modes.push_back(ky >= 0 ? T(plane[ky * nx + kx]) : 1);
  return modes;
}

template class Grid<float>;
template class Grid<double>;

}  // namespace pdfsym
