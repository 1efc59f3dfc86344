"""Medians and quantiles of few values, for which NumPy's own spend most of their time on set-up."""

from collections.abc import Sequence

import numpy as np

from .checks import Array


def quantiles(values: Array, shares: Sequence[float]) -> list[float]:
    """As numpy.quantile over all of some values; NaN if there are none, or any is NaN."""
    ordered = np.sort(values, axis=None)
    if not (last := ordered.size - 1) >= 0 or ordered[last] != ordered[last]:
        return [np.nan] * len(shares)
    found = []
    for share in shares:
        index, part = divmod(share * last, 1)
        low = float(ordered[int(index)])
        found.append(low + part * (float(ordered[int(index) + 1]) - low) if part else low)
    return found


def median(values: Array) -> float:
    """Likewise as numpy.median."""
    return quantiles(values, (0.5,))[0]
