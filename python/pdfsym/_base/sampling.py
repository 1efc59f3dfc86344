"""Seeds, subsamples that are the same every time, and quick quantiles."""

from collections.abc import Sequence
from functools import cache

import numpy as np

from .checks import Array, Floats, integer

Seed = int | np.random.Generator | None
SUBSAMPLE_SIZE = 1 << 17


def entropy(seed: Seed) -> int:
    """Return an integer seed as it is; draw one from a generator, or afresh for None."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(1 << 63))
    return integer("seed", seed, 0)


def generator(seed: Seed, *stream: int) -> np.random.Generator:
    """Return the generator of one of a seed's independent streams."""
    return np.random.default_rng(np.random.SeedSequence(entropy(seed), spawn_key=stream))


def subsample(size: int, most: int = SUBSAMPLE_SIZE) -> Array:
    """Return up to `most` rising indices, spread evenly but with no period of their own."""
    if size <= most:
        return np.arange(size)
    starts = np.arange(most + 1, dtype=np.int64) * size // most
    return starts[:-1] + (_jitter(most) * np.diff(starts)).astype(np.int64)


@cache
def _jitter(size: int) -> Floats:
    return np.random.default_rng(0).random(size)


def quantiles(values: Array, shares: Sequence[float]) -> list[float]:
    """As numpy.quantile over all of some values; NaN if there are none, or any is NaN."""
    ordered = np.sort(values, axis=None)
    last = ordered.size - 1
    if not last >= 0 or ordered[last] != ordered[last]:
        return [np.nan] * len(shares)
    results = []
    for share in shares:
        index, part = divmod(share * last, 1)
        low = float(ordered[int(index)])
        results.append(low + part * (float(ordered[int(index) + 1]) - low) if part else low)
    return results


def median(values: Array) -> float:
    """Likewise as numpy.median."""
    return quantiles(values, (0.5,))[0]
