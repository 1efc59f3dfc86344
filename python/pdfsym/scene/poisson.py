"""The sources' own Poisson noise: how much there is, and its terms in e and R.

A pixel on a source misses what its neighbours predict by the noise of the sky, by its own Poisson
noise, and by any light that is too sharp to be predicted. The second grows as the light, and the
third as its square. They are fitted together, or drizzled and undersampled frames would show a gain
that they do not have.

Photons are lensed with the sky, but their scatter by the PSF is not. So R errs by the change that a
shear of the PSF makes in their noise, and e by that change times the PSF's shape.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, warn
from pdfsym._base.sampling import median
from pdfsym.frames.defects.cleaning import CleanFrame
from pdfsym.frames.maps import where
from pdfsym.stamps.noise import frequencies

POISSON_BIAS = 0.25
"""Left alone, a source variance of σ times its light gives about this m."""
# A gain that the pixels cannot confirm is warned of if it changes m by more.
_MOST_UNCHECKED = 0.01
# A given gain stands if the pixels agree with it to so many errors, or to this share.
_SIGNIFICANT, _CLOSE = 2.75, 0.25
# In σ: the light of the bins that are sampled, and the most that their pixels may have.
_LEAST_LIGHT, _MOST_LIGHT = 4.0, 500.0
# Pixels of each kind that are sampled, in a frame of up to a million; and the least on sources.
_SAMPLES, _LEAST_SAMPLES = 2500, 200
# The pixels of a bin that are sampled, as (y, x). They are far enough apart to be independent.
_IN_BIN = np.array([[0, 1, 2, 3], [2, 0, 3, 1]])
_OUTLIER, _ROUNDS = 16, 5
_REACH = _core.WINDOW_REACH
_SMOOTHING = 1.2  # pixels
# The parts of a point, as p, q, and whether it is the imaginary part of f_pq.
_PARTS = [(0, 0, 0), (1, 1, 0)]
_PARTS += [(*pq, i) for pq in ((1, 0), (2, 0), (2, 1), (3, 0), (3, 1), (4, 0)) for i in (0, 1)]
_PARTS += [(2, 2, 0)]
_VARIABLES = 6
# In β: the grid on which kernels are multiplied, and the |u| that the filter and the fit reach.
_SIDE, _SPACING, _RIM, _FITTED = 40, 0.4, 5.5, 4.5


class Seen(NamedTuple):
    """The variance that a source's light adds, over that light, in units of σ."""

    value: float
    error: float


def source_variance(frame: CleanFrame, beta: float, gain: float | None) -> float:
    """Return the variance for each unit of light that is to be corrected, in units of σ.

    It comes from the weight map; or else from the gain, if the pixels bear that out; or from them.
    An infinite gain says that there is none.
    """
    if gain == np.inf:
        return 0.0
    sigma = frame.sigma * frame.planes.unit
    # Resampling lowers the variance of a pixel, but not that of the scales that a scene uses.
    k = np.abs(frequencies((32, 32)))
    white = float(np.average(frame.noise.normalized().on_grid(k.shape), weights=_ring(beta * k)))
    if frame.planes.source_share:
        return frame.planes.source_share * sigma * white
    value, error = (white * x for x in _seen(frame))
    shown = value if value > _SIGNIFICANT * error else 0.0
    if gain is None:
        return shown
    given = 1 / (gain * sigma)
    if abs(given - value) > max(_SIGNIFICANT * error, _CLOSE * value):
        return shown
    if not shown and given > 1:  # the noise would be under one electron
        return 0.0
    if not shown and POISSON_BIAS * given > _MOST_UNCHECKED:
        warn(
            f"correcting for a gain of {gain:g} lowers the shear by about "
            f"{POISSON_BIAS * given:.0%}, and this frame cannot show whether it is right. Check "
            "that the gain is in electrons for each unit of the image"
        )
    return given


def _ring(u: Floats) -> Floats:
    """Weigh the modes that a scene uses, but that faint galaxies hardly reach."""
    return u**8 * np.exp(-(u**2) * 2 / 3) + 1e-30


def _seen(frame: CleanFrame) -> Seen:
    """Fit the misses of pixels on sources and on empty sky."""
    windows, kernels = _windows(frame), _kernels()
    light, *slopes = kernels.reshape(len(kernels), -1).astype(np.float32) @ windows.T
    if frame.neighbours is None or np.count_nonzero(light > _LEAST_LIGHT / 2) < _LEAST_SAMPLES:
        return Seen(0, np.inf)
    squares = np.square(windows @ frame.neighbours.miss.astype(np.float32), dtype=float)
    from_noise = sum(frame.noise.scatter_of(kernel) ** 2 for kernel in kernels[1:])
    # The light that cannot be predicted goes as the slopes at a pixel, or as the contrast in its
    # window. The first takes away a little too much, and the second too little.
    sharpness = np.square(slopes).sum(axis=0) - from_noise, windows.var(axis=1) - 1
    low, high = (_fit(squares, light, values) for values in sharpness)
    return Seen((low.value + high.value) / 2, np.hypot(low.error, (high.value - low.value) / 4))


def _windows(frame: CleanFrame) -> Array:
    """Return the pixels about some samples, less the sky and over its noise, as (sample, pixel)."""
    sky, planes = frame.sky, frame.planes
    samples = int(_SAMPLES * np.clip(planes.pixels.size / 1e6, 1, 4))
    y, x = np.hstack(
        [
            _in_bins(sky.light > _LEAST_LIGHT * frame.sigma, sky.edges, samples),
            _in_bins(sky.empty[::4, ::4], [edges[::4] for edges in sky.edges], samples),
        ]
    )
    ny, nx = planes.shape
    inside = (np.minimum(y, x) >= _REACH) & (y < ny - _REACH) & (x < nx - _REACH)
    y, x, side = y[inside], x[inside], 2 * _REACH + 1
    pixels, bad = (
        sliding_window_view(plane, (side, side))[y - _REACH, x - _REACH].reshape(len(y), side**2)
        for plane in (planes.pixels, planes.bad)
    )
    pixels -= sky.level.at(y, x).astype(np.float32)[:, None]
    pixels /= frame.scatter.at(y, x).astype(np.float32)[:, None]
    bad |= ~(np.abs(pixels) < _MOST_LIGHT)
    return pixels[~bad.any(axis=1)]


def _in_bins(chosen: Array, edges: Sequence[Array], samples: int) -> Array:
    """Return (y or x, sample) for up to so many pixels of some bins."""
    rows, columns = where(chosen)
    step = len(rows) * _IN_BIN.shape[1] // samples + 1
    corners = np.array([edges[0][rows[::step]], edges[1][columns[::step]]])
    return (corners[:, :, None] + _IN_BIN[:, None]).reshape(2, -1)


def _kernels() -> Floats:
    """Return what gives a window's smoothed light, its two slopes and its curvature."""
    steps = np.arange(-_REACH, _REACH + 1)
    radii2 = steps[:, None] ** 2 + steps**2
    smooth = np.exp(-radii2 / (2 * _SMOOTHING**2))
    smooth /= smooth.sum()
    curvature = smooth * (radii2 - np.sum(smooth * radii2))
    # This has no second moment, so it does not lower the peaks of the light.
    light = smooth - curvature * np.sum(smooth * radii2) / np.sum(curvature * radii2)
    return np.array([light, smooth * steps, smooth * steps[:, None], curvature])


def _fit(squares: Floats, light: Array, sharpness: Array) -> Seen:
    """Fit by least squares, with each pixel weighted by the last round's variance."""
    terms = np.array([np.ones(len(light)), light, sharpness])
    positive = terms.clip(0)
    fitted = 2 * median(squares) * np.array([1, 0.1, 0])
    for _ in range(_ROUNDS):
        expected = fitted.clip(0) @ positive + 1e-30
        weighted = terms * ((squares < _OUTLIER * expected) / expected**2)
        inverse = np.linalg.pinv(weighted @ terms.T)
        fitted = inverse @ (weighted @ squares)
    if not fitted[0] > 0:
        return Seen(0, np.inf)
    value = fitted[1] / fitted[0]
    slopes = np.array([-value, 1, 0]) / fitted[0]
    return Seen(float(value), float(np.sqrt(2 * slopes @ inverse @ slopes)))


def shot_terms(psf: Floats, beta: float) -> Array:
    """Return (kind, variable, variable, part): what multiplies ∂∂ψ in R for each part, for g = 1
    and for g = i, and then the covariance itself.

    It is for a source variance of 1 times the light. The covariance of two variables is the sky
    convolved with PSF × (kernel × kernel), which is fitted by the kernels of the parts.
    """
    from scipy.fft import fftfreq, irfft2, rfft2, rfftfreq

    u = 2 * np.pi * (rfftfreq(_SIDE, _SPACING) + 1j * fftfreq(_SIDE, _SPACING)[:, None])
    target = np.exp(-(np.abs(u) ** 2) / 2) * (np.abs(u) < _RIM)
    powers = [u**p * u.conj() ** q for p, q, _ in _PARTS]
    kernels = target * np.array(
        [
            1j ** (p + q) * (z.imag if i else z.real)
            for (p, q, i), z in zip(_PARTS, powers, strict=True)
        ]
    )
    radii, profile = _round_transform(psf, beta)

    def covariances(g: complex) -> Array:
        transform = np.exp(np.interp(np.abs(u + g * u.conj()) ** 2, radii**2, np.log(profile)))
        real_kernels = irfft2(kernels[:_VARIABLES] / np.maximum(transform, target / 2 + 1e-30))
        return rfft2(real_kernels[:, None] * real_kernels) * transform / _SPACING**2

    step = 0.02
    in_response = [(covariances(-step * g) - covariances(step * g)) / (4 * step) for g in (1, 1j)]
    wanted = np.array([*in_response, covariances(0)])
    # Modes count as in a small galaxy, and those of the half plane for their mirror images too.
    fitted = np.abs(u) < _FITTED
    weight = (np.where(u.real > 0, 2, 1) / (1 + np.abs(u) ** 2 / 2) ** 3)[fitted]
    dual = (kernels[:, fitted] * weight).conj().T
    terms = (wanted[..., fitted] @ dual).real @ np.linalg.inv((kernels[:, fitted] @ dual).real)
    return terms / beta**2


def _round_transform(psf: Floats, beta: float) -> tuple[Floats, Floats]:
    """Return values of |u|, and the mean amplitude of the PSF's transform about each."""
    side = max(*psf.shape, int(28 * beta))
    amplitude = np.abs(np.fft.rfft2(psf, (side, side))).ravel()
    radius = np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side)).ravel() * side
    ring = np.rint(radius).astype(int)
    radii, means = (np.bincount(ring, x) / np.bincount(ring) for x in (radius, amplitude))
    return radii * 2 * np.pi * beta / side, np.maximum(means / means[0], 1e-9)
