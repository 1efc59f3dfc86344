"""The minimum of χ², from counts at a grid of trial values.

Counts have shape (trial, 2, bin): each bin's count, then that of its mirror image. With d their
difference and n their sum, χ² = ½ Σ d²/n. It is too rough for a parabola, and may be a cusp. So
the slope s of each d is taken over a wide window, and with weights a = s/n the statistic
T = Σ a d / √(Σ a² n) is solved for 0 and ±1. At the true value T has unit variance.
"""

from collections.abc import Callable, Generator, Mapping
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from pdfsym._base.checks import Array, Counts, Floats

Key = TypeVar("Key")
Request = TypeVar("Request")
Result = TypeVar("Result")

# A search yields what it wants counted, is sent the counts, and returns its result. It does not
# know where the data are, so that many searches can share each pass over them.
Search = Generator[Request, Counts, Result]

# A window is wide enough once Σ (change of d)²/n reaches this much for each bin. Counting noise
# adds about 2 for each, so it then costs some 2% of the variance.
_WINDOW_SIGNAL = 100
# The grid is refined until the interval spans this many of its steps.
_STEPS_IN_INTERVAL = 24
_MOST_ZOOMS = 8
_MOST_WIDENINGS = 40


class NoMinimumError(ValueError):
    """The counts do not single out a value."""


@dataclass(frozen=True)
class Minimum:
    """Where the counts are most symmetric, with the grid that showed it."""

    value: float
    interval: tuple[float, float]
    weights: Floats
    trials: Floats
    counts: Counts

    @property
    def error(self) -> float:
        """Half the width of the 68.3% interval."""
        return (self.interval[1] - self.interval[0]) / 2

    @property
    def nearest(self) -> Counts:
        """The counts at the trial nearest the value."""
        return self.counts[np.abs(self.trials - self.value).argmin()]

    def imbalance(self, counts: Array) -> Floats:
        """Return Σ a d at the value, in units of the error, for counts (patch, trial, 2, bin)."""
        position = np.interp(self.value, self.trials, np.arange(len(self.trials)))
        below = min(int(position), len(self.trials) - 2)
        sides = asymmetry(counts[:, below : below + 2]) @ self.weights
        spread = np.sqrt(totals(self.nearest) @ self.weights**2)
        return sides @ [below + 1 - position, position - below] / spread

    def goodness(self) -> tuple[float, float]:
        """Return χ² at the value, and the chance that a symmetric PDF gives a larger one."""
        from scipy.special import chdtrc

        counts = self.nearest
        residual = statistic(counts[None], self.weights)[0]
        chi2 = max(float(chi_squared(counts) - residual**2 / 2), 0.0)
        freedom = np.count_nonzero(counts.sum(axis=0)) - 1
        return chi2, float(chdtrc(freedom, 2 * chi2)) if freedom > 0 else np.nan


def asymmetry(counts: Array) -> Array:
    """Return d, each bin's count less that of its mirror image."""
    return counts[..., 0, :] - counts[..., 1, :]


def totals(counts: Array) -> Array:
    """Return n, each bin's count plus that of its mirror image."""
    return counts[..., 0, :] + counts[..., 1, :]


def chi_squared(counts: Counts) -> Floats:
    """Return the paper's χ², in which one sigma is a rise of ½."""
    return (asymmetry(counts).astype(float) ** 2 / np.maximum(totals(counts), 1)).sum(axis=-1) / 2


def statistic(counts: Counts, weights: Floats) -> Floats:
    """Return T at each trial."""
    spread = np.sqrt((totals(counts) * weights**2).sum(axis=-1))
    return (asymmetry(counts) * weights).sum(axis=-1) / np.where(spread > 0, spread, 1)


def slope_weights(counts: Counts, centre: int) -> tuple[Floats, int, bool]:
    """Return weights, their window's half-width in steps, and whether that was wide enough.

    A change across a window centred on the truth is the same for a point and its mirror image,
    so these weights are independent of the asymmetry that they weigh.
    """
    reach = min(centre, len(counts) - 1 - centre)
    if reach == 0:
        return np.zeros(counts.shape[-1]), 0, False
    steps = np.unique(np.geomspace(1, reach, 24).round().astype(int))
    below, above = counts[centre - steps], counts[centre + steps]
    change = (asymmetry(above) - asymmetry(below)).astype(float)
    weights = change / np.maximum(totals(below + above + 2 * counts[centre]) / 4, 1)
    signal = (weights * change).sum(axis=-1)
    # Once a sharp peak has left its bin, a wider window only blurs it.
    emptied = np.abs(weights).max(axis=-1) >= 1
    enough = signal >= _WINDOW_SIGNAL * np.where(emptied, 1, counts.shape[-1])
    best = enough.argmax() if enough.any() else signal.argmax()
    return weights[best], int(steps[best]), bool(enough.any())


def solve(search: Search[Request, Result], count: Callable[[Request], Counts]) -> Result:
    """Run one search to its end."""
    return or_raise(solve_together({0: search}, lambda requests: {0: count(requests[0])})[0])


def or_raise(result: Result | NoMinimumError) -> Result:
    """Return a search's result, or raise its failure."""
    if isinstance(result, NoMinimumError):
        raise result
    return result


def solve_together(
    searches: Mapping[Key, Search[Request, Result]],
    count: Callable[[dict[Key, Request]], Mapping[Key, Counts]],
) -> dict[Key, Result | NoMinimumError]:
    """Run searches side by side, with one call of `count` for each pass over the data."""
    results: dict[Key, Result | NoMinimumError] = {}
    counts: Mapping[Key, Counts] = {}
    while True:
        requests = {}
        for key, search in searches.items():
            try:
                if key not in results:
                    requests[key] = search.send(counts[key]) if counts else next(search)
            except StopIteration as stop:
                results[key] = stop.value
            except NoMinimumError as error:
                results[key] = error
        if not requests:
            return {key: results[key] for key in searches}
        counts = count(requests)


def minimise(
    bins: Key, centre: float, reach: float, size: int
) -> Search[tuple[Key, Floats], Minimum]:
    """Find the minimum, widening or refining `size` trials over centre ± reach as needed."""
    weights, zooms, widenings = None, 0, 0
    while widenings <= _MOST_WIDENINGS and np.isfinite(abs(centre) + 4 * reach):
        finest = 2 * size * np.spacing(abs(centre))
        reach = max(reach, finest)
        trials = centre + reach * np.linspace(-1, 1, size)
        counts = yield bins, trials
        minimum = _solve(trials, counts, weights)
        if minimum is None:
            centre, reach, widenings = trials[_lowest(counts)], 4 * reach, widenings + 1
            continue
        step = 2 * reach / (size - 1)
        if (
            2 * minimum.error >= _STEPS_IN_INTERVAL * step
            or reach <= finest
            or zooms == _MOST_ZOOMS
        ):
            return minimum
        weights, zooms = minimum.weights, zooms + 1
        centre, reach = minimum.value, 8 * minimum.error + 2 * step
    raise NoMinimumError("the sample does not respond to shear: χ² has no minimum at any scale")


def _lowest(counts: Counts) -> int:
    chi2 = chi_squared(counts)
    ties = np.flatnonzero(chi2 == chi2.min())
    return int(ties[len(ties) // 2])


def _solve(trials: Floats, counts: Counts, coarser: Floats | None) -> Minimum | None:
    """Solve on one grid, with the `coarser` grid's weights if it is too narrow for its own."""
    centre, roots = _lowest(counts), np.zeros(3)
    for _ in range(2):
        weights, _, wide_enough = slope_weights(counts, centre)
        if coarser is not None and not wide_enough:
            weights = coarser
        crossings = _roots(statistic(counts, weights), centre)
        if crossings is None:
            return None
        centre, roots = round(crossings[1]), crossings
    low, value, high = np.interp(roots, np.arange(len(trials)), trials).tolist()
    return Minimum(value, (low, high), weights, trials, counts)


def _roots(curve: Floats, centre: int) -> Floats | None:
    """Return the fractional steps at which a rough, rising curve passes −1, 0 and 1.

    The stretch about the centre is sorted first, which averages over repeated crossings.
    """
    far_below = np.flatnonzero(curve[: centre + 1] < -3)
    far_above = np.flatnonzero(curve[centre:] > 3)
    start = far_below[-1] if far_below.size else curve[: centre + 1].argmin()
    stop = centre + (far_above[0] if far_above.size else curve[centre:].argmax())
    stretch = np.sort(curve[start : stop + 1])
    if not (stretch[0] < -1 and stretch[-1] > 1):
        return None
    levels = np.array([-1.0, 0.0, 1.0])
    passed = np.searchsorted(stretch, levels, "left") + np.searchsorted(stretch, levels, "right")
    return start + (passed - 1) / 2
