"""One shear for a whole catalogue."""

from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from . import plots
from .catalog import Rows, select_rows
from .checks import Counts, Floats, choice
from .cluster import task_threads
from .counts import Binning, Points, check_bins, fold
from .parts import Parts
from .ratio import RatioSums
from .solver import or_raise, solve_together
from .symmetrization import Symmetrization, advise, search_shift

if TYPE_CHECKING:
    from matplotlib.figure import Figure

METHODS = ("pdf", "mean")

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
        return plots.symmetrizations(dict(zip(("g1", "g2"), self.panels, strict=True)))


def shear(
    catalog: Any,
    *,
    method: str = "pdf",
    bins: int = 8,
    normalize: bool = False,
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
    bins
        The even number of bins for "pdf".
    normalize
        Divide the estimators by flux² first, so that bright galaxies do not rule the mean.
    threads
        By default, all cores.
    client
        A Dask client, whose workers then read and count the parts.
    skip_unreadable
        Go on without files that cannot be read, and name them in the result's `failed`.
    """
    choice("method", method, METHODS)
    bins = check_bins(bins)
    select = partial(select_rows, normalize=normalize, allow_empty=True)
    parts = Parts(catalog, select, client, skip_unreadable)
    about = (method, parts.frame, parts.size, parts.excluded, parts.failed)
    few = parts.pilot()
    if method == "pdf":
        fits = _symmetrize(parts, few, bins, task_threads(threads, client))
        advise(fits[0])
        return _shear_of([fit.panel() for fit in fits], about, fits)
    sums = [reduce(add, each) for each in zip(*parts.map(_ratio_sums), strict=True)]
    panels = [
        _ratio_panel(total, few[name], few["N"])
        for name, total in zip(("G1", "G2"), sums, strict=True)
    ]
    sums[0].advise()
    return _shear_of(panels, about)


def _symmetrize(parts: Parts, few: Rows, bins: int, threads: int | None) -> tuple[Symmetrization, ...]:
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


def _ratio_sums(rows: Rows) -> list[RatioSums]:
    return [RatioSums.of(rows[name], rows["N"]) for name in ("G1", "G2")]


def components(rows: Rows) -> list[tuple[Floats, Floats]]:
    """Return G and its response B for g1 and for g2."""
    return [(rows["G1"], rows["N"] + rows["U"]), (rows["G2"], rows["N"] - rows["U"])]


def _ratio_panel(sums: RatioSums, e: Floats, response: Floats) -> plots.Panel:
    value, error = sums.solve()
    return plots.parabola(value, error, e, e - value * response)


def _shear_of(
    panels: list[plots.Panel], about: tuple[str, str, int, int, tuple[str, ...]], fits: tuple[Symmetrization, ...] = ()
) -> Shear:
    one, two = panels
    return Shear(one.value, two.value, one.error, two.error, *about, fits, (one, two))
