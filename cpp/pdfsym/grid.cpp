#include "pdfsym/grid.hpp"

#include <algorithm>
#include <list>

#include "pdfsym/isa.hpp"

namespace pdfsym {
namespace {

// The cache drops its least recently used grids beyond this many modes.
constexpr Index kCachedModes = 1 << 22;

int signed_frequency(int index, int n) { return 2 * index < n ? index : index - n; }

}  // namespace

template <class T>
std::shared_ptr<const Grid<T>> Grid<T>::get(int ny, int nx, double floor_radius) {
  const PixelKernels<T>& table = pixel_kernels<T>();
  const std::lock_guard lock(fftw::planner_mutex());
  static auto& cache = *new std::list<std::shared_ptr<const Grid>>;  // outlives daemon threads
  const auto found = std::find_if(cache.begin(), cache.end(), [&](const auto& grid) {
    return grid->ny == ny && grid->nx == nx && grid->floor_radius == floor_radius &&
           &grid->kernels == &table;
  });
  if (found != cache.end()) {
    cache.splice(cache.begin(), cache, found);
    return cache.front();
  }
  cache.push_front(std::make_shared<const Grid>(table, ny, nx, floor_radius));
  Index held = 0;
  for (const auto& grid : cache) held += grid->size();
  for (; held > kCachedModes && cache.size() > 1; cache.pop_back()) held -= cache.back()->size();
  return cache.front();
}

template <class T>
Grid<T>::Grid(const PixelKernels<T>& table, int rows, int columns, double radius)
    : kernels(table),
      ny(rows),
      nx(columns),
      floor_radius(radius),
      along_y(table, ny, (nx + 1) / 2),
      along_x(table, nx, ny / 2 + 1) {
  // (k / Nyquist)², from integers so that modes of equal k² stay equal. Padding lies far out.
  const auto radius2 = [&](int i, int j) {
    const double y = 2.0 * i * nx, x = 2.0 * signed_frequency(j, nx) * ny, area = 1.0 * nx * ny;
    return j < nx ? (x * x + y * y) / (area * area) : 4.0;
  };
  struct Group {
    double radius2;
    int i, j;
  };
  std::vector<Group> groups;
  for (int i = 0; i <= ny / 2; ++i) {
    for (int j = 0; j < nx; j += kernels.lanes) {
      Group group{radius2(i, j), i, j};
      for (int lane = 1; lane < kernels.lanes; ++lane) {
        group.radius2 = std::min(group.radius2, radius2(i, j + lane));
      }
      groups.push_back(group);
    }
  }
  std::stable_sort(groups.begin(), groups.end(),
                   [](const Group& a, const Group& b) { return a.radius2 < b.radius2; });

  for (const Group& group : groups) {
    offset_.push_back(group.i * along_x.shape().out_stride + 2 * group.j);
    group_k2_.push_back(T(kPi * kPi * group.radius2));
    for (int j = group.j; j < group.j + kernels.lanes; ++j) {
      const int weight = j >= nx ? 0 : group.i == 0 || 2 * group.i == ny ? 1 : 2;
      const bool beyond = radius2(group.i, j) > floor_radius * floor_radius * (1 + 1e-14);
      ky_.push_back(T(2 * kPi * group.i / ny));
      kx_.push_back(T(2 * kPi * signed_frequency(j, nx) / nx));
      k2_.push_back(T(kPi * kPi * radius2(group.i, j)));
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
  for (int offset : offset_) {
    const int i = offset / along_x.shape().out_stride,
              first = offset % along_x.shape().out_stride / 2;
    for (int j = first; j < std::min(first + kernels.lanes, nx); ++j) {
      const double value = power[j - first] * scale;
      plane[i * nx + j] = plane[(i ? ny - i : 0) * nx + (j ? nx - j : 0)] = value;
    }
    power += kernels.lanes;
  }
}

template <class T>
Buffer<T> Grid<T>::gather(const double* plane) const {
  Buffer<T> modes;
  modes.reserve(size());
  for (int offset : offset_) {
    const int i = offset / along_x.shape().out_stride,
              first = offset % along_x.shape().out_stride / 2;
    for (int j = first; j < first + kernels.lanes; ++j)
      modes.push_back(j < nx ? T(plane[i * nx + j]) : 1);
  }
  return modes;
}

template class Grid<float>;
template class Grid<double>;

}  // namespace pdfsym
