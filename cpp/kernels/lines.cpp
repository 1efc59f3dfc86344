// Estimators about the great circle that joins two galaxies, and each pair's normal deviates.
#include "kernels/functions.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

using V = Vec<float>;
constexpr int kWidth = kLanes<float>;

// The chord's shadow on an end's tangent plane points along the great circle.
void project(const LineBatch& lines, const LineBatch::End& end, float* gt, float* bt, float* gx,
             float* bx) {
  for (int i = 0; i < lines.size; i += kWidth) {
    const auto value = [&](int index) { return load(end[index] + i); };
    const V dx = load(lines.dx + i), dy = load(lines.dy + i), dz = load(lines.dz + i);
    const V u = dx * value(Source::kWestX) + dy * value(Source::kWestY);
    const V v =
        dx * value(Source::kNorthX) + dy * value(Source::kNorthY) + dz * value(Source::kNorthZ);
    const V inverse = 1 / (u * u + v * v + 1e-30f);
    const V cos2 = (u * u - v * v) * inverse, sin2 = 2 * u * v * inverse;
    const V g1 = value(Source::kG1), g2 = value(Source::kG2), n = value(Source::kN);
    const V along =
        value(Source::kU) * (cos2 * cos2 - sin2 * sin2) + value(Source::kV) * (2 * cos2 * sin2);
    store(gt + i, -(g1 * cos2 + g2 * sin2));
    store(gx + i, g1 * sin2 - g2 * cos2);
    store(bt + i, n + along);
    store(bx + i, n - along);
  }
}

void project_lines(const LineBatch& lines, bool both_ends, PairBatch& t, PairBatch& x) {
  t.size = x.size = lines.size;
  if (both_ends) project(lines, lines.first, t.g1, t.b1, x.g1, x.b1);
  project(lines, lines.second, t.g2, t.b2, x.g2, x.b2);
}

void draw_deviates(const LineBatch& lines, PairBatch& t, PairBatch& x) {
  const int size = (lines.size + kWidth - 1) / kWidth * kWidth;
  std::uint32_t bits[4][PairBatch::kCapacity];
  for (int i = 0; i < size; i += kWidth) {
    auto first = load(lines.first_key + i), second = load(lines.second_key + i);
    if (lines.either_way) {
      const auto turned = first > second;
      const auto order = [&](float* a, float* b) {
        const V one = load(a + i), other = load(b + i);
        store(a + i, turned ? other : one);
        store(b + i, turned ? one : other);
      };
      order(t.g1, t.g2), order(t.b1, t.b2), order(x.g1, x.g2), order(x.b1, x.b2);
      const auto lower = min(first, second);
      second = max(first, second), first = lower;
    }
    for (std::uint32_t word = 0; word < 4; ++word) {
      store(bits[word] + i, scramble(scramble(first + word * 0x9e3779b9u) ^ second));
    }
  }
  to_normals(bits[0], bits[1], size, t.z, t.w);
  to_normals(bits[2], bits[3], size, x.z, x.w);
}

int within_chords(const double* const (&xyz)[3], int begin, int end, const double* from,
                  double least2, double most2, int* found) {
  using D = Vec<double>;
  int count = 0;
  for (int j = begin; j < end; j += kLanes<double>) {
    const D dx = load(xyz[0] + j) - from[0], dy = load(xyz[1] + j) - from[1];
    const D dz = load(xyz[2] + j) - from[2], chord2 = dx * dx + dy * dy + dz * dz;
    std::int64_t inside[kLanes<double>];
    store(inside, (chord2 >= least2) & (chord2 < most2));
#pragma GCC unroll 8
    for (int lane = 0; lane < kLanes<double>; ++lane) {
      found[count] = j + lane;
      count -= int(inside[lane]);
    }
  }
  while (count && found[count - 1] >= end) --count;
  return count;
}

}  // namespace

void add_line_kernels(Kernels& table) {
  table.within_chords = within_chords;
  table.project_lines = project_lines;
  table.draw_deviates = draw_deviates;
}

}  // namespace pdfsym::PDFSYM_ISA
