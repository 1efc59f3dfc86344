// The points of a scene's grid that count, and their parts.
#include "kernels/complex.hpp"

namespace pdfsym::PDFSYM_ISA {
namespace {

int points_over(const float* row, int strip_stride, const float* levels, float threshold, int begin,
                int end, int* found) {
  int count = 0;
  for (int first = begin / kFloats * kFloats; first < end; first += kFloats) {
    const FloatVec f = load(row + first / kFloats * strip_stride);
    const Mask<float> x = lane_indices() + first;
    const Mask<float> over = (f > threshold * load(levels + first)) & (x >= begin) & (x < end);
    count += store_chosen(found + count, x, over);
  }
  return count;
}

template <int N>
void mix(const float (*factors)[kMostMixed], const float* scales, int count, float* const* rows) {
  float* own[N];
  PDFSYM_UNROLLED(k, N) own[k] = rows[k];
  for (int i = 0; i < count; i += kFloats) {
    FloatVec given[N];
    PDFSYM_UNROLLED(k, N) given[k] = load(own[k] + i) * load(scales + i);
    PDFSYM_UNROLLED(part, N) {
      FloatVec total{};
      PDFSYM_UNROLLED(k, N) total += factors[part][k] * given[k];
      store(own[part] + i, total);
    }
  }
}

int enveloped_points(const ScenePoints& points, const float* weights, int* found) {
  int count = 0;
  for (int first = 0; first < points.count; first += kFloats) {
    const auto part = [&](Part which) {
      return load(points.parts + which * points.stride + first);
    };
    const FloatVec h = 1 / part(kF);
    const ComplexVec d = ComplexVec{part(kD1), part(kD2)} * h;
    const ComplexVec s = ComplexVec{part(kS1), part(kS2)} * h - d * d;
    const FloatVec t = (norm(d) - part(kT) * h) / 2;
    const Mask<float> i = lane_indices() + first;
    Mask<float> kept = (load(weights + first) > 0) & (i < points.count);
    kept &= t * t - norm(s) / 4 + kEnvelopeSlack * h * h > 0;
    count += store_chosen(found + count, i, kept);
  }
  return count;
}

void steepest_ways(const float* heights, int across, int count, std::int8_t* ways) {
  for (int i = 0; i < count; i += kFloats) {
    FloatVec highest = load(heights + i);
    Mask<float> way = Mask<float>{} + 4;
    PDFSYM_UNROLLED(k, 9) {
      if (k == 4) continue;
      const FloatVec other = load(heights + i + (k / 3 - 1) * across + k % 3 - 1);
      way = other > highest ? Mask<float>{} + k : way;
      highest = max(other, highest);
    }
    store(ways + i, __builtin_convertvector(way, Vec<std::int8_t, kFloats>));
  }
}

}  // namespace

void add_point_kernels(Kernels& table) {
  table.scene.points_over = points_over;
  table.scene.mix[0] = mix<1>, table.scene.mix[1] = mix<2>, table.scene.mix[2] = mix<3>;
  table.scene.mix[3] = mix<4>, table.scene.mix[4] = mix<5>;
  table.scene.enveloped_points = enveloped_points;
  table.scene.steepest_ways = steepest_ways;
}

}  // namespace pdfsym::PDFSYM_ISA
