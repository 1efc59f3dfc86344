"""The shear of each of many groups of galaxies."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .. import plots
from ..catalog import Rows, column_names, named_column, normalized
from ..checks import Array, Floats, integer, rising_edges
from ..constant_shear import components
from ..counts import Points
from ..methods import Method
from ..progress import blocks
from ..ratio import grouped_ratios
from ..results import Columns
from ..score import ScoreWeights
from ..solver import NoMinimumError
from ..symmetrization import LEAST_IN_BIN, fit_sample

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MAX_GROUPS = 1 << 22


@dataclass(frozen=True, eq=False, repr=False)
class Groups(Columns):
    """A shear for each group, with the errors of independent galaxies."""

    g1: Floats
    g2: Floats
    g1_err: Floats
    g2_err: Floats
    n: Array
    methods: Array
    """What each group used: "pdf" gives way to "mean" under 200 galaxies."""
    notes: Array
    """Why a group or its error is NaN."""
    method: str
    n_excluded: int
    """Rows that are flagged, not finite, or in no group."""


@dataclass(frozen=True, eq=False, repr=False)
class GroupedShear(Groups):
    """The shear in each bin of a column, or for each of its values."""

    group: Array
    """The column's value, or its mean in the bin."""
    by: str
    edges: tuple[float, ...]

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
    """Measure the shear in bins of the column `by`, or without `edges` for each of its values.

    `edges` may be a number of bins, which then get equal counts. The last bin includes its upper
    edge. A column that shear changes, such as a size or an ordinary SNR, biases each bin.
    """
    how = Method(method, bins, normalize, weights)
    column = named_column(catalog, by)
    rows = how.estimators(catalog, (*flux_if_any(catalog, how), *(() if edges is None else (by,))))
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
    found = fit_groups(rows, index, len(group), how)
    return GroupedShear(**found, group=group, by=by, edges=tuple(limits.tolist()))


def flux_if_any(catalog: Any, method: Method) -> tuple[str, ...]:
    """Return the column that sparse groups need in order to be normalised, if it is wanted."""
    wanted = method.name == "pdf" and not method.normalize
    return ("flux",) if wanted and "flux" in column_names(catalog) else ()


def bin_indices(values: Floats, edges: Any) -> tuple[Floats, Array]:
    """Return the edges and each value's bin, or −1 outside them."""
    if np.ndim(edges) == 0:
        shares = np.linspace(0, 1, integer("edges", edges, 1, MAX_GROUPS) + 1)
        edges = np.unique(np.quantile(values, shares))
    limits = rising_edges("edges", edges)
    index = np.searchsorted(limits, values, "right") - 1 - (values == limits[-1])
    return limits, np.where(index < limits.size - 1, index, -1)


def fit_groups(rows: Rows, index: Array, count: int, method: Method) -> dict[str, Any]:
    """Return the fields of Groups, given each row's group or −1."""
    if count > MAX_GROUPS:
        raise ValueError(f"there are {count} groups; the limit is {MAX_GROUPS}")
    order = np.argsort(index, kind="stable")[np.count_nonzero(index < 0) :]
    members, index = rows.take(order), index[order]
    n = np.bincount(index, minlength=count)
    plain: Mapping[str, Floats] = members.columns
    if method.name == "pdf" and not method.normalize and "flux" in plain:
        plain = normalized(members.columns)
    found = np.array(
        [grouped_ratios(plain[name], plain["N"], index, count) for name in ("G1", "G2")]
    )
    methods = np.full(count, "mean" if method.name == "pdf" else method.name, "U5")

    dense, ends = np.flatnonzero((n >= 2 * LEAST_IN_BIN) & (method.name == "pdf")), np.cumsum(n)
    for turn in blocks(dense.size, 1, "fit", "groups"):
        i = dense[turn.start]
        bins, methods[i] = min(method.bins, n[i] // (2 * LEAST_IN_BIN) * 2), "pdf"
        try:
            own = components(members.take(slice(ends[i] - n[i], ends[i])))
            fits = [fit_sample(Points(G, B), bins) for G, B in own]
            found[:, :, i] = [(fit.value, fit.error) for fit in fits]
        except NoMinimumError:
            found[:, :, i] = np.nan
    (g1, g1_err), (g2, g2_err) = found
    reasons = ["no galaxies", "no response to shear", "one galaxy has no error"]
    return {
        **{"g1": g1, "g2": g2, "g1_err": g1_err, "g2_err": g2_err, "n": n, "methods": methods},
        "notes": np.select([n == 0, np.isnan(g1), n == 1], reasons, ""),
        "method": method.name,
        "n_excluded": rows.used.size - order.size,
    }
