// The inner loops, as a table of function pointers with one instance for each instruction set.
#pragma once

#include <cstdint>

#include "pdfsym/fourier.hpp"
#include "pdfsym/frame_kernels.hpp"
#include "pdfsym/scene/kernels.hpp"
#include "pdfsym/sky/kernels.hpp"

namespace pdfsym {

enum class PixelType { kFloat, kDouble, kSwappedFloat, kSwappedDouble };

// A rectangle of pixels in the caller's memory, which need not be aligned.
struct PixelBlock {
  const char* start;
  int ny, nx;
  Index row_bytes;
};

// A pass transforms `columns` complex columns into as many rows. Strides count real numbers.
struct PassShape {
  int length, columns, in_stride, out_stride;
};

// The half plane of Fourier modes, cut into groups of one vector and sorted by their smallest k²,
// so that any disc lies within the leading groups. Arrays of modes are all in this order.
template <class T>
struct Modes {
  int groups;
  const int* offset;  // of each group in the transform, in real numbers
  const T* kx;
  const T* ky;
  const T* k2;
  const T* weight;        // modes of the whole plane that an entry stands for; 0 for padding
  const T* floor_weight;  // the same beyond the floor's radius, and 0 within it
};

// What multiplies the power in the moment sums, with z = kx + i ky in the output axes.
template <class T>
struct Weights {
  int groups;
  T* z2_real;
  T* z2_imag;
  T* k2;
  T* transfer;  // mode weight times exp(-β²k²) / PSF power; 0 outside the window
};

struct WeightSettings {
  double to_axes[2][2];  // k in the output axes from k in pixels
  double beta2;
  double rim_k2;
  double psf_peak;
};

// The noise-corrected power is source - noise_scale * noise - floor * shape.
template <class T>
struct NetPower {
  const T* source;
  const T* noise;
  T noise_scale;
  T floor;
  const T* shape;  // of the noise's spectrum: 1 at k = 0, and everywhere if it is white
  bool is_white = false;
};

// Sums of transfer * net power, times 1, k², k⁴, z² and z⁴.
struct MomentSums {
  double one, k2, k4, z2_real, z2_imag, z4_real, z4_imag;
};

// What multiplies the power in the noise couplings: the noise power less its isotropic part, and
// its slope in k², each per unit of noise at k = 0 and times the squared transfer.
template <class T>
struct NoiseWeights {
  T* anisotropy;
  T* gradient;
};

// Sums over modes, named by their two kernels: M for 1, Z for λ = 1 - β²k², G for κ = -β²z²/2, and
// H for κ*. docs/score.md derives them.
template <class T>
struct PsfSums {  // of the anisotropy times the power
  T MM, MZ, ZZ;
  Complex<T> GM, GZ, GG;
};
template <class T>
struct ShearSums {  // of the gradient times κ* times the power
  Complex<T> MM, MZ, ZZ, HM, HZ, HH;
  T GM, GZ;
};
struct CouplingSums {
  Complex<double> Y;  // transfer times κ (1 + λ) times the net power
  double blank;       // transfer times the noise stamp's power
  PsfSums<double> psf;
  ShearSums<double> shear;
};

template <class T>
struct PixelKernels {
  int lanes;
  // Copy or add pixels to rows, and return the sum of |pixel|. Indexed by PixelType.
  T (*copy_pixels[4])(const PixelBlock& block, T* rows, int stride);
  T (*add_pixels[4])(const PixelBlock& block, T* rows, int stride);
  // The steps of a ColumnTransform, which makes their tables. Indexed by the number of strands.
  void (*join_strands[8])(const PassShape& shape, const T* table, T* rows);
  void (*direct_sum)(const PassShape& shape, const T* table, T* in, T* out);
  // Two real columns were transformed as one complex column: writes a row of k >= 0 for each,
  // doubled. Reads up to a vector before `from`.
  void (*split_columns)(const PassShape& shape, const T* from, T* to, int stride, Ahead& ahead);
  // Writes twice the transform of a real image, as strips of ky under half the side. The rows
  // ky = 0 and Nyquist need only half of their kx, so the second lies in the first's lane, where kx
  // is over half the side. Its modes kx = 0 and Nyquist are in a last vector. Its phases are lost.
  // Returns the sum of |pixel|. Strips are `each` numbers apart, with room for a spare one. The
  // kernel is null where FFTW serves as well.
  T (*transform_image)(const ImageStages<T>& stages, const T* pixels, int stride, int each, T* out,
                       Ahead& ahead);
  // Write |transform|², and return its sum with the floor weights. A group of modes is pairs of a
  // real and an imaginary part, or else a vector of each.
  double (*square_pairs)(const Modes<T>& modes, const T* transform, T* power, Ahead& ahead);
  double (*square_vectors)(const Modes<T>& modes, const T* transform, T* power, Ahead& ahead);
  // The smallest k² at which the power is under the threshold, or `limit` if that is smaller.
  T (*first_below)(const Modes<T>& modes, const T* power, T threshold, T limit);
  // The number of modes whose power is above peak/e, counted with a smooth step.
  double (*core_modes)(const Modes<T>& modes, int groups, const T* power, T peak);
  void (*weigh)(const Modes<T>& modes, const T* psf, const WeightSettings& settings,
                const Weights<T>& weights);
  MomentSums (*moments)(const Weights<T>& weights, const NetPower<T>& power);
  // Fills the noise weights, and returns the variance of Σ transfer * power under unit noise.
  double (*couple)(const Modes<T>& modes, const T* psf, const T* shape,
                   const WeightSettings& settings, const Weights<T>& weights,
                   const NoiseWeights<T>& noise);
  CouplingSums (*couplings)(const Weights<T>& weights, const NoiseWeights<T>& noise,
                            const NetPower<T>& power, T beta2);
};

// Points G - g B are sorted into levels: 0 for an exact zero, else ±(1 + edges at or below |x|).
struct LevelSettings {
  const double* edges;
  int edge_count;
  double first_trial, last_trial;
  double null_g, null_b;  // points with |G| and |B| within these are at level 0
};

// Arrays given to find_levels hold a multiple of this many points.
constexpr int kLevelPadding = 8;

// Pairs are counted for this many trial correlations at once, in up to this many bins a side.
constexpr int kPairTrials = 16, kMostPairBins = 32;

// The pseudo-shears of a pair with normal deviates z and w are sigma z and along z + across w.
struct PairGrid {
  int half;  // bins on each side of zero
  float first_edges[kMostPairBins / 2], second_edges[kMostPairBins / 2];
  float sigma, along[kPairTrials], across[kPairTrials];
};

// A batch of pairs. Those past `size`, up to a whole vector, are read but not counted.
struct PairBatch {
  static constexpr int kCapacity = 256;
  alignas(64) float g1[kCapacity], b1[kCapacity], g2[kCapacity], b2[kCapacity];
  alignas(64) float z[kCapacity], w[kCapacity];
  int size;
};

// A galaxy on the sky: its local axes and its estimators, and a random key of its own.
struct Source {
  enum Value { kWestX, kWestY, kNorthX, kNorthY, kNorthZ, kG1, kG2, kN, kU, kV, kValues };
  float values[kValues];
  std::uint32_t key;
};

// A batch of pairs on the sky: the chord between the ends, and each end's values and key.
struct LineBatch {
  // The padding keeps a pair's values out of one cache set.
  using End = float[Source::kValues][PairBatch::kCapacity + 16];
  alignas(64) float dx[PairBatch::kCapacity], dy[PairBatch::kCapacity], dz[PairBatch::kCapacity];
  alignas(64) End first, second;
  alignas(64) std::uint32_t first_key[PairBatch::kCapacity], second_key[PairBatch::kCapacity];
  int size;
  bool either_way;  // a pair's ends come in an order that depends on the tiles
};

// A PSF of peak * (1 + r²)^-index, or peak * exp(-r²/2) for index 0, where
// r² = xx dx² + 2 xy dx dy + yy dy² is under cut2. It is zero beyond its reach in pixels.
struct Profile {
  float index, peak, xx, xy, yy, cut2, reach_x, reach_y;
};

// An image stored as tiles of one vector each, kTileWidth pixels wide.
constexpr int kTileWidth = 4;
struct Tiles {
  float* pixels;
  int down, across;
};

struct Kernels {
  const char* name;
  PixelKernels<float> floats;
  PixelKernels<double> doubles;
  FrameKernels frames;
  SceneKernels scene;
  TreeKernels trees;
  // Writes the levels at the first and last trials. Returns false if any input is not finite.
  bool (*find_levels)(const LevelSettings& settings, const double* g, const double* b, int n,
                      std::int64_t* first, std::int64_t* last);
  // Adds to above[first's bin of |x|][threshold][trial] the pairs whose second value, times the
  // sign of the first, is past each threshold: -infinity, then the 2 half - 1 edges as they rise.
  // Pairs that hold an exact zero go to an extra bin of the first.
  void (*count_pairs)(const PairGrid& grid, const PairBatch& batch, std::int32_t* above);
  // Lists the points of [begin, end) whose chord² from a point is in [least2, most2), and returns
  // their number. Reads and writes up to 8 entries past the end.
  int (*within_chords)(const double* const (&xyz)[3], int begin, int end, const double* from,
                       double least2, double most2, int* found);
  // Fills G and B of the tangential and the cross component.
  void (*project_lines)(const LineBatch& lines, bool both_ends, PairBatch& t, PairBatch& x);
  // Fills z and w from the two keys of each pair. If its ends may come either way, they are first
  // put in the order of those keys.
  void (*draw_deviates)(const LineBatch& lines, PairBatch& t, PairBatch& x);
  void (*draw_points)(const Profile& profile, const float* x, const float* y, const float* flux,
                      int points, const Tiles& tiles);
  // Writes from + Gaussian noise, from the stream that the key names.
  void (*add_noise)(std::uint64_t key, float sigma, const float* from, float* to, int n);
};

}  // namespace pdfsym
