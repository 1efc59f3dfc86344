#include "pdfsym/rice.hpp"

#include <algorithm>
#include <cmath>
#include <cstring>
#include <vector>

#include "pdfsym/interrupt.hpp"

namespace pdfsym {
namespace {

constexpr int kDithers = 10000;
constexpr std::int32_t kExactZero = -2147483646;

// Reads bits, the highest first. Past the end it gives ones, so that no code is endless.
class BitReader {
 public:
  BitReader(const std::uint8_t* bytes, Index size) : bytes_(bytes), size_(size) {}

  Index bytes_used() const { return (place_ + 7) / 8; }

  void refill() {
    std::uint64_t word = ~0ull;
    if (const Index at = place_ / 8; at + 8 <= size_) {
      std::memcpy(&word, bytes_ + at, 8);
    } else if (at < size_) {
      std::uint8_t last[8];
      for (int i = 0; i < 8; ++i) last[i] = at + i < size_ ? bytes_[at + i] : 0xff;
      std::memcpy(&word, last, 8);
    }
    if (__BYTE_ORDER__ == __ORDER_LITTLE_ENDIAN__) word = __builtin_bswap64(word);
    window_ = word << place_ % 8, known_until_ = place_ + kKnown;
  }

  // Up to 32 bits.
  std::uint32_t plain(int bits) {
    refill();
    place_ += bits;
    return std::uint32_t(window_ >> 1 >> (63 - bits));
  }

  // A number whose upper part is a count of zeros that end in a one, and whose lower part follows.
  std::uint32_t coded(int bits) {
    const int zeros = __builtin_clzll(window_ | 1), length = zeros + 1 + bits;
    if (place_ + length > known_until_) return long_coded(bits);
    const auto both = std::uint32_t(window_ >> (64 - length));
    window_ <<= length, place_ += length;
    return both + (std::uint32_t(zeros - 1) << bits);
  }

 private:
  static constexpr int kKnown = 57;  // bits that a refill is sure to give

  std::uint32_t long_coded(int bits) {
    std::uint32_t upper = 0;
    for (int zeros = kKnown; zeros == kKnown; upper += zeros, place_ += zeros) {
      refill();
      zeros = std::min(__builtin_clzll(window_ | 1), kKnown);
    }
    ++place_;
    const std::uint32_t value = upper << bits | plain(bits);
    refill();
    return value;
  }

  const std::uint8_t* const bytes_;
  const Index size_;
  Index place_ = 0, known_until_ = 0;
  std::uint64_t window_ = 0;
};

// Each pixel is the one before plus a difference, whose sign is in its lowest bit.
bool decode_tile(const std::uint8_t* bytes, Index size, int block, Index count, std::int32_t* out) {
  constexpr int kUncoded = 25, kBetweenRefills = 4;
  BitReader reader(bytes, size);
  std::uint32_t last = reader.plain(32);
  const auto put = [&](std::uint32_t change) { *out++ = last += change >> 1 ^ -(change & 1); };
  for (Index left = count; left > 0; left -= block) {
    const int bits = int(reader.plain(5)) - 1, length = int(std::min<Index>(block, left));
    if (bits > kUncoded) return false;
    if (bits < 0 || bits == kUncoded) {
      for (int i = 0; i < length; ++i) put(bits < 0 ? 0 : reader.plain(32));
      continue;
    }
    for (int i = 0; i < length; ++i) {
      if (i % kBetweenRefills == 0) reader.refill();
      put(reader.coded(bits));
    }
  }
  return reader.bytes_used() == size;
}

// Park and Miller's sequence.
std::vector<float> make_dithers() {
  std::vector<float> found(kDithers);
  std::int64_t state = 1;
  for (float& value : found) value = float(double(state = state * 16807 % 2147483647) / 2147483647);
  return found;
}

void dequantise(const RiceImage& image, const std::vector<float>& dithers, Index tile,
                const std::int32_t* values, Index count, float* out) {
  const double scale = image.scales[tile], zero = image.zeros[tile];
  if (image.dither == Dither::kNone) {
    for (Index i = 0; i < count; ++i) out[i] = float(values[i] * scale + zero);
  } else {
    for (Index done = 0, turn = tile + image.seed - 1; done < count; ++turn) {
      const int first = int(dithers[turn % kDithers] * 500);
      const Index length = std::min<Index>(kDithers - first, count - done);
      for (Index i = 0; i < length; ++i) {
        out[done + i] = float((double(values[done + i]) - dithers[first + i] + 0.5) * scale + zero);
      }
      done += length;
    }
  }
  const auto replace = [&](std::int32_t special, float value) {
    for (Index i = 0; i < count; ++i) out[i] = values[i] == special ? value : out[i];
  };
  if (image.dither == Dither::kAllButZeros) replace(kExactZero, 0);
  if (image.blank) replace(*image.blank, NAN);
}

}  // namespace

bool unpack_rice(const RiceImage& image, float* out) {
  const std::vector<float> dithers = make_dithers();
  std::vector<std::int32_t> values(std::min(image.tile_pixels, image.pixels));
  for (Index tile = 0, done = 0; done < image.pixels; ++tile, done += image.tile_pixels) {
    Polling::check();
    const auto [size, start] = image.places[tile];
    const Index count = std::min(image.tile_pixels, image.pixels - done);
    if (size <= 0 || start < 0 || start > image.heap_size - size ||
        !decode_tile(image.heap + start, size, image.block, count, values.data())) {
      return false;
    }
    dequantise(image, dithers, tile, values.data(), count, out + done);
  }
  return true;
}

}  // namespace pdfsym
