"""One shear for a whole catalogue."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from pdfsym._base import plots
from pdfsym._base.checks import Array, Counts, Floats, with_options
from pdfsym._base.results import Result
from pdfsym._base.sampling import subsample
from pdfsym._base.tasks import task_threads
from pdfsym.catalog.catalog import Catalog, Chunks, as_catalog, calibration_of
from pdfsym.catalog.rows import Rows, Shapes
from pdfsym.fitting.counts import Binning, Points, fold
from pdfsym.fitting.methods import Method
from pdfsym.fitting.ratio import RatioSums, total_sums
from pdfsym.fitting.score import ScoreWeights
from pdfsym.fitting.solver import or_raise, solve_together
from pdfsym.fitting.symmetrization import PLOTTED_POINTS, Symmetrization, advise, search_shift
from pdfsym_options import CatalogOptions, FitOptions

from .records import Galaxies, Store, merged, packed, stacked, unstacked
from .responses import CopySums, Responses
from .sample import ADDED, ID, Needs, Sample, directions_of, weighted_shapes
from .strong import StrongGroups, strong_share

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Requests = dict[int, tuple[Binning, Floats]]


@dataclass(frozen=True)
class Shear(Result):
    """The reduced shear of a catalogue.

    The errors are those of independent galaxies: shape and pixel noise, but no cosmic variance
    and no error of the PSF.
    """

    g1: float
    """Positive for a stretch along x."""
    g2: float
    """Positive for a stretch along x = y."""
    g1_err: float
    """One sigma of g1."""
    g2_err: float
    """One sigma of g2."""
    method: str
    """The method that was used."""
    frame: str
    """The axes: "pixel", or "sky" for west and north."""
    n_used: int
    """Rows that were fitted."""
    n_excluded: int
    """Rows left out for their flags, or for values that are not finite."""
    failed: tuple[str, ...] = ()
    """Why each file that was skipped could not be read."""
    fits: tuple[Symmetrization, ...] = field(default=(), repr=False, compare=False)
    """With method="pdf", each component's fit: its interval, χ² and p-value."""
    panels: tuple[plots.Panel, ...] = field(default=(), repr=False, compare=False)
    """What `plot` draws."""
    weights: ScoreWeights | None = field(default=None, repr=False, compare=False)
    """With method="score", the weights that were used. Learnt ones suit one constant shear."""
    survey: str | None = None
    """The survey whose recipe was applied."""
    calibration: str | None = None
    """How the shapes of another code's catalogue were brought to shear."""

    def __repr__(self) -> str:
        return (
            f"Shear({self._with_errors('g1', 'g2')}, method={self.method!r}, "
            f"{self.frame} frame, {self.n_used} rows used, {self.n_excluded} left out"
            + (f"; {self.calibration})" if self.calibration else ")")
        )

    def to_table(self) -> Table:
        """Return the result as one row."""
        names = ("g1", "g2", "g1_err", "g2_err", "method", "frame", "n_used", "n_excluded")
        row = {name: getattr(self, name) for name in names}
        for name, fit in zip(("g1", "g2"), self.fits, strict=False):
            row |= {f"{name}_chi2": fit.chi2, f"{name}_p_value": fit.p_value}
        said = {"survey": self.survey, "calibration": self.calibration}
        return Table([row], meta={name: text for name, text in said.items() if text})

    def plot(self) -> "Figure":
        """Draw, for each component, χ² and the PDF before and after.

        Returns
        -------
        matplotlib.figure.Figure
            The fit of g1 and of g2.
        """
        return plots.symmetrizations(plots.named(("g1", "g2"), self.panels))


@with_options
def shear(
    catalog: Any, *, fit: FitOptions, reading: CatalogOptions, skip_unreadable: bool = False
) -> Shear:
    """Measure the one shear of a catalogue.

    Parameters
    ----------
    catalog
        A Catalog, or anything that it takes: a file, anything indexed by column name, or a list of
        those. It holds the estimators G1 G2 N U V, or e1 e2 R, which give Σe / ΣR. Without R, e1 e2
        are taken as calibrated. One with sheared copies takes its response from them.
    skip_unreadable
        Go on without files that cannot be read, and name them in the result's `failed`.

    Returns
    -------
    Shear
        The reduced shear `g1 g2`, its errors `g1_err g2_err`, and the rows used and left out.

    Notes
    -----
    Method "pdf" symmetrises G1 − g1 (N + U) and G2 − g2 (N − U), as in section 3.2 of the paper,
    and "mean" is ΣG / ΣN. A strong shear is exact, unless one of those two is named, or the
    catalogue has e1 e2 but no copies.

    Examples
    --------
    >>> catalog = pdfsym.mocks.PointGalaxies("ring", size=32).catalog(2000, g1=0.02, seed=0)
    >>> print(f"{pdfsym.shear(catalog).g1:.3f}")
    0.020
    """
    catalog = as_catalog(catalog, reading)
    sample = Sample.of(catalog, fit, Needs(), is_binned=False, skip_unreadable=skip_unreadable)
    chunks, method = sample.chunks, sample.method.near(sample.subsample)
    galaxies = _Galaxies(chunks, sample.subsample, method, catalog)
    method, (one, two), fits = galaxies.to_all_orders(*method.fit(galaxies))
    return Shear(
        g1=one.value,
        g2=two.value,
        g1_err=one.error,
        g2_err=two.error,
        method=method.name,
        frame=chunks.axes,
        n_used=chunks.size,
        n_excluded=chunks.excluded,
        failed=chunks.failed,
        fits=fits,
        panels=(one, two),
        weights=method.weights,
        **calibration_of(chunks.settings),
    )


@dataclass(frozen=True)
class _Galaxies:
    """Galaxies to fit. A fit gives each component's panel, and its symmetrisation if it has one."""

    chunks: Chunks
    subsample: Rows
    method: Method
    catalog: Catalog

    def average(self) -> tuple[list[plots.Panel], tuple[Symmetrization, ...]]:
        response = None
        if self.chunks.holds_copies:
            response = Responses.of(CopySums.join(self.chunks.map_copies(CopySums.of)))
        solved = [each.solve() for each in total_sums(self._sums())]
        if response is not None:
            whole = response.of_whole()
            scaled = (whole.calibrated(i, *solution) for i, solution in enumerate(solved))
            solved = [(value.item(), error.item()) for value, error in scaled]
        return self._panels(self.method, solved), ()

    def to_all_orders(
        self, panels: list[plots.Panel], fits: tuple[Symmetrization, ...]
    ) -> tuple[Method, list[plots.Panel], tuple[Symmetrization, ...]]:
        """Correct a fit if its shear is strong. Return it, after the method that gave it."""
        method, (one, two) = self.method, panels
        g, errors = np.array([one.value + 1j * two.value]), np.array([[one.error], [two.error]])
        share = strong_share(method, np.abs(g), errors.max(axis=0))
        share *= method.can_be_exact(self.chunks.holds_copies) and not method.is_published
        strong = StrongGroups.of(method, self.subsample, share)
        if strong is None:
            method.warn_if_strong(np.abs(g), errors.max())
            return method, panels, fits
        sums = reduce(add, self.chunks.map_copies(_strong_sums, strong))
        (g,), errors, _ = strong.solved(sums, g, errors)
        solved = [(float(g.real), errors[0].item()), (float(g.imag), errors[1].item())]
        return strong.method, self._panels(strong.method, solved), ()

    def _panels(self, method: Method, solved: list[tuple[float, float]]) -> list[plots.Panel]:
        shown = method.shapes(self.subsample.take(subsample(len(self.subsample), PLOTTED_POINTS)))
        return [
            plots.parabola(value, error, e, e - value * shown.R)
            for (value, error), e in zip(solved, (shown.e1, shown.e2), strict=True)
        ]

    def _sums(self) -> Iterator[list[RatioSums]]:
        if ID not in self.subsample.columns:
            yield from self.chunks.map(_chunk_sums, self.method)
            return
        with Store(self.catalog.max_memory) as store:
            for rows in store.buckets(
                self.chunks.map(_records, self.method), "id", self.chunks.size
            ):
                galaxies = merged(
                    rows, Galaxies.of(rows["id"], rows["xyz"], rows["added"]), "shapes"
                )
                yield _ratio_sums(unstacked(galaxies["shapes"]))

    def symmetrize(self, bins: int) -> tuple[list[plots.Panel], tuple[Symmetrization, ...]]:
        threads = task_threads(self.catalog.threads, self.catalog.client)

        def count(requests: Requests) -> dict[int, Counts]:
            totals = dict.fromkeys(requests, np.zeros((), np.int64))
            for counts in self.chunks.map(_count, self.method, requests, threads):
                totals = {key: totals[key] + counts[key] for key in totals}
            return totals

        components = enumerate(self.method.shapes(self.subsample).components())
        searches = {i: search_shift(G, B, self.chunks.size, bins) for i, (G, B) in components}
        fits = tuple(map(or_raise, solve_together(searches, count).values()))
        advise(fits[0])
        return [fit.panel() for fit in fits], fits


def _count(
    rows: Rows, method: Method, requests: Requests, threads: int | None
) -> dict[int, Counts]:
    points = [Points(G, B, threads) for G, B in method.shapes(rows).components()]
    return {key: fold(points[key].count(*request)) for key, request in requests.items()}


def _strong_sums(rows: Rows, strong: StrongGroups) -> Array:
    return strong.sums(rows, lambda some: (np.zeros(len(some), int), None))


def _records(rows: Rows, method: Method) -> Array:
    return packed(
        id=rows[ID],
        added=rows[ADDED],
        xyz=directions_of(rows),
        shapes=stacked(weighted_shapes(method, rows))[:, :3],
    )


def _chunk_sums(rows: Rows, method: Method) -> list[RatioSums]:
    return _ratio_sums(weighted_shapes(method, rows))


def _ratio_sums(shapes: Shapes) -> list[RatioSums]:
    return [RatioSums.of(e, shapes.R) for e in (shapes.e1, shapes.e2)]
