"""The search for the correlation that symmetrises pairs (section 3.3 of the paper).

Pseudo-shears with covariance −ξ are taken from both ends of each pair. The asymmetry between
like and unlike signs is smooth and odd about the true ξ, so a line through T at a few trials finds
it. The slope of a 2-D bin's asymmetry is the product of the two ends' 1-D slopes, which are known
far better than the pairs could show them; so the weights come from those.
"""

from dataclasses import dataclass

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Counts, Floats
from pdfsym._base.sampling import generator

from .counts import Binning, Points, equal_count_edges, fold
from .solver import Minimum, NoMinimumError, Search, asymmetry, slope_weights, statistic, totals
from .symmetrization import FirstGuess

LEAST_PAIRS = 100

# Trials reach this many sigma to either side, and the variance exceeds the largest by this factor.
_SIGMAS, _HEADROOM = 4.0, 1.2
_MOST_PASSES = 16


@dataclass(frozen=True)
class End:
    """One end of the pairs once pseudo-shears smear it: its bins, and what each is worth."""

    edges: Floats
    weights: Floats
    scatter: float
    """The error of a shear from one galaxy."""

    @classmethod
    def of(cls, guess: FirstGuess, bins: int, variance: float) -> "End":
        """Examine a subsample."""
        pseudo = np.sqrt(variance) * generator(0).standard_normal(guess.G.size)
        G = guess.G - pseudo * guess.B
        edges = equal_count_edges(G, bins)
        responsive = np.abs(guess.B) > guess.binning.null_b
        sizes = np.abs(G[responsive] / guess.B[responsive])
        share = min(10 * np.sqrt(bins / 2 / sizes.size), 0.6)
        reach = np.quantile(sizes, share) or sizes.max() or 1.0
        trials = reach * np.linspace(-1, 1, 33)
        counts = fold(Points(G, guess.B, 1).count(Binning(edges), trials))
        weights, steps, _ = slope_weights(counts, 16)
        change = asymmetry(counts[16 - steps] - counts[16 + steps]) @ weights
        spread = np.sqrt(totals(counts[16]) @ weights**2 * G.size)
        if change == 0:
            raise NoMinimumError("the sample does not respond to shear")
        missing = (0, bins // 2 - 1 - edges.size)
        return cls(
            np.pad(edges, missing, constant_values=np.inf),
            np.pad(weights, missing),
            float(spread * 2 * trials[16 + steps] / abs(change)),
        )

    def score(self, values: Floats) -> Floats:
        """Return each value's weight, with its sign."""
        return np.sign(values) * self.weights[np.searchsorted(self.edges, np.abs(values), "right")]


@dataclass(frozen=True)
class PairGrid:
    """What to count: the bins, the pseudo-shears' variance, and the trial values of ξ."""

    first: End
    second: End
    variance: float
    trials: Floats

    @property
    def weights(self) -> Floats:
        """The weight of each 2-D bin, signed so that T rises with the trial."""
        return -np.outer(self.first.weights, self.second.weights).ravel()

    def for_core(self) -> _core.PairGrid:
        """Return the grid as the core takes it."""
        return _core.PairGrid(self.first.edges, self.second.edges, self.variance, -self.trials)

    def smear(self, G: Floats, B: Floats, xi: float, rng: np.random.Generator) -> Floats:
        """Take fresh pseudo-shears from pairs, given as arrays (end, pair)."""
        z, w = rng.standard_normal(G.shape)
        correlation = -xi / self.variance
        partner = correlation * z + np.sqrt(1 - correlation**2) * w
        return G - np.sqrt(self.variance) * np.array([z, partner]) * B


def search_pairs(
    guesses: tuple[FirstGuess, FirstGuess],
    bins: int,
    pairs: float,
    *,
    start: tuple[float, float] | None = None,
    variance: float | None = None,
) -> Search[PairGrid, tuple[Minimum, PairGrid]]:
    """Ask for counts until ξ lies well inside the trials.

    `start` is a first range of ξ, and is kept if it holds the 68.3% interval. The error is that
    of independent pairs.
    """
    if start is None:
        ends = [End.of(guess, bins, variance or 0.0) for guess in guesses]
        centre, reach = 0.0, _SIGMAS * ends[0].scatter * ends[1].scatter / np.sqrt(max(pairs, 1))
    else:
        centre, reach = (start[0] + start[1]) / 2, (start[1] - start[0]) / 2
    for attempt in range(_MOST_PASSES):
        limit = variance or _HEADROOM * (abs(centre) + reach)
        low, high = max(centre - reach, -limit), min(centre + reach, limit)
        first, second = (End.of(guess, bins, limit) for guess in guesses)
        grid = PairGrid(first, second, limit, np.linspace(low, high, _core.PAIR_TRIALS))
        counts = yield grid
        counted = counts[0].sum()
        if counted < LEAST_PAIRS:
            raise NoMinimumError(
                f"{counted} pairs are too few to symmetrise: {LEAST_PAIRS} are needed"
            )
        crossing = _line(grid, counts)
        if crossing is None:
            if high - low == 2 * limit:
                break
            reach *= 4
            continue
        inside = low <= crossing.interval[0] and crossing.interval[1] <= high
        centred = abs(crossing.value - centre) <= 0.5 * reach
        fitting = 0.6 <= reach / (_SIGMAS * crossing.error) <= 2.5
        patient = attempt < _MOST_PASSES // 2 and (start is None or attempt > 0)
        if inside and ((centred and fitting) or not patient):
            return crossing, grid
        if variance and abs(crossing.value) + crossing.error > variance and limit in (-low, high):
            break
        centre = float(np.clip(crossing.value, -(variance or np.inf), variance or np.inf))
        reach = _SIGMAS * crossing.error
    if variance:
        raise NoMinimumError(
            f"the minimum of χ² does not lie within ±variance = ±{variance:g}: give a larger "
            "variance, or none"
        )
    raise NoMinimumError("χ² has no minimum in any range of trials: the pairs are too few or faint")


def _line(grid: PairGrid, counts: Counts) -> Minimum | None:
    """Fit a line to T near its zero; return None if it hardly rises."""
    curve = statistic(counts, grid.weights)
    near = np.sort(np.argsort(np.abs(curve))[: max(np.count_nonzero(np.abs(curve) < 12), 4)])
    if np.abs(curve).min() > 12:
        near = np.arange(len(curve))
    steps = near - near.mean()
    rise = steps @ curve[near] / (steps @ steps)
    if rise * (len(curve) - 1) < 1:
        return None
    error = float((grid.trials[1] - grid.trials[0]) / rise)
    value = float(grid.trials[near].mean() - curve[near].mean() * error)
    return Minimum(value, (value - error, value + error), grid.weights, grid.trials, counts)
