"""Subsamples that stand for a whole sample, and are the same every time."""

from functools import cache

import numpy as np

from .checks import Array, Floats

SUBSAMPLE_SIZE = 1 << 17


def subsample(size: int, most: int = SUBSAMPLE_SIZE) -> Array:
    """Return up to `most` rising indices, spread evenly but with no period of their own."""
    if size <= most:
        return np.arange(size)
    starts = np.arange(most + 1, dtype=np.int64) * size // most
    return starts[:-1] + (_jitter(most) * np.diff(starts)).astype(np.int64)


@cache
def _jitter(size: int) -> Floats:
    return np.random.default_rng(0).random(size)
