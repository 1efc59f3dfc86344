"""One shear for a whole catalogue."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from . import plots
from .catalog import Rows
from .checks import Array, Counts, Floats
from .cluster import task_threads
from .counts import Binning, Points, fold
from .methods import Method
from .parts import Parts
from .pilots import pilot_rows
from .ratio import RatioSums
from .score.weights import ScoreWeights, learn
from .solver import NoMinimumError, or_raise, solve_together
from .symmetrization import PLOTTED_POINTS, Symmetrization, advise, search_shift

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A step of this size leaves an error of about its cube.
_SMALL_STEP = 0.003
_MOST_STEPS, _MOST_SHEAR = 20, 0.7
# The first, smooth weights are learnt from this many rows.
_FIRST_ROWS = 1000

Requests = dict[int, tuple[Binning, Floats]]


@dataclass(frozen=True)
class Shear:
    """The reduced shear of a catalogue.

    The errors are those of independent galaxies: shape and pixel noise, but no cosmic variance
    and no error of the PSF.
    """

    g1: float
    g2: float
    g1_err: float
    g2_err: float
    method: str
    frame: str
    n_used: int
    n_excluded: int
    """Rows left out for their flags, or for values that are not finite."""
    failed: tuple[str, ...] = ()
    """Why each file that was skipped could not be read."""
    fits: tuple[Symmetrization, ...] = field(default=(), repr=False, compare=False)
    """With method="pdf", each component's fit: its interval, χ² and p-value."""
    panels: tuple[plots.Panel, ...] = field(default=(), repr=False, compare=False)
    weights: ScoreWeights | None = field(default=None, repr=False, compare=False)
    """With method="score", the weights that were used. Learnt ones suit one constant shear."""

    def __repr__(self) -> str:
        return (
            f"Shear(g1={plots.with_error(self.g1, self.g1_err)}, "
            f"g2={plots.with_error(self.g2, self.g2_err)}, method={self.method!r}, "
            f"{self.frame} frame, {self.n_used} rows used, {self.n_excluded} left out)"
        )

    def to_table(self) -> Table:
        """Return the result as one row."""
        names = ("g1", "g2", "g1_err", "g2_err", "method", "frame", "n_used", "n_excluded")
        row = {name: getattr(self, name) for name in names}
        for name, fit in zip(("g1", "g2"), self.fits, strict=False):
            row |= {f"{name}_chi2": fit.chi2, f"{name}_p_value": fit.p_value}
        return Table([row])

    def plot(self) -> "Figure":
        """Draw, for each component, χ² and the PDF before and after."""
        return plots.symmetrizations(plots.named(("g1", "g2"), self.panels))


def shear(
    catalog: Any,
    *,
    method: str = "pdf",
    bins: int = 8,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
    threads: int | None = None,
    client: Any = None,
    skip_unreadable: bool = False,
) -> Shear:
    """Measure the one shear of a catalogue of estimators.

    Parameters
    ----------
    catalog
        Anything indexed by the column names G1 G2 N U V. Rows with non-zero `flags` are left out.
        A list of catalogues, or of their files, is taken as one, a part at a time.
    method
        "pdf" symmetrises G1 − g1 (N + U) and G2 − g2 (N − U). "mean" is ΣG / ΣN.
        "score" is joint symmetrisation, which needs `measure(..., extended=True)`.
    bins
        The even number of bins for "pdf".
    normalize
        Divide the estimators by flux² first, so that bright galaxies do not rule the mean.
    weights
        For "score", from `learn_weights`. By default they are learnt from the catalogue.
    threads
        By default, all cores.
    client
        A Dask client, whose workers then read and count the parts.
    skip_unreadable
        Go on without files that cannot be read, and name them in the result's `failed`.
    """
    how = Method(method, bins, normalize, weights)
    parts = Parts(catalog, partial(how.select, allow_empty=True), client, skip_unreadable)
    few = parts.pilot()
    fits: tuple[Symmetrization, ...] = ()
    if method == "pdf":
        fits = _symmetrize(parts, few, bins, task_threads(threads, client))
        advise(fits[0])
        one, two = (fit.panel() for fit in fits)
    else:
        weights, about = _settle_score(few, weights) if method == "score" else (None, 0j)
        sums = _total_sums(parts.map(_ratio_sums, weights, about))
        e, response = _shapes(few.take(pilot_rows(len(few), PLOTTED_POINTS)), weights, about)
        one, two = _ratio_panel(sums[0], e.real, response), _ratio_panel(sums[1], e.imag, response)
        sums[0].advise()
    counted = (parts.size, parts.excluded, parts.failed)
    values = (one.value, two.value, one.error, two.error)
    return Shear(*values, method, parts.frame, *counted, fits, (one, two), weights)


def _symmetrize(
    parts: Parts, few: Rows, bins: int, threads: int | None
) -> tuple[Symmetrization, ...]:
    def count(requests: Requests) -> dict[int, Counts]:
        totals = dict.fromkeys(requests, np.zeros((), np.int64))
        for counts in parts.map(_count, requests, threads):
            totals = {key: totals[key] + counts[key] for key in totals}
        return totals

    searches = {i: search_shift(G, B, parts.size, bins) for i, (G, B) in enumerate(components(few))}
    return tuple(map(or_raise, solve_together(searches, count).values()))


def _count(rows: Rows, requests: Requests, threads: int | None) -> dict[int, Counts]:
    points = [Points(G, B, threads) for G, B in components(rows)]
    return {key: fold(points[key].count(*request)) for key, request in requests.items()}


def _shapes(rows: Rows, weights: ScoreWeights | None, about: complex) -> tuple[Array, Floats]:
    return (
        (rows["G1"] + 1j * rows["G2"], rows["N"])
        if weights is None
        else weights.shapes(rows, about)
    )


def _ratio_sums(rows: Rows, weights: ScoreWeights | None, about: complex) -> list[RatioSums]:
    e, response = _shapes(rows, weights, about)
    return [RatioSums.of(part, response) for part in (e.real, e.imag)]


def _total_sums(parts: Iterable[list[RatioSums]]) -> list[RatioSums]:
    return [reduce(add, each) for each in zip(*parts, strict=True)]


def _settle_score(few: Rows, given: ScoreWeights | None) -> tuple[ScoreWeights, complex]:
    """Return weights, and a shear to expand about that Newton's method finds on a subsample."""
    weights = given or learn(few.take(pilot_rows(len(few), _FIRST_ROWS)), linear=False)
    about = _newton(few, weights, 0j)
    if given is None:
        weights = learn(few, about, linear=False)
        about = _newton(few, weights, about)
    return weights, about


def _newton(rows: Rows, weights: ScoreWeights, about: complex) -> complex:
    for _ in range(_MOST_STEPS):
        step = complex(*(sums.solve()[0] for sums in _ratio_sums(rows, weights, about))) - about
        about += step
        if abs(step) < _SMALL_STEP and abs(about) < _MOST_SHEAR:
            return about
    raise NoMinimumError(
        f"method='score' does not settle on a shear under {_MOST_SHEAR}: the shear is too large, "
        "or the galaxies too few"
    )


def components(rows: Rows) -> list[tuple[Floats, Floats]]:
    """Return G and its response B for g1 and for g2."""
    return [(rows["G1"], rows["N"] + rows["U"]), (rows["G2"], rows["N"] - rows["U"])]


def _ratio_panel(sums: RatioSums, e: Floats, response: Floats) -> plots.Panel:
    value, error = sums.solve()
    return plots.parabola(value, error, e, e - value * response)
