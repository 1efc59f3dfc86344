"""Images of a PSF: their moments, centres, pedestal and sampling."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, filled, number, real_array
from pdfsym._base.sampling import median

# In pixels. An image with more on each side might be a whole frame.
_LARGEST_STAMP = 128


class Moments(NamedTuple):
    """Of each image, under a round Gaussian window."""

    y: Floats
    x: Floats
    sigma: Floats
    """Of the window, in pixels."""
    g: Array
    """The complex shear that would give a round image the same moments."""
    flux: Floats

    @property
    def T(self) -> Floats:
        """The size 2σ², in pixels²."""
        return 2 * self.sigma**2


def moments(images: Array, sigma: float | None = None, *, central: bool = False) -> Moments:
    """Centre a window on each image, and fit its width unless `sigma` is given.

    It starts at the brightest pixel, or with `central` in the middle.
    """
    n, ny, nx = images.shape
    y, x = np.divmod(images.reshape(n, -1).argmax(axis=1), nx)
    if central:
        y, x = np.full(n, (ny - 1) / 2), np.full(n, (nx - 1) / 2)
    measured = _core.psf_moments(images, y, x, (sigma or 2.5) ** 2, not sigma)
    return Moments(
        measured["y"], measured["x"], np.sqrt(measured["variance"]), measured["g"], measured["flux"]
    )


def unit_images(images: Array) -> Floats:
    """Return one or more PSF images as a cube, each of unit sum."""
    cube = filled(images).reshape(-1, *images.shape[-2:])
    total = cube.sum(axis=(1, 2), keepdims=True)
    if not (
        np.isfinite(total) & (total > 1e-3 * np.abs(cube).sum(axis=(1, 2), keepdims=True))
    ).all():
        raise ValueError("psf sums to zero or less, or holds NaN, infinite or masked pixels")
    return cube / total


def unwrapped(images: Array) -> Array:
    """Roll an image in FFT order, or each such in a cube, so that its peak is in the middle."""
    cube = images.reshape(-1, *images.shape[-2:])
    sides = np.array(cube.shape[1:])
    peaks = np.transpose(np.divmod(np.abs(cube).reshape(len(cube), -1).argmax(axis=1), sides[1]))
    shifts = np.where((sides > 4) & ((peaks <= 1) | (peaks == sides - 1)), sides // 2 - peaks, 0)
    if not shifts.any():
        return images
    rolled = [np.roll(image, shift, (0, 1)) for image, shift in zip(cube, shifts, strict=True)]
    return np.ma.stack(rolled).reshape(images.shape)


def shifted(images: Array, dy: Floats, dx: Floats) -> Floats:
    """Move each image of a cube by any part of a pixel. What leaves one side enters the other."""
    from scipy.fft import fftfreq, irfft2, rfft2, rfftfreq

    ny, nx = images.shape[1:]
    down = np.exp(-2j * np.pi * np.outer(dy, fftfreq(ny)))[:, :, None]
    across = np.exp(-2j * np.pi * np.outer(dx, rfftfreq(nx)))[:, None]
    return irfft2(rfft2(images) * down * across, (ny, nx))


def check_one_source(psf: Array) -> None:
    """Refuse a frame that is given in place of a PSF."""
    if min(psf.shape) <= _LARGEST_STAMP:
        return
    light = np.nan_to_num(filled(psf))
    light = light - np.median(light[::4, ::4])
    measured = moments(light[None])
    y, x = np.ogrid[: len(light), : light.shape[1]]
    far = np.hypot(y - measured.y[0], x - measured.x[0]) > max(
        10 * measured.sigma[0], _LARGEST_STAMP / 4
    )
    off_centre = np.abs(np.divide([measured.y[0], measured.x[0]], psf.shape) - 0.5).max() > 0.3
    if off_centre or light[far].max(initial=-np.inf) > 0.1 * light.max():
        raise ValueError(
            f"this image of {psf.shape[1]}×{psf.shape[0]} pixels is not a PSF, which is one source "
            "near the middle: it looks like a frame. A model that is stored in an exposure's "
            "tables cannot be read, so draw it to an image, or take the PSF from the frame's stars"
        )


def pedestal(psf: Array) -> tuple[float, float]:
    """Return the level that a PSF image sits on, and that level's share of the image's sum.

    True wings fall from the middles of its sides to its corners, at least as fast as r⁻³.
    """
    if min(psf.shape) < 9:
        return 0.0, 0.0
    rim, *parts = _rim(*psf.shape)
    if rim.flat[psf.argmax()]:  # it is wrapped around the corners
        return 0.0, 0.0
    sides, corners = (psf.take(part).astype(float) for part in parts)
    level = middle = median(corners)
    if level > 0:
        level = max(level - max(median(sides) - level, 0) / 1.4, 0)
    if not level or abs(level) < 8 * median(np.abs(corners - middle)) / np.sqrt(corners.size):
        return 0.0, 0.0
    return level, level * psf.size / (abs(psf.sum(dtype=float)) or np.inf)


@lru_cache(maxsize=8)
def _rim(ny: int, nx: int) -> tuple[Array, Array, Array]:
    """Return where an image's rim is, and the flat indices of its sides' middles and corners."""
    y, x = np.abs(np.linspace(-1, 1, ny))[:, None], np.abs(np.linspace(-1, 1, nx))
    rim, radius = np.maximum(y, x) > 0.9, np.hypot(y, x)
    return rim, np.flatnonzero(rim & (radius < 1.08)), np.flatnonzero(rim & (radius > 1.25))


def check_pedestal(psf: Array) -> None:
    """Refuse a PSF image that is mostly its own sky."""
    level, share = pedestal(np.ma.getdata(psf))
    if abs(share) > 0.5:
        raise ValueError(
            f"the PSF sits on a pedestal, at a level of {level:g}: subtract it, as --psf-sky "
            "(psf_sky=) does"
        )


def resampled(images: Array, oversampling: float, side: int | None = None) -> Array:
    """Sample images at whole pixels about their middle, given their samples to a pixel.

    Sinc interpolation is exact for a well-sampled PSF. Shorter kernels blur it, and bias the shear.
    """
    down, across = (
        np.sinc(
            _offsets(side or int((size - 1) / oversampling / 2) * 2 + 1)[:, None] * oversampling
            - _offsets(size)
        )
        for size in images.shape[-2:]
    )
    return down @ filled(images) @ across.T * oversampling**2


def at_pixel_scale(psf: Any, oversampling: float) -> Any:
    """Return a user's PSF image, cube or list at the scale of the data's pixels."""
    if number("psf_oversampling", oversampling, 0.25, 64) == 1:
        return psf
    if isinstance(psf, Sequence) and len(psf) > 0 and np.ndim(psf[0]) == 2:
        return [at_pixel_scale(image, oversampling) for image in psf]
    images = real_array("psf", psf)
    if images.ndim not in (2, 3):
        raise ValueError(f"psf must be one image or several, not shape {images.shape}")
    return resampled(unwrapped(images), oversampling)


def with_pixel_response(psf: Any, oversampling: float) -> Floats:
    """Convolve finely sampled images of an optical PSF with a square pixel."""
    from scipy.ndimage import convolve1d

    edges = np.arange(-np.ceil(oversampling / 2), np.ceil(oversampling / 2) + 2) - 0.5
    pixel = np.diff(edges.clip(-oversampling / 2, oversampling / 2)) / oversampling
    return convolve1d(convolve1d(np.array(psf, float), pixel, -1), pixel, -2)


def _offsets(size: int) -> Floats:
    return np.arange(size, dtype=float) - (size - 1) / 2
