#include "pdfsym/defects/window.hpp"

#include <cmath>
#include <cstring>

namespace pdfsym {
namespace {

// The amplitude is this many times the pixels' rms, as a smaller one would flatten a source's peak.
constexpr double kHeadroom = 3;
// A pixel is predicted if its window has lost no more than two columns' worth.
constexpr int kMostLost = 2 * kWindowSide;

}  // namespace

Window::Window(const WindowModel& model, const std::uint8_t* unknown, int y, int x,
               bool hide_middle)
    : level(model.level->at(y, x)), noise(model.noise->at(y, x)) {
  const Frame& frame = model.frame;
  const double scale = 1 / noise;
  double squares = 0;
  const bool is_plain = read_if_all_known(frame, unknown, y, x);
  if (is_plain) {
    if (hide_middle) values[kWindowMiddle] = 0;
    squares = dot(values.data(), values.data());
  }
  for (int i = y - kWindowReach, k = 0; !is_plain && i <= y + kWindowReach; ++i) {
    for (int j = x - kWindowReach; j <= x + kWindowReach; ++j, ++k) {
      const bool outside = i < 0 || j < 0 || i >= frame.ny || j >= frame.nx;
      outside_count += outside;
      values[k] = 0;
      if (k == kWindowMiddle && hide_middle) continue;
      if (outside || unknown[frame.at(i, j)]) {
        lost[lost_count++] = k;
      } else {
        values[k] = (frame.pixels[frame.at(i, j)] - level) * scale;
        squares += values[k] * values[k];
      }
    }
  }
  if (hide_middle) lost[lost_count++] = kWindowMiddle;
  const double amplitude = kHeadroom * std::sqrt(squares / std::max(kWindowSize - lost_count, 1));
  const std::vector<double>& rungs = model.amplitudes;
  while (rung + 1 < int(rungs.size()) && amplitude * amplitude > rungs[rung] * rungs[rung + 1]) {
    ++rung;
  }
  // Past the last rung the noise no longer matters, and the window is scaled down to it.
  if (const double excess = amplitude / rungs.back(); excess > 1) {
    noise *= excess;
    for (double& value : values) value /= excess;
  }
}

// Most windows lie on the frame, and have no unknown pixel.
bool Window::read_if_all_known(const Frame& frame, const std::uint8_t* unknown, int y, int x) {
  if (std::min({y, x, frame.ny - 1 - y, frame.nx - 1 - x}) < kWindowReach) return false;
  const double scale = 1 / noise;
  std::uint32_t marks = 0;
  for (int i = 0; i < kWindowSide; ++i) {
    const Index first = frame.at(y - kWindowReach + i, x - kWindowReach);
    for (Index start : {first, first + kWindowSide - 4}) {
      std::uint32_t four;
      std::memcpy(&four, unknown + start, sizeof four);
      marks |= four;
    }
    for (int j = 0; j < kWindowSide; ++j) {
      values[i * kWindowSide + j] = (frame.pixels[first + j] - level) * scale;
    }
  }
  return !marks;
}

// With Q the precision, the unknown pixels u solve Q_uu u = -Q_uk k. This takes Cholesky's factor.
double Window::complete(const WindowModel& model) {
  const double* Q = model.precision(rung);
  double factor[kWindowSize][kWindowSize], found[kWindowSize];
  for (int a = 0; a < lost_count; ++a) {
    const double* row = Q + lost[a] * kWindowSize;
    found[a] = -dot(row, values.data());
    for (int b = 0; b <= a; ++b) {
      double rest = row[lost[b]];
      for (int c = 0; c < b; ++c) rest -= factor[a][c] * factor[b][c];
      factor[a][b] = a == b ? std::sqrt(rest) : rest / factor[b][b];
      if (b < a) found[a] -= factor[a][b] * found[b];
    }
    found[a] /= factor[a][a];
  }
  for (int a = lost_count - 1; a >= 0; --a) {
    for (int b = a + 1; b < lost_count; ++b) found[a] -= factor[b][a] * found[b];
    values[lost[a]] = found[a] /= factor[a][a];
  }
  return lost_count ? 1 / factor[lost_count - 1][lost_count - 1] : 0;
}

// Gauss and Jordan's method, which needs no pivots for such a matrix and keeps it symmetric but
// for signs. So only the lower half is worked on.
void invert_covariance(const double* covariance, double* precision) {
  constexpr int n = kWindowSize;
  double own[n][n], column[n];
  std::copy_n(covariance, n * n, &own[0][0]);
  for (int k = 0; k < n; ++k) {
    for (int i = 0; i < n; ++i) column[i] = own[std::max(i, k)][std::min(i, k)];
    const double inverse = 1 / column[k];
    for (int i = 0; i < n; ++i) {
      const double factor = column[i] * inverse;
      for (int j = 0; j <= i; ++j) own[i][j] -= factor * column[j];
    }
    for (int i = 0; i < n; ++i) own[std::max(i, k)][std::min(i, k)] = column[i] * inverse;
    own[k][k] = -inverse;
  }
  for (int i = 0; i < n; ++i) {
    for (int j = 0; j <= i; ++j) precision[i * n + j] = precision[j * n + i] = -own[i][j];
  }
}

void predict_pixels(const WindowModel& model, const Index* pixels, Index count, float* out) {
  const Frame& frame = model.frame;
  for (Index i = 0; i < count; ++i) {
    bool beside_data = false;
    for_pixels_near(frame, pixels[i], 1,
                    [&](int y, int x) { beside_data |= !frame.bad[frame.at(y, x)]; });
    Window window(model, frame.bad, int(pixels[i] / frame.nx), int(pixels[i] % frame.nx), true);
    out[i] = NAN;
    if (!beside_data || window.lost_count - window.outside_count > kMostLost) continue;
    window.complete(model);
    out[i] = float(window.level + window.noise * window.values[kWindowMiddle]);
  }
}

std::vector<Index> small_patches(const Frame& frame, int most) {
  const Index size = Index(frame.ny) * frame.nx;
  enum : std::uint8_t { kGood, kUnseen, kSeen, kLarge };
  std::vector<std::uint8_t> state(frame.bad, frame.bad + size);
  for (std::uint8_t& own : state) own = own ? kUnseen : kGood;
  std::vector<Index> found;
  for (Index first = 0; first < size; ++first) {
    const void* unseen = std::memchr(&state[first], kUnseen, size - first);
    if (!unseen) break;
    first = static_cast<const std::uint8_t*>(unseen) - state.data();
    const std::size_t begin = found.size();
    found.push_back(first), state[first] = kSeen;
    bool large = false;
    for (std::size_t next = begin; next < found.size() && !large; ++next) {
      for_pixels_near(frame, found[next], 1, [&](int y, int x) {
        std::uint8_t& own = state[frame.at(y, x)];
        large |= own == kLarge;
        if (own == kUnseen) own = kSeen, found.push_back(frame.at(y, x));
      });
      large |= found.size() - begin > std::size_t(most);
    }
    for (; large && found.size() > begin; found.pop_back()) state[found.back()] = kLarge;
  }
  return found;
}

}  // namespace pdfsym
