"""Images of a PSF: their moments, their pedestal, and their sampling."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pdfsym._base.checks import Array, Floats, filled, number, real_array


class Moments(NamedTuple):
    """Of each image, under a round Gaussian window."""

    y: Floats
    x: Floats
    sigma: Floats
    """Of the window, in pixels."""
    g: Array
    """The complex shear that would give a round image the same moments."""
    flux: Floats


def moments(images: Array, sigma: float | None = None, *, central: bool = False) -> Moments:
    """Centre a window on each image, and fit its width unless `sigma` is given.

    It starts at the brightest pixel, or with `central` in the middle.
    """
    n, ny, nx = images.shape
    y, x = np.divmod(images.reshape(n, -1).argmax(axis=1), nx)
    if central:
        y, x = np.full(n, (ny - 1) / 2), np.full(n, (nx - 1) / 2)
    variance, powers = np.full(n, (sigma or 2.5) ** 2), np.arange(5)[:, None]
    images = images.astype(float, copy=False)
    for _ in range(30):
        dy, dx = np.arange(ny) - y[:, None, None], np.arange(nx) - x[:, None, None]
        down, across = (
            np.cumprod(np.where(powers, d, np.exp(-d * d / (2 * variance[:, None, None]))), axis=1)
            for d in (dy, dx)
        )
        sums = down @ images @ across.swapaxes(1, 2)
        flux = sums[:, 0, 0]
        m = sums / np.where(flux > 0, flux, np.inf)[:, None, None]
        steps = 2 * m[:, 1, 0], 2 * m[:, 0, 1]
        trace = m[:, 2, 0] + m[:, 0, 2]
        wanted = (
            variance if sigma else trace.clip(variance / 2, 2 * variance).clip(0.25, ny * nx / 16)
        )
        settled = np.abs([*steps, wanted / variance - 1]).max(initial=0) < 1e-3
        y, x, variance = y + steps[0].clip(-2, 2), x + steps[1].clip(-2, 2), wanted
        if settled:
            break
    # A shear g adds g (2⟨r²⟩ − ⟨r⁴⟩/2σ²) to ⟨z²⟩.
    response = 2 * trace - (m[:, 4, 0] + 2 * m[:, 2, 2] + m[:, 0, 4]) / (2 * variance)
    e = (m[:, 0, 2] - m[:, 2, 0] + 2j * m[:, 1, 1]) / np.where(response > 0, response, np.inf)
    return Moments(y, x, np.sqrt(variance), e, flux)


def pedestal(psf: Array) -> tuple[float, float]:
    """Return the level that a PSF image sits on, and that level's share of the image's sum.

    True wings fall from the middles of its sides to its corners, at least as fast as r⁻³.
    """
    ny, nx = psf.shape
    if min(ny, nx) < 9:
        return 0.0, 0.0
    y, x = np.abs(np.linspace(-1, 1, ny))[:, None], np.abs(np.linspace(-1, 1, nx))
    rim, radius = np.maximum(y, x) > 0.9, np.hypot(y, x)
    if rim.flat[psf.argmax()]:  # it is wrapped around the corners
        return 0.0, 0.0
    sides, corners = (
        psf[rim & (radius < 1.08)].astype(float),
        psf[rim & (radius > 1.25)].astype(float),
    )
    level = float(np.median(corners))
    if level > 0:
        level = max(level - max(np.median(sides) - level, 0) / 1.4, 0)
    if abs(level) < 8 * np.median(np.abs(corners - np.median(corners))) / np.sqrt(corners.size):
        return 0.0, 0.0
    return level, level * psf.size / (abs(psf.sum(dtype=float)) or np.inf)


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
    if (images := real_array("psf", psf)).ndim not in (2, 3):
        raise ValueError(f"psf must be one image or several, not shape {images.shape}")
    return resampled(images, oversampling)


def _offsets(size: int) -> Floats:
    return np.arange(size, dtype=float) - (size - 1) / 2
