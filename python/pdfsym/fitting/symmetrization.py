"""The shift g that makes the PDF of G − gB symmetric (sections 2 and 3.2 of the paper)."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from pdfsym._base import plots
from pdfsym._base.checks import Floats, check_bins, warn
from pdfsym._base.sampling import subsample

from .counts import MAX_BINS, Binning, Points, equal_count_edges, fold
from .ratio import responds
from .solver import Minimum, NoMinimumError, Search, chi_squared, minimise, solve

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LEAST_IN_BIN = 100

# A point with |G| and |B| under these shares of the sample's 90th percentiles is rounding error.
_NULL_G, _NULL_B = 1e-4, 1e-7
PLOTTED_POINTS = 1 << 15
_MOST_CELLS = 1 << 18


@dataclass(frozen=True)
class Symmetrization:
    """The g that minimises χ² = ½ Σ (n₊ − n₋)² / (n₊ + n₋) over mirrored bins of G − gB.

    The error is that of counting independent points.
    """

    value: float
    """In the units of G/B."""
    error: float
    """Half the width of the interval."""
    interval: tuple[float, float]
    """The 68.3% confidence interval."""
    chi2: float
    """At the minimum; 2χ² has bins/2 − 1 degrees of freedom."""
    p_value: float
    """The chance of a larger χ² from a symmetric PDF; NaN with two bins."""
    bins: int
    """On both sides of zero together."""
    n: int
    """The points that were counted."""
    binning: Binning = field(repr=False, compare=False)
    """Their edges."""
    minimum: Minimum = field(repr=False, compare=False)
    """The counts at each trial."""
    subsample: tuple[Floats, Floats] = field(repr=False, compare=False)
    """G and B of the points that `plot` draws."""

    def __repr__(self) -> str:
        return (
            f"Symmetrization({plots.with_error(self.value, self.error)}, {self.n} points, "
            f"{self.bins} bins, chi2={self.chi2:.3g}, p={self.p_value:.2g})"
        )

    def to_table(self) -> Table:
        """Return the result as one row."""
        low, high = self.interval
        row = {"value": self.value, "error": self.error, "low": low, "high": high}
        return Table([{**row, "chi2": self.chi2, "p_value": self.p_value, "n": self.n}])

    def plot(self) -> "Figure":
        """Draw χ², and the PDF before and after.

        Returns
        -------
        matplotlib.figure.Figure
            The fit that gave this result.
        """
        return plots.symmetrizations({"g": self.panel()})

    def panel(self) -> plots.Panel:
        """Return what a plot of this fit shows."""
        G, B = self.subsample
        curve = chi_squared(self.minimum.counts)
        return plots.Panel(
            self.minimum.trials, curve, self.value, self.error, G, G - self.value * B
        )


@dataclass(frozen=True)
class FirstGuess:
    """What a subsample says of the whole: a first guess, and the bins."""

    G: Floats
    B: Floats
    ratios: Floats
    """G/B in rising order. Each is symmetric about the true g, and so is their median."""
    binning: Binning

    @classmethod
    def of(cls, G: Floats, B: Floats, bins: int) -> "FirstGuess":
        """Examine a subsample, leaving out its stars and blanks."""
        null_g, null_b = _NULL_G * _typical(G), _NULL_B * _typical(B)
        responsive = np.abs(B) > null_b
        live = responsive | (np.abs(G) > null_g)
        with np.errstate(over="ignore"):
            ratios = np.sort(G[responsive] / B[responsive])
        if ratios.size == 0 or not (responds(B) or responds(np.sign(B[responsive]))):
            raise NoMinimumError(
                "the sample does not respond to shear: its response B is zero, or as often "
                "negative as positive, as for stars or blank sky"
            )
        if ratios.size < 2:
            raise NoMinimumError("symmetrisation needs at least 2 points that respond, not 1")
        if not live.all():
            G, B = G[live], B[live]
        edges = equal_count_edges(G - _quantile(ratios, 0.5) * B, bins)
        return cls(G, B, ratios, Binning(edges, null_g, null_b))

    @property
    def value(self) -> float:
        """The median of G/B."""
        return _quantile(self.ratios, 0.5)

    def reach(self, sigmas: float) -> float:
        """Return the half-width of the guess's confidence interval, read from the ranks."""
        share = min(sigmas / (2 * np.sqrt(self.ratios.size)), 0.4)
        width = _quantile(self.ratios, 0.5 + share) - _quantile(self.ratios, 0.5 - share)
        return width / 2 or float(self.ratios[-1] - self.ratios[0]) or abs(self.value) or 1.0


def symmetrize(
    G: ArrayLike, B: ArrayLike = 1.0, *, bins: int = 8, threads: int | None = None
) -> Symmetrization:
    """Find the g for which G − gB is distributed symmetrically about zero.

    Parameters
    ----------
    G, B
        The data and their response to g, which may be one number, and may be zero or negative.
    bins
        An even number of bins, which get equal counts. Each should hold 100 points or more.
    threads
        By default, all cores.

    Returns
    -------
    Symmetrization
        The `value` of g with its `error` and `interval`, and the fit's `chi2` and `p_value`.

    Notes
    -----
    It minimises χ² = ½ Σ (n₊ − n₋)² / (n₊ + n₋) over mirrored bins (section 2 of the paper).

    Examples
    --------
    >>> fit = pdfsym.symmetrize(pdfsym.mocks.sample("P2", 100_000, shift=0.5, seed=0))
    >>> print(f"{fit.value:.2f}")
    0.50
    """
    bins = check_bins(bins, MAX_BINS)
    result = fit_sample(Points(G, B, threads), bins)
    advise(result)
    return result


def fit_sample(points: Points, bins: int) -> Symmetrization:
    """Symmetrise points in this process, without warnings."""
    if points.size == 0:
        raise ValueError("the sample is empty: G has no values")
    search = search_shift(*points.subsample(), points.size, bins)
    return solve(search, lambda request: fold(points.count(*request)))


def search_shift(
    G: Floats, B: Floats, size: float, bins: int
) -> Search[tuple[Binning, Floats], Symmetrization]:
    """Ask for the counts of a sample of `size` points, of which G and B are a subsample."""
    guess = FirstGuess.of(G, B, bins)
    # Room for the guess's own error, and for the window of the slopes on the whole sample.
    gain = np.sqrt(max(size / G.size, 1))
    sigmas = 4 + 5 * np.sqrt(bins / 2) / gain
    # Enough trials to resolve the interval in one pass, unless the PDF has a sharp peak.
    trials = 2 * int(min(24 * sigmas * gain, _MOST_CELLS / bins)) + 1
    minimum = yield from minimise(guess.binning, guess.value, guess.reach(sigmas), trials)
    shown = subsample(guess.G.size, PLOTTED_POINTS)
    return Symmetrization(
        minimum.value,
        minimum.error,
        minimum.interval,
        *minimum.goodness(),
        bins=bins,
        n=int(minimum.counts.sum(axis=(1, 2)).max()),
        binning=guess.binning,
        minimum=minimum,
        subsample=(guess.G[shown], guess.B[shown]),
    )


def advise(fit: Symmetrization) -> None:
    """Warn if a fit's sample is too small for its bins, or hardly responds."""
    if fit.n < LEAST_IN_BIN * fit.bins and (fit.bins > 2 or fit.n < 20):
        suited = max(fit.n // (2 * LEAST_IN_BIN) * 2, 2)
        remedy = f"use fewer bins (bins={suited})" if fit.bins > 2 else "use a larger sample"
        warn(
            f"{fit.n} points in {fit.bins} bins are too few for a reliable error. Each bin should "
            f"hold about {LEAST_IN_BIN}, so {remedy}"
        )
    elif not responds(fit.subsample[1]):
        warn(
            "the sample's mean response to shear is consistent with zero. If the sample is mostly "
            "stars or noise, the result means nothing"
        )


def _quantile(ordered: Floats, share: float) -> float:
    position = share * (ordered.size - 1)
    return float(ordered[int(np.floor(position))] / 2 + ordered[int(np.ceil(position))] / 2)


def _typical(values: Floats) -> float:
    sizes = np.abs(values[subsample(values.size, 4096)])
    sizes = np.sort(sizes[sizes > 0])
    return float(sizes[9 * (sizes.size - 1) // 10]) if sizes.size else 0.0
