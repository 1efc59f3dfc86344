"""The shear of each of many groups of galaxies."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats, integer, rising_edges
from pdfsym._base.progress import blocks
from pdfsym._base.results import Columns
from pdfsym.catalogs.rows import column_names, named_column
from pdfsym.catalogs.shapes import Shapes
from pdfsym.fitting.counts import Points
from pdfsym.fitting.methods import Method, choose_method, suited
from pdfsym.fitting.ratio import grouped_ratios
from pdfsym.fitting.score.weights import ScoreWeights
from pdfsym.fitting.solver import NoMinimumError
from pdfsym.fitting.symmetrization import LEAST_IN_BIN, fit_sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_GROUPS = 1 << 22


@dataclass(frozen=True, eq=False, repr=False)
class Groups(Columns):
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
    """What each group used: "pdf" gives way to "mean" under 200 galaxies."""
    notes: Array
    """Why a group or its error is NaN."""
    method: str
    """The method that was asked for."""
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
        """Draw both components against the column."""
        values = np.array([[self.g1, self.g1_err], [self.g2, self.g2_err]])
        return plots.profiles({"": (self.group, values)}, self.by, ("g1", "g2"), log=False)


def shear_by(
    catalog: Any,
    by: str,
    edges: ArrayLike | int | None = None,
    *,
    method: str = "pdf",
    bins: int = 8,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
) -> GroupedShear:
    """Measure the shear in bins of a column, or for each of its values.

    Parameters
    ----------
    catalog
        As for `shear`.
    by
        The column's name. One that shear changes, such as a size or an ordinary SNR, biases each
        bin.
    edges
        Of the bins, in the column's units; the last includes its upper edge. A number of bins gives
        them equal counts. Without it, each value is a group.
    method, bins, normalize, weights
        As for `shear`.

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
    how = suited(choose_method(method, bins, normalize, weights), column_names(catalog))
    column = named_column(catalog, by)
    rows = how.select(catalog, () if edges is None else (by,))
    limits = np.empty(0)
    if edges is None:
        values = np.asarray(column)[rows.used]
        known = ~np.ma.getmaskarray(column)[rows.used] & (values == values)
        index = np.full(len(rows), -1)
        group, index[known] = np.unique(values[known], return_inverse=True)
        group = np.char.decode(group) if group.dtype.kind == "S" else group
    else:
        limits, index = bin_indices(rows[by], edges)
        counts, sums = (np.bincount(index + 1, w, limits.size)[1:] for w in (None, rows[by]))
        group = np.where(counts, sums / np.maximum(counts, 1), (limits[1:] + limits[:-1]) / 2)
    group = group.astype(str) if group.dtype == object else group
    found = fit_groups(how.shapes(rows), index, len(group), how, rows.excluded)
    return GroupedShear(**found, group=group, by=by, edges=tuple(limits.tolist()))


def bin_indices(values: Floats, edges: Any) -> tuple[Floats, Array]:
    """Return the edges and each value's bin, or −1 outside them."""
    if np.ndim(edges) == 0:
        shares = np.linspace(0, 1, integer("edges", edges, 1, MAX_GROUPS) + 1)
        edges = np.unique(np.quantile(values, shares))
    limits = rising_edges("edges", edges)
    index = np.searchsorted(limits, values, "right") - 1 - (values == limits[-1])
    return limits, np.where(index < limits.size - 1, index, -1)


def fit_groups(
    shapes: Shapes, index: Array, count: int, method: Method, excluded: int
) -> dict[str, Any]:
    """Return the fields of Groups, given each galaxy's group or −1, and the rows left out."""
    if count > MAX_GROUPS:
        raise ValueError(f"there are {count} groups; the limit is {MAX_GROUPS}")
    order = np.argsort(index, kind="stable")[np.count_nonzero(index < 0) :]
    n = np.bincount(index[order], minlength=count)
    ((g1, g1_err), (g2, g2_err)), methods = method.fit(_Members(shapes.take(order), n, method.name))
    reasons = ["no galaxies", "no response to shear", "one galaxy has no error"]
    return {
        **{"g1": g1, "g2": g2, "g1_err": g1_err, "g2_err": g2_err, "n": n, "methods": methods},
        "notes": np.select([n == 0, np.isnan(g1), n == 1], reasons, ""),
        "method": method.name,
        "n_excluded": excluded + len(shapes) - order.size,
    }


@dataclass(frozen=True)
class _Members:
    """Galaxies in order of group. A fit gives (component, value or error, group), and methods."""

    shapes: Shapes
    n: Array
    method: str

    def average(self) -> tuple[Floats, Array]:
        shapes, count = self.shapes.normalized(), len(self.n)
        index = np.repeat(np.arange(count), self.n)
        found = [grouped_ratios(e, shapes.R, index, count) for e in (shapes.e1, shapes.e2)]
        return np.array(found), np.full(count, self.method)

    def symmetrize(self, bins: int) -> tuple[Floats, Array]:
        found, is_dense, ends = self.average()[0], self.n >= 2 * LEAST_IN_BIN, np.cumsum(self.n)
        dense = np.flatnonzero(is_dense)
        for turn in blocks(dense.size, 1, "fit", "groups"):
            i = dense[turn.start]
            own = self.shapes.take(slice(ends[i] - self.n[i], ends[i])).components()
            suited = min(bins, self.n[i] // (2 * LEAST_IN_BIN) * 2)
            try:
                fits = [fit_sample(Points(G, B), suited) for G, B in own]
                found[:, :, i] = [(fit.value, fit.error) for fit in fits]
            except NoMinimumError:
                found[:, :, i] = np.nan
        return found, np.where(is_dense, self.method, "mean")
