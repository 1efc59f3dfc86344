"""A level of sky under stamps.

It leaves the five estimators as they are, but would swamp the fluxes that weigh them.
"""

from functools import lru_cache

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym._base.ranks import median
from pdfsym._base.subsamples import subsample

from .border_noise import LEAST_SIDE
from .images import Images

_EXAMINED_PIXELS = 32 * 48 * 48
# A sky matters if it is this share of a source's flux, and so many errors.
_OF_FLUX, _SIGNIFICANT = 0.2, 6


def sits_on_sky(stamps: Images) -> bool:
    """Say whether the corners of a few stamps show a sky."""
    rows = max(stamps.alike(), key=len, default=None)
    if rows is None or min(stamps.shape(rows[0])) < LEAST_SIDE:
        return False
    ny, nx = stamps.shape(rows[0])
    block = stamps.block(rows[subsample(len(rows), max(_EXAMINED_PIXELS // (ny * nx), 1))])
    pixels = block.reshape(len(block), -1)
    with np.errstate(all="ignore"):
        means = pixels.sum(axis=1, dtype=float) / (ny * nx)
        if not (known := np.abs(means) < 1e140).any():
            return False
    corners = pixels.take(_corners(ny, nx), axis=1)[known].astype(float)
    levels = corners.sum(axis=1) / corners.shape[1]
    flux = np.abs(means[known] - levels)
    level, noise = median(levels), median(_rms(corners - levels[:, None]))
    scatter = 1.5 * median(np.abs(levels - level))
    chance = max(3 * noise / corners.size**0.5, scatter / len(levels) ** 0.5)
    return abs(level) > max(
        _OF_FLUX * median(flux), noise / (ny * nx) ** 0.5, _SIGNIFICANT * chance
    )


def less_sky(block: Array) -> Array:
    """Subtract from each stamp the mean of its corners."""
    corners = block.reshape(len(block), -1).take(_corners(*block.shape[1:]), axis=1)
    with np.errstate(invalid="ignore"):
        return block - corners.mean(axis=1, dtype=float).astype(block.dtype)[:, None, None]


def _rms(values: Floats) -> Floats:
    return np.sqrt((values * values).sum(axis=-1) / values.shape[-1])


@lru_cache(8)
def _corners(ny: int, nx: int) -> Array:
    """Return the flat indices of a stamp's four corners."""
    rows, columns = (np.r_[: max(n // 8, 1), n - max(n // 8, 1) : n] for n in (ny, nx))
    return (rows[:, None] * nx + columns).ravel()
