#include "pdfsym/image_transform.hpp"

#include <algorithm>
#include <atomic>

#include "pdfsym/column_transform.hpp"
#include "pdfsym/fourier_plan.hpp"

namespace pdfsym {
namespace {

std::atomic<bool> only_fftw{false};

// Row ky of the output holds every kx, as two numbers each.
template <class T>
class FftwTransform : public ImageTransform<T> {
  using Base = ImageTransform<T>;

 public:
  FftwTransform(const PixelKernels<T>& kernels, int ny, int nx)
      : kernels_(kernels), along_y_(kernels, ny, (nx + 1) / 2), along_x_(kernels, nx, ny / 2 + 1) {}

  typename Base::Sizes sizes() const override {
    return {along_y_.shape().in_stride, std::max(along_y_.in_size(), along_x_.in_size()),
            kMargin + along_y_.out_size(), along_x_.out_size()};
  }

  std::vector<typename Base::Group> groups() const override {
    std::vector<typename Base::Group> found;
    const int nx = along_x_.shape().length;
    for (int ky = 0; ky < along_x_.shape().columns; ++ky) {
      for (int first = 0; first < nx; first += kernels_.lanes) {
        found.push_back({place(ky, first).real, {}});
        for (int kx = first; kx < first + kernels_.lanes; ++kx) {
          found.back().modes.push_back({kx < nx ? ky : -1, kx});
        }
      }
    }
    return found;
  }

  Complex<int> place(int ky, int kx) const override {
    const int real = ky * along_x_.shape().out_stride + 2 * kx;
    return {real, real + 1};
  }

  bool reads_in_place() const override { return false; }

  T run(T* pixels, int, T* scratch, T* out, Ahead& ahead) const override {
    along_y_(pixels, scratch + kMargin);
    kernels_.split_columns(along_y_.shape(), scratch + kMargin, pixels, along_x_.shape().in_stride,
                           ahead);
    along_x_(pixels, out);
    return 0;
  }

  double square(const Modes<T>& modes, const T* out, T* power, Ahead& ahead) const override {
    return kernels_.square_pairs(modes, out, power, ahead);
  }

 private:
  // What split_columns may read before its input.
  static constexpr int kMargin = kCacheLine / sizeof(T);

  const PixelKernels<T>& kernels_;
  const ColumnTransform<T> along_y_, along_x_;
};

// PixelKernels::transform_image says how the output is laid out.
template <class T>
class VectorTransform : public ImageTransform<T> {
  using Base = ImageTransform<T>;

 public:
  VectorTransform(const PixelKernels<T>& kernels, int ny, int nx)
      : kernels_(kernels),
        paired_(ny % (2 * kernels.lanes) == kernels.lanes && ny > kernels.lanes && nx % 8 == 0),
        plan_(ny, nx, paired_),
        stages_(plan_.stages()),
        ny_(ny),
        nx_(nx),
        lanes_(kernels.lanes),
        rows_(round_up(ny / 2, lanes_)),
        stride_(odd_lines<T>(nx)),
        each_(2 * lanes_ * std::max(round_up(nx, lanes_), rows_)) {}

  typename Base::Sizes sizes() const override {
    return {stride_, ny_ * stride_, 0, (rows_ / lanes_ + 1) * each_};
  }

  std::vector<typename Base::Group> groups() const override {
    std::vector<typename Base::Group> found;
    for (int first = 0; first < rows_; first += lanes_) {
      const int width = is_paired(first) ? lanes_ / 2 : lanes_;
      for (int row = 0; row < nx_ * width / lanes_; ++row) {
        found.push_back({place(first, row).real, {}});
        for (int lane = 0; lane < lanes_; ++lane) {
          const int ky = first + lane % width, kx = row + lane / width * nx_ / 2;
          const bool nyquist = ky == 0 && 2 * kx > nx_;
          found.back().modes.push_back({nyquist ? ny_ / 2 : 2 * ky < ny_ ? ky : -1, kx});
        }
      }
    }
    found.push_back({rows_ / lanes_ * each_, std::vector<ModeNumbers>(lanes_, {-1, 0})});
    found.back().modes[0] = {ny_ / 2, 0}, found.back().modes[1] = {ny_ / 2, nx_ / 2};
    return found;
  }

  Complex<int> place(int ky, int kx) const override {
    const int real = ky / lanes_ * each_ + kx * 2 * lanes_ + ky % lanes_;
    return {real, real + lanes_};
  }

  bool reads_in_place() const override { return nx_ % lanes_ == 0; }

  T run(T* pixels, int stride, T*, T* out, Ahead& ahead) const override {
    return kernels_.transform_image(stages_, pixels, stride, each_, out, ahead);
  }

  double square(const Modes<T>& modes, const T* out, T* power, Ahead& ahead) const override {
    return kernels_.square_vectors(modes, out, power, ahead);
  }

 private:
  bool is_paired(int ky) const { return paired_ && ky >= rows_ - lanes_; }

  const PixelKernels<T>& kernels_;
  const bool paired_;
  const ImagePlan<T> plan_;
  const ImageStages<T> stages_;
  const int ny_, nx_, lanes_, rows_, stride_, each_;
};

}  // namespace

template <class T>
std::unique_ptr<const ImageTransform<T>> ImageTransform<T>::make(const PixelKernels<T>& kernels,
                                                                 int ny, int nx, bool by_fftw) {
  if (!by_fftw && kernels.transform_image && ImagePlan<T>::suits(ny, nx)) {
    return std::make_unique<VectorTransform<T>>(kernels, ny, nx);
  }
  return std::make_unique<FftwTransform<T>>(kernels, ny, nx);
}

template class ImageTransform<float>;
template class ImageTransform<double>;

void use_only_fftw(bool only) { only_fftw = only; }
bool uses_only_fftw() { return only_fftw; }

}  // namespace pdfsym
