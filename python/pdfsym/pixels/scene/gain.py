"""How much Poisson noise a frame's sources add, from its weight map, its gain or its pixels.

A pixel on a source misses what its neighbours predict by the noise of the sky, by its own Poisson
noise, and by any light that is too sharp to be predicted. The second grows as the light, and the
third as its square. They are fitted together, or drizzled and undersampled frames would show a gain
that they do not have.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, warn
from pdfsym._base.ranks import median
from pdfsym.pixels.defects.cleaning import CleanFrame
from pdfsym.pixels.frames.maps import where
from pdfsym.pixels.stamp_noise import frequencies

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
    low, high = (_fit(squares, light, own) for own in sharpness)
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
    found = 2 * median(squares) * np.array([1, 0.1, 0])
    for _ in range(_ROUNDS):
        expected = found.clip(0) @ positive + 1e-30
        weighted = terms * ((squares < _OUTLIER * expected) / expected**2)
        inverse = np.linalg.pinv(weighted @ terms.T)
        found = inverse @ (weighted @ squares)
    if not found[0] > 0:
        return Seen(0, np.inf)
    value = found[1] / found[0]
    slopes = np.array([-value, 1, 0]) / found[0]
    return Seen(float(value), float(np.sqrt(2 * slopes @ inverse @ slopes)))
