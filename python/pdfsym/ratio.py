"""The averaging estimator Σe / ΣR, from sums that add over parts of a catalogue."""

from dataclasses import dataclass

import numpy as np

from .checks import Floats, warn
from .solver import NoMinimumError

# Fewer rows than this, in effect, cannot show their own scatter.
_LEAST_EFFECTIVE = 10


def responds(response: Floats) -> bool:
    """Say whether the responses' sum stands out from the noise that their rarer sign shows."""
    scaled = response / (np.abs(response).max(initial=0) or 1)
    return _stands_out(scaled.sum(), *_squares_by_sign(scaled))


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
        second = [(e * e).sum(), (e * response).sum(), *_squares_by_sign(response)]
        return cls(e.size, scale, np.array([e.sum(), response.sum()]), np.array(second))

    def __add__(self, other: "RatioSums") -> "RatioSums":
        scale = max(self.scale, other.scale)
        a, b = self.scale / scale, other.scale / scale
        first, second = a * self.first + b * other.first, a * a * self.second + b * b * other.second
        return RatioSums(self.n + other.n, scale, first, second)

    def solve(self) -> tuple[float, float]:
        """Return the ratio and its error; the error of one row is NaN."""
        e, response = self.first
        ee, er, positive, negative = self.second
        if not _stands_out(response, positive, negative):
            raise NoMinimumError(
                "the sample does not respond to shear: its summed response is consistent with "
                "zero, as for stars or blank sky"
            )
        value = float(e / response)
        scatter = max(ee - 2 * value * er + value**2 * (positive + negative), 0.0)
        if self.n < 2:
            return value, np.nan
        return value, float(np.sqrt(scatter * self.n / (self.n - 1)) / abs(response))

    def advise(self) -> None:
        """Warn if a few bright rows decide the result of a larger sample."""
        effective = self.first[1] ** 2 / self.second[2:].sum()
        if effective < _LEAST_EFFECTIVE and self.n > 10 * effective:
            warn(
                f"the mean of {self.n} rows rests on about {effective:.0f} of them, so its error "
                "is unreliable: use normalize=True or method='pdf'"
            )


def _squares_by_sign(values: Floats) -> tuple[float, float]:
    return float((np.maximum(values, 0) ** 2).sum()), float((np.minimum(values, 0) ** 2).sum())


def _stands_out(total: float, positive: float, negative: float) -> bool:
    return bool(abs(total) > 3 * np.sqrt(2 * (negative if total > 0 else positive)))
