"""The shear of each of many groups of galaxies."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, with_options
from pdfsym._base.columns import named_column
from pdfsym._base.results import CatalogResult
from pdfsym._base.tasks import blocks
from pdfsym.catalog.catalog import as_catalog, calibration_of
from pdfsym.catalog.rows import MAX_GROUPS, Rows, Shapes, absent, bin_indices, scrambled
from pdfsym.fitting.counts import Points
from pdfsym.fitting.methods import GivenShapes, Method
from pdfsym.fitting.ratio import grouped_ratios
from pdfsym.fitting.solver import NoMinimumError
from pdfsym.fitting.symmetrization import LEAST_IN_BIN, fit_sample
from pdfsym_options import CatalogOptions, FitOptions

from .records import Galaxies, field_of, has, merged, packed, stacked, unstacked
from .responses import CopySums, Responses
from .sample import ADDED, ID, WEIGHT, Needs, Sample, directions_of, weighted_shapes
from .strong import StrongGroups, strong_share

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LEAST_FOR_ERROR = 20
# The columns that are added to the rows.
_LABEL, _HAS_LABEL = " label", " has label"


@dataclass(frozen=True)
class GroupFitter:
    """A method that has been settled for a shear that varies."""

    method: Method

    def records(
        self, rows: Rows, group: Array, turn: Floats | None = None, known: Array | None = None
    ) -> Array:
        """Return the rows that are in a group, turned by an angle or with a known shear taken
        off.
        """
        shapes, ids = weighted_shapes(self.method, rows), rows.columns.get(ID)
        shapes = shapes if turn is None else shapes.turned(turn)
        shapes = shapes if known is None else shapes.unlensed(known)
        return packed(
            group=group,
            shapes=stacked(shapes),
            flux=shapes.flux,
            weight=rows[WEIGHT][:, None] if WEIGHT in rows.columns else None,
            id=ids,
            added=rows.columns.get(ADDED),
            xyz=None if ids is None else directions_of(rows),
        ).compress(group >= 0)

    def fit(self, records: Array, groups: Array, weighed: bool = False) -> dict[str, Any]:
        """Return the arrays of Groups, for the rising numbers of all the records' groups.

        If they are `weighed`, add each one's weight, and for e1 e2 R its response.
        """
        if len(groups) > MAX_GROUPS:
            raise ValueError(f"there are {len(groups)} groups; the limit is {MAX_GROUPS}")
        if has(records, "id"):
            ids = scrambled(records["id"], records["group"])
            galaxies = Galaxies.of(ids, records["xyz"], records["added"])
            records = merged(records, galaxies, "shapes", "weight")
        records = records.take(np.argsort(records["group"], kind="stable"))
        index = np.searchsorted(groups, records["group"])
        n = np.bincount(index, minlength=len(groups))
        shapes = replace(unstacked(records["shapes"]), flux=field_of(records, "flux"))
        fitted, methods = self.method.fit(_Members(shapes, n, self.method.name))
        (g1, g1_err), (g2, g2_err) = fitted
        reasons = ["no galaxies", "no response to shear", "one galaxy has no error"]
        terms = {
            "weight": records["weight"][:, 0] if has(records, "weight") else np.ones(len(index))
        }
        terms |= {"response": shapes.R} if isinstance(self.method, GivenShapes) else {}
        return {
            **{name: np.bincount(index, x, len(groups)) for name, x in terms.items() if weighed},
            **{"g1": g1, "g2": g2, "g1_err": g1_err, "g2_err": g2_err, "n": n, "methods": methods},
            "notes": np.select([n == 0, np.isnan(g1), n == 1], reasons, ""),
        }


def to_all_orders(
    groups: dict[str, Any],
    method: Method,
    sampled: Rows,
    has_copies: bool,
    sums_of: Callable[[StrongGroups], Array],
    numbers: Array | None = None,
    scale: float | None = None,
) -> dict[str, Any]:
    """Correct the arrays of Groups where the shear is strong.

    `numbers` and `scale` are as StrongGroups takes them.
    """
    g, errors = groups["g1"] + 1j * groups["g2"], np.array([groups["g1_err"], groups["g2_err"]])
    size, error = np.abs(g) * (groups["n"] >= _LEAST_FOR_ERROR), errors.max(axis=0)
    share = strong_share(method, size, error) * method.can_be_exact(has_copies)
    method.warn_if_strong(size * (share == 0), error)
    strong = StrongGroups.of(method, sampled, share, numbers)
    if strong is None:
        return groups
    chosen = share > 0
    g[chosen], errors[:, chosen], _ = strong.solved(
        sums_of(strong), g[chosen], errors[:, chosen], scale
    )
    methods = np.where(chosen, strong.method.name, groups["methods"])
    exact = {"g1": g.real, "g2": g.imag, "g1_err": errors[0], "g2_err": errors[1]}
    return groups | exact | {"methods": methods}


@dataclass(frozen=True)
class _Members:
    """Galaxies in order of group. A fit gives (component, value or error, group), and methods."""

    shapes: Shapes
    n: Array
    method: str

    def average(self) -> tuple[Floats, Array]:
        shapes, count = self.shapes.normalized(), len(self.n)
        index = np.repeat(np.arange(count), self.n)
        ratios = [grouped_ratios(e, shapes.R, index, count) for e in (shapes.e1, shapes.e2)]
        return np.array(ratios), np.full(count, self.method)

    def symmetrize(self, bins: int) -> tuple[Floats, Array]:
        fitted, is_dense, ends = self.average()[0], self.n >= 2 * LEAST_IN_BIN, np.cumsum(self.n)
        dense = np.flatnonzero(is_dense)
        for turn in blocks(dense.size, 1, "fit", "groups"):
            i = dense[turn.start]
            components = self.shapes.take(slice(ends[i] - self.n[i], ends[i])).components()
            suited = min(bins, self.n[i] // (2 * LEAST_IN_BIN) * 2)
            try:
                fits = [fit_sample(Points(G, B), suited) for G, B in components]
                fitted[:, :, i] = [(fit.value, fit.error) for fit in fits]
            except NoMinimumError:
                fitted[:, :, i] = np.nan
        return fitted, np.where(is_dense, self.method, "mean")


@dataclass(frozen=True, eq=False, repr=False)
class Groups(CatalogResult):
    """A shear for each group, with the errors of independent galaxies."""

    g1: Floats
    """Positive for a stretch along x."""
    g2: Floats
    """Positive for a stretch along x = y."""
    g1_err: Floats
    """One sigma of g1."""
    g2_err: Floats
    """One sigma of g2."""
    n: Array
    """Galaxies in each group."""
    methods: Array
    """What each group used. "pdf" gives way to "mean" under 200 galaxies, or for a strong shear."""
    notes: Array
    """Why a group or its error is NaN."""
    method: str
    """The method that was named or chosen."""
    n_excluded: int
    """Rows that are flagged, not finite, or in no group."""


@dataclass(frozen=True, eq=False, repr=False)
class GroupedShear(Groups):
    """The shear in each bin of a column, or for each of its values."""

    group: Array
    """The column's value, or its mean in the bin."""
    by: str
    """The column's name."""
    edges: tuple[float, ...]
    """Of its bins; empty if each value is a group."""

    shown = ("group", "n", "g1", "g1_err", "g2", "g2_err", "methods", "notes")

    def plot(self) -> "Figure":
        """Draw both components against the column.

        Returns
        -------
        matplotlib.figure.Figure
            The shear of each group, with its error bar.
        """
        values = np.array([[self.g1, self.g1_err], [self.g2, self.g2_err]])
        return plots.profiles({"": (self.group, values)}, self.by, ("g1", "g2"), log=False)


@with_options
def shear_by(
    catalog: Any,
    by: str,
    edges: ArrayLike | int | None = None,
    *,
    fit: FitOptions,
    reading: CatalogOptions,
) -> GroupedShear:
    """Measure the shear in bins of a column, or for each of its values.

    Parameters
    ----------
    catalog
        As for `shear`.
    by
        The column's name. One that shear changes, such as a size or an ordinary SNR, biases each
        bin, unless the catalogue has sheared copies.
    edges
        Of the bins, in the column's units; the last includes its upper edge. A number of bins gives
        them equal counts. Without it, each value is a group.

    Returns
    -------
    GroupedShear
        For each `group`: `n` galaxies, and `g1 g2 g1_err g2_err` as `shear` gives them.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> catalog = mock.catalog(4000, g1=0.05, seed=0, jacobian=np.eye(2))
    >>> catalog["ra"], catalog["dec"] = np.random.default_rng(0).uniform(0, 0.3, (2, 4000))
    >>> pdfsym.shear_by(catalog, "dec", 2).n.tolist()
    [2000, 2000]
    """
    needs = _Labels(groups=(by,)) if edges is None else Needs(numbers=(by,))
    sample = Sample.of(as_catalog(catalog, reading), fit, needs, is_whole=True)
    rows, settings = sample.subsample, sample.chunks.settings
    if edges is None:
        limits = np.empty(0)
        names = np.unique(rows[_LABEL][rows[_HAS_LABEL]])
        group_of = partial(_places_among, names)
        index = group_of(rows)
    else:
        upper = settings.upper_edges and by.lower() in ("z", "z_b") and np.ndim(edges) > 0
        limits, index = bin_indices(rows[by], edges, upper)
        group_of = partial(_bins_of, by, limits, upper)
        counts = np.bincount(index + 1, minlength=limits.size)[1:]
        sums = np.bincount(index + 1, rows[by], limits.size)[1:]
        names = np.where(counts, sums / np.maximum(counts, 1), (limits[1:] + limits[:-1]) / 2)
    fitter = GroupFitter(sample.method.settled(rows))
    groups = fitter.fit(fitter.records(rows, index), np.arange(len(names)))
    has_copies = rows.sheared is not None
    if has_copies:
        of_copies = CopySums.of(rows, lambda some: (group_of(some), 1))
        groups = Responses.of(of_copies, len(names)).applied(groups)

    def sums_of(strong: StrongGroups) -> Array:
        return strong.sums(rows, lambda some: (group_of(some), None))

    return GroupedShear(
        **to_all_orders(groups, fitter.method, rows, has_copies, sums_of),
        **calibration_of(settings),
        method=sample.method.name,
        n_excluded=sample.chunks.excluded + int(np.count_nonzero(index < 0)),
        group=np.char.decode(names) if names.dtype.kind == "S" else names,
        by=by,
        edges=tuple(limits.tolist()),
    )


class _Labels(Needs):
    """Each value of a column is a group."""

    def add_to(self, rows: Rows, table: Table) -> Rows:
        column = named_column(table, self.groups[0])
        labels = np.asarray(column)[rows.used]
        added = {
            _LABEL: labels.astype(str) if labels.dtype == object else labels,
            _HAS_LABEL: ~absent(column)[rows.used],
        }
        return replace(rows, columns=rows.columns | added)


def _places_among(labels: Array, rows: Rows) -> Array:
    if not len(labels):
        return np.full(len(rows), -1)
    places = np.searchsorted(labels, rows[_LABEL]).clip(max=len(labels) - 1)
    return np.where(rows[_HAS_LABEL] & (labels[places] == rows[_LABEL]), places, -1)


def _bins_of(name: str, edges: Floats, upper: bool, rows: Rows) -> Array:
    return bin_indices(rows[name], edges, upper)[1]
