"""One shear for a whole catalogue."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial, reduce
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table

from pdfsym._base import plots
from pdfsym._base.checks import Array, Counts, Floats
from pdfsym._base.subsamples import subsample
from pdfsym._base.tasks import task_threads
from pdfsym.catalogs.repeats import Galaxies
from pdfsym.catalogs.rows import Rows
from pdfsym.catalogs.shapes import Shapes
from pdfsym.files.lists import described, load, of_survey
from pdfsym.files.runs.chunks import Chunks
from pdfsym.files.runs.store import Store
from pdfsym.fitting.counts import Binning, Points, fold
from pdfsym.fitting.methods import Method
from pdfsym.fitting.ratio import RatioSums, total_sums
from pdfsym.fitting.score.weights import ScoreWeights
from pdfsym.fitting.solver import or_raise, solve_together
from pdfsym.fitting.symmetrization import PLOTTED_POINTS, Symmetrization, advise, search_shift

from .reading import ADDED, ID, Reading, directions_of, warn_of_rows, weighted_shapes
from .records import merged, packed, stacked, unstacked
from .responses import CopySums, Responses
from .strong import StrongGroups, strong_share

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Requests = dict[int, tuple[Binning, Floats]]


@dataclass(frozen=True)
class Shear:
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
            f"Shear(g1={plots.with_error(self.g1, self.g1_err)}, "
            f"g2={plots.with_error(self.g2, self.g2_err)}, method={self.method!r}, "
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


def shear(
    catalog: Any,
    *,
    method: str | None = None,
    bins: int = 8,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
    weight_column: str | None = None,
    id_column: str | None = None,
    survey: str | None = None,
    threads: int | None = None,
    client: Any = None,
    skip_unreadable: bool = False,
) -> Shear:
    """Measure the one shear of a catalogue of estimators.

    Parameters
    ----------
    catalog
        Anything indexed by the column names G1 G2 N U V; or by e1 e2 R, which gives Σe / ΣR
        whatever the method. Without R, e1 e2 are taken as calibrated. Rows with non-zero `flags`,
        or with a failure code such as −999, are left out.
        A list of catalogues, or of their files, is taken as one, a part at a time. One with
        sheared copies, which has the column `shear_type`, takes its response from them.
    method
        "pdf" symmetrises G1 − g1 (N + U) and G2 − g2 (N − U). "mean" is ΣG / ΣN.
        "score" is joint symmetrisation, which needs the extended columns of `measure`. By default
        it is "score" if the rows allow that, or else "pdf" if they are bright, or else a mean.
        The result's `method` says which. Stamps that no method can measure are then refused.
    bins
        The even number of bins for "pdf".
    normalize
        Divide the estimators by flux² first, so that bright galaxies do not rule the mean.
    weights
        For "score", from `learn_weights`. By default they are learnt from the catalogue.
    weight_column
        The column of each row's weight, which must not depend on its shape. "pdf" then takes its
        smooth form, an average.
    id_column
        Rows that share a value in this column are one galaxy, and are averaged first. The rows
        of frames that overlap need none: they are known by their places on the sky, and added.
    survey
        For a survey's public catalogue, the name of its recipe, as for `read_catalog`.
    threads
        By default, all cores.
    client
        A Dask client, whose workers then read and count the parts.
    skip_unreadable
        Go on without files that cannot be read, and name them in the result's `failed`.

    Returns
    -------
    Shear
        The reduced shear `g1 g2`, its errors `g1_err g2_err`, and the rows used and left out.

    Notes
    -----
    Method "pdf" is that of section 3.2 of the paper. A strong shear is exact, unless "pdf" or
    "mean" is named, or the catalogue has e1 e2 but no copies.

    Examples
    --------
    >>> catalog = pdfsym.mocks.PointGalaxies("ring", size=32).catalog(2000, g1=0.02, seed=0)
    >>> print(f"{pdfsym.shear(catalog).g1:.3f}")
    0.020
    """
    reading = Reading.of(method, normalize, weights, weight_column, id_column, bins)
    parts, loader = of_survey(catalog, survey), partial(load, wanted=reading.names)
    reading, chunks = reading.settled(
        lambda how: Chunks(parts, how, client, skip_unreadable, how.summary, load=loader),
        lambda read: read.summaries,
    )
    warn_of_rows(chunks.summaries, chunks.names, binned=False)
    sampled = chunks.subsample()
    how = reading.suited_to(sampled).near(sampled)
    galaxies = _Catalog(chunks, sampled, how, task_threads(threads, client))
    how, (one, two), fits = galaxies.to_all_orders(*how.fit(galaxies))
    counted = (chunks.size, chunks.excluded, chunks.failed)
    values = (one.value, two.value, one.error, two.error)
    return Shear(
        *values,
        how.name,
        chunks.axes,
        *counted,
        fits,
        (one, two),
        how.weights,
        **described(chunks.settings),
    )


@dataclass(frozen=True)
class _Catalog:
    """Galaxies to fit. A fit gives each component's panel, and its symmetrisation if it has one."""

    chunks: Chunks
    subsample: Rows
    method: Method
    threads: int | None

    def average(self) -> tuple[list[plots.Panel], tuple[Symmetrization, ...]]:
        response = None
        if self.chunks.holds_copies:
            response = Responses.of(CopySums.join(self.chunks.map_copies(CopySums.of)))
        found = [each.solve() for each in total_sums(self._sums())]
        if response is not None:
            whole = response.of_whole()
            scaled = (whole.calibrated(i, *own) for i, own in enumerate(found))
            found = [(value.item(), error.item()) for value, error in scaled]
        return self._panels(self.method, found), ()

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
        found = [(float(g.real), errors[0].item()), (float(g.imag), errors[1].item())]
        return strong.method, self._panels(strong.method, found), ()

    def _panels(self, method: Method, found: list[tuple[float, float]]) -> list[plots.Panel]:
        shown = method.shapes(self.subsample.take(subsample(len(self.subsample), PLOTTED_POINTS)))
        return [
            plots.parabola(value, error, e, e - value * shown.R)
            for (value, error), e in zip(found, (shown.e1, shown.e2), strict=True)
        ]

    def _sums(self) -> Iterator[list[RatioSums]]:
        if ID not in self.subsample.columns:
            yield from self.chunks.map(_chunk_sums, self.method)
            return
        with Store() as store:
            for rows in store.buckets(
                self.chunks.map(_records, self.method), "id", self.chunks.size
            ):
                galaxies = merged(
                    rows, Galaxies.of(rows["id"], rows["xyz"], rows["added"]), "shapes"
                )
                yield _ratio_sums(unstacked(galaxies["shapes"]))

    def symmetrize(self, bins: int) -> tuple[list[plots.Panel], tuple[Symmetrization, ...]]:
        def count(requests: Requests) -> dict[int, Counts]:
            totals = dict.fromkeys(requests, np.zeros((), np.int64))
            for counts in self.chunks.map(_count, self.method, requests, self.threads):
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
    return strong.sums(rows, lambda own: (np.zeros(len(own), int), None))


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
