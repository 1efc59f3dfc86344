"""The averaging estimator Σe / ΣR, from sums that add over chunks of a catalogue."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats

from .solver import NoMinimumError

_LEAST_EFFECTIVE_ROWS = 5


def responds(response: Floats) -> bool:
    """Say whether the responses' sum stands out from the noise that their rarer sign shows."""
    scaled = response / (np.abs(response).max(initial=0) or 1)
    return bool(_stands_out(scaled.sum(), *(side.sum() for side in _squares_by_sign(scaled))))


@dataclass(frozen=True)
class RatioSums:
    """Sums over rows of e and R, in units of `scale` so that their squares stay in range."""

    n: int
    scale: float
    first: Floats
    """Σe and ΣR."""
    second: Floats
    """Σe², ΣeR, and ΣR² over positive and over negative R."""

    @classmethod
    def of(cls, e: Floats, response: Floats) -> "RatioSums":
        """Sum the rows."""
        scale = float(np.abs(response).max(initial=1e-300))
        if scale > 1e-300:
            e, response = e / scale, response / scale
        sums = np.array([term.sum() for term in _terms(e, response)])
        return cls(e.size, scale, sums[:2], sums[2:])

    def __add__(self, other: "RatioSums") -> "RatioSums":
        scale = max(self.scale, other.scale)
        a, b = self.scale / scale, other.scale / scale
        first, second = a * self.first + b * other.first, a * a * self.second + b * b * other.second
        return RatioSums(self.n + other.n, scale, first, second)

    def solve(self) -> tuple[float, float]:
        """Return the ratio and its error; the error of one row is NaN."""
        value, error = _solve(self.n, self.first, self.second)
        if np.isnan(value):
            # The largest response is 1 in these units.
            ruled = 0 < self.second[2:].sum() < min(_LEAST_EFFECTIVE_ROWS, self.n / 10)
            cause = "a few rows outweigh the rest" if ruled else "for stars or blank sky"
            raise NoMinimumError(
                "the sample does not respond to shear: its summed response is consistent with "
                f"zero, as {cause}"
            )
        return float(value), float(error)


def total_sums(chunks: Iterable[list[RatioSums]]) -> list[RatioSums]:
    """Add up each component's sums over the chunks."""
    return [reduce(add, each) for each in zip(*chunks, strict=True)]


def grouped_ratios(e: Floats, response: Floats, index: Array, count: int) -> Floats:
    """Return (ratio or error, group); NaN for a group that does not respond."""
    scale = np.abs(response).max(initial=0) or 1
    sums = np.array(
        [np.bincount(index, term, count) for term in _terms(e / scale, response / scale)]
    )
    return _solve(np.bincount(index, minlength=count), sums[:2], sums[2:])


def _terms(e: Floats, response: Floats) -> list[Floats]:
    return [e, response, e * e, e * response, *_squares_by_sign(response)]


def _solve(n: Any, first: Array, second: Array) -> Floats:
    ee, er, positive, negative = second
    response = np.where(_stands_out(first[1], positive, negative), first[1], np.nan)
    value = first[0] / response
    scatter = np.maximum(ee - 2 * value * er + value**2 * (positive + negative), 0)
    return np.array(
        [value, np.sqrt(scatter * n / np.where(n > 1, n - 1, np.nan)) / np.abs(response)]
    )


def _squares_by_sign(values: Floats) -> tuple[Floats, Floats]:
    return np.maximum(values, 0) ** 2, np.minimum(values, 0) ** 2


def _stands_out(total: Any, positive: Any, negative: Any) -> Any:
    return np.abs(total) > 3 * np.sqrt(2 * np.where(total > 0, negative, positive))
