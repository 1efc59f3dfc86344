"""The shear correlation of given pairs of galaxies."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from functools import reduce
from operator import add
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from pdfsym import _core
from pdfsym._base import plots
from pdfsym._base.checks import (
    Array,
    Counts,
    Floats,
    choice,
    filled,
    integer,
    positive,
    rising_edges,
    warn,
    with_options,
)
from pdfsym._base.columns import ESTIMATORS, Kind, column_names, one_kind, raw_columns
from pdfsym._base.results import Result
from pdfsym._base.sampling import Seed, entropy, generator, subsample
from pdfsym._base.tasks import blocks, ordered_map, thread_count
from pdfsym.catalog.catalog import Catalog, as_catalog, read_columns
from pdfsym.catalog.conventions import undistorted
from pdfsym.catalog.rotation import check_angles
from pdfsym.catalog.rows import Influence, Rows, Shapes, usable
from pdfsym.catalog.selection import Losses, refuse_detected, with_overflowing
from pdfsym.fitting.methods import Method, choose_method
from pdfsym.fitting.pseudo_shear import PairGrid, search_pairs
from pdfsym.fitting.ratio import RatioSums, total_sums
from pdfsym.fitting.solver import Minimum, chi_squared, solve
from pdfsym.fitting.symmetrization import LEAST_IN_BIN, FirstGuess
from pdfsym_options import CatalogOptions, FitOptions

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_REPEATS = 1000

_BLOCK = 1 << 16


@dataclass(frozen=True)
class PairCorrelation(Result):
    """⟨g_t g_t′⟩ and ⟨g_× g_×′⟩ about the pairs' lines.

    The errors are those of independent pairs.
    """

    tt: float
    """The correlation of the tangential components."""
    xx: float
    """The correlation of the cross components."""
    tt_err: float
    """One sigma of tt."""
    xx_err: float
    """One sigma of xx."""
    method: str
    """The method that was used."""
    n_used: int
    """Pairs that were fitted."""
    n_excluded: int
    """Pairs left out because either galaxy is flagged or not finite."""
    variance: tuple[float, ...] = ()
    """The pseudo-shears' variance for each component, with method="pdf"."""
    panels: tuple[plots.Panel, ...] = field(default=(), repr=False, compare=False)
    """What `plot` draws."""

    def __repr__(self) -> str:
        return (
            f"PairCorrelation({self._with_errors('tt', 'xx')}, method={self.method!r}, "
            f"{self.n_used} pairs used, {self.n_excluded} left out)"
        )

    def to_table(self) -> Table:
        """Return the result as one row."""
        names = ("tt", "xx", "tt_err", "xx_err", "method", "n_used", "n_excluded")
        return Table(
            [{name: getattr(self, name) for name in names}], meta={"variance": self.variance}
        )

    def plot(self) -> "Figure":
        """Draw χ², and the asymmetry of the joint PDF before and after.

        Returns
        -------
        matplotlib.figure.Figure
            The fit of the tangential and the cross correlation.
        """
        return plots.joint_pdfs(plots.named(("ξ_tt", "ξ_××"), self.panels))


@with_options
def pair_correlation(
    first: Any,
    second: Any,
    angle: ArrayLike = 0.0,
    *,
    method: str | None = None,
    bins: int = 8,
    repeats: int = 1,
    seed: Seed = None,
    variance: float | None = None,
    trial_range: tuple[float, float] | None = None,
    normalize: bool = False,
    reading: CatalogOptions,
) -> PairCorrelation:
    """Measure the shear correlation of pairs, where row i of each catalogue is a pair.

    Parameters
    ----------
    first, second
        Catalogues of one length, with the columns G1 G2 N U V. Both galaxies of a pair must meet
        any condition `where`.
    angle
        Of each pair's line, in radians from +x.
    method
        "pdf" symmetrises the joint PDF. "mean" is Σ G G′ / Σ N N′. By default it is "pdf" if the
        galaxies are bright, and else a mean in which the brightest count alike.
    bins
        On each axis of the joint PDF; even, and at most 32.
    repeats
        How many times each pair draws pseudo-shears.
    seed
        Fixes the pseudo-shears, whatever the threads.
    variance
        Of the pseudo-shears; it must exceed the correlation. By default it is just large enough.
    trial_range
        The lowest and highest correlation to try first. It moves if the minimum lies outside.
    normalize
        Divide the estimators by flux² first.

    Returns
    -------
    PairCorrelation
        `tt` = ⟨g_t g_t′⟩ and `xx` = ⟨g_× g_×′⟩, with their errors.

    Notes
    -----
    Method "pdf" is that of section 3.3 of the paper.

    Examples
    --------
    >>> rings = pdfsym.mocks.PointGalaxies("ring", size=32)
    >>> found = pdfsym.pair_correlation(*pdfsym.mocks.pairs(rings, 5000, seed=0), seed=0)
    >>> abs(found.tt - 1e-4) < 3 * found.tt_err
    True
    """
    if method is not None:
        choice("method", method, ("pdf", "mean"))
    how = choose_method(
        FitOptions(method=method, bins=bins, normalize=normalize), _core.MAX_PAIR_BINS
    )
    repeats, root = integer("repeats", repeats, 1, MAX_REPEATS), entropy(seed)
    start = _check_range(
        trial_range, variance if variance is None else positive("variance", variance)
    )
    workers = thread_count(reading.threads)
    pairs = _Pairs(as_catalog(first, reading), as_catalog(second, reading), angle, how)
    how = pairs.method
    (tt, xx), variances = how.fit(_PairSample(pairs, repeats, root, start, variance, workers))
    return PairCorrelation(
        tt=tt.value,
        xx=xx.value,
        tt_err=tt.error,
        xx_err=xx.error,
        method=how.name,
        n_used=pairs.size,
        n_excluded=pairs.keep.size - pairs.size,
        variance=variances,
        panels=(tt, xx),
    )


class _Pairs:
    """Two catalogues, read a block at a time along their lines."""

    def __init__(self, one: Catalog, other: Catalog, angle: ArrayLike, method: Method) -> None:
        ends = [undistorted(read_columns(end, (), keeps_rows=True)) for end in (one, other)]
        names = [*ESTIMATORS, *(["flux"] if method.normalize else [])]
        for end in () if method.is_named else ends:
            refuse_detected(end)
        losses = Losses.total(map(Losses.of, ends))
        losses.check(method.is_named)
        first, second = map(with_overflowing, ends) if losses.keeps_overflowing else ends
        shared = {"flux", "snr_f"}.intersection(*map(column_names, ends))
        read = [*names, *(() if method.is_named else shared)]
        given = {"first": first, "second": second}
        self._ends = [raw_columns(catalog, read, what) for what, catalog in given.items()]
        lengths = [len(end["N"]) for end in self._ends]
        if lengths[0] != lengths[1]:
            raise ValueError(f"first and second must have equal lengths, not {lengths}")
        one_kind(Kind.of(end.colnames, end.meta) for end in (first, second))
        self._angle = check_angles(angle, lengths[0])
        self.keep = usable(first, names, "first") & usable(second, names, "second")
        self.size = int(np.count_nonzero(self.keep))
        if self.size == 0:
            raise ValueError(f"the sample is empty: none of {lengths[0]} pairs is usable")
        sampled = np.flatnonzero(self.keep)[subsample(self.size)]
        rows = Rows.join([_rows(end, sampled) for end in self._ends])
        self.method = method.chosen(rows, losses.keeps_overflowing)

    def take(self, rows: slice | Array) -> Floats:
        """Return the usable pairs among some rows, as (component, G or B, end, pair)."""
        keep = self.keep[rows]
        angle = filled(self._angle[rows][keep])
        ends = [self._along_line(end, rows, keep, angle) for end in self._ends]
        return np.stack(ends, axis=2)

    def __iter__(self) -> Iterator[Floats]:
        return map(self.take, blocks(self.keep.size, _BLOCK, "rotate", "pairs"))

    def subsample(self) -> Floats:
        """Return a subsample, as `take` does."""
        return self.take(np.flatnonzero(self.keep)[subsample(self.size)])

    def _along_line(
        self, end: Mapping[str, Array], rows: slice | Array, keep: Array, angle: Floats
    ) -> Floats:
        shapes = self.method.shapes(_rows(end, rows).where(keep))
        return np.array([(-G, B) for G, B in shapes.turned(angle).components()])


def _rows(end: Mapping[str, Array], chosen: slice | Array) -> Rows:
    columns = {name: filled(column[chosen]) for name, column in end.items()}
    return Rows(columns, np.ones(len(columns["N"]), bool))


def _scaled_components(
    sample: _Pairs, bins: int
) -> list[tuple[Array, tuple[FirstGuess, FirstGuess]]]:
    """Return each component's float32 (G or B, end, pair), scaled to about 1, and its guesses."""
    sampled = sample.subsample()
    scale = np.abs(sampled).mean(axis=(0, 1, 3))[:, None]
    scale[scale == 0] = 1
    guesses = [
        [FirstGuess.of(G, B, bins) for G, B in each.swapaxes(0, 1)] for each in sampled / scale
    ]
    null = np.array([[[p.binning.null_g, p.binning.null_b] for p in ends] for ends in guesses])
    values, start = np.empty((2, 2, 2, sample.size), np.float32), 0
    for block in sample:
        block /= scale
        block *= (np.abs(block) > null.swapaxes(1, 2)[..., None]).any(axis=1, keepdims=True)
        values[..., start : start + block.shape[-1]] = block
        start += block.shape[-1]
    return [(each, (one, two)) for each, (one, two) in zip(values, guesses, strict=True)]


@dataclass(frozen=True)
class _Counter:
    """Counts one component, with the same normal deviates in every pass."""

    values: Array
    repeats: int
    seed: tuple[int, int]
    threads: int

    def count(self, grid: PairGrid) -> Counts:
        core_grid = grid.for_core()

        def work(rows: slice) -> Counts:
            (g1, g2), (b1, b2) = self.values[..., rows]
            rng = generator(*self.seed, rows.start)
            draws = (rng.standard_normal((2, g1.size), np.float32) for _ in range(self.repeats))
            return reduce(add, (_core.count_pairs(core_grid, g1, b1, g2, b2, z) for z in draws))

        size = self.values.shape[-1]
        pieces = blocks(size, max(_BLOCK // self.repeats, 1024), "count", "pairs")
        return reduce(add, ordered_map(work, pieces, self.threads if size > _BLOCK else 1))

    def panel(self, minimum: Minimum, grid: PairGrid) -> plots.Panel:
        """Return the result, with its error allowing for repeats of a pair being alike."""
        G, B = self.values[..., subsample(self.values.shape[-1])]
        rng = generator(*self.seed)
        after, again = (grid.smear(G, B, minimum.value, rng) for _ in range(2))
        one, two = (grid.first.score(x) * grid.second.score(y) for x, y in (after, again))
        likeness = float(2 * (one @ two) / (one @ one + two @ two))
        inflation = 1 + (self.repeats - 1) * max(likeness, 0)
        chi2 = chi_squared(minimum.counts) / inflation
        return plots.Panel(
            minimum.trials, chi2, minimum.value, minimum.error * inflation**0.5, G, after
        )


@dataclass(frozen=True)
class _PairSample:
    """Pairs to fit. A fit gives each component's panel, and its pseudo-shears' variance."""

    pairs: _Pairs
    repeats: int
    seed: int
    start: tuple[float, float] | None
    variance: float | None
    threads: int

    def average(self) -> tuple[list[plots.Panel], tuple[float, ...]]:
        sums, influences, numbers = [], [], np.flatnonzero(self.pairs.keep)
        for block in self.pairs:
            products, response = block[:, 0].prod(axis=1), block[:, 1].mean(axis=0).prod(axis=0)
            sums.append([RatioSums.of(each, response) for each in products])
            influence = Influence.of(Shapes(products[0], products[1], response).influence())
            influences.append(
                replace(influence, labels=tuple(f"row {numbers[i]}" for i in influence.rows))
            )
            numbers = numbers[len(response) :]
        Influence.join(influences).advise()
        total = total_sums(sums)
        panels = [
            plots.parabola(*each.solve(), G, G[:, :0])
            for each, G in zip(total, self.pairs.subsample()[:, 0], strict=True)
        ]
        return panels, ()

    def symmetrize(self, bins: int) -> tuple[list[plots.Panel], tuple[float, ...]]:
        panels, variances, size = [], [], self.pairs.size
        for stream, (values, guesses) in enumerate(_scaled_components(self.pairs, bins)):
            counter = _Counter(values, self.repeats, (self.seed, stream), self.threads)
            search = search_pairs(
                guesses, bins, size * self.repeats, start=self.start, variance=self.variance
            )
            minimum, grid = solve(search, counter.count)
            panels.append(counter.panel(minimum, grid))
            variances.append(grid.variance)
        if bins > 2 and size < LEAST_IN_BIN * bins**2 / 4:
            warn(
                f"{size} pairs are too few for {bins}×{bins} bins, so the error is not reliable. "
                "Use fewer bins"
            )
        return panels, tuple(variances)


def _check_range(trial_range: Any, variance: float | None) -> tuple[float, float] | None:
    if trial_range is None:
        return None
    ends = rising_edges("trial_range", trial_range)
    if ends.size != 2:
        raise ValueError(f"trial_range must be (lowest, highest), not {trial_range}")
    if variance is not None and np.abs(ends).max() > variance:
        raise ValueError(
            f"trial_range {trial_range} exceeds variance={variance:g}, so the pseudo-shears' "
            "covariance would not be positive"
        )
    return float(ends[0]), float(ends[1])
