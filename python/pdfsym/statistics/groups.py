"""The shear of each of many groups of galaxies."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym._base import plots
from pdfsym._base.checks import Array, Floats
from pdfsym._base.results import Columns
from pdfsym.catalogs.edges import bin_indices
from pdfsym.catalogs.labels import absent
from pdfsym.catalogs.rows import Rows, named_column
from pdfsym.files.lists import Settings, as_one, described, of_survey
from pdfsym.fitting.methods import choose_method
from pdfsym.fitting.score.weights import ScoreWeights

from .group_fits import GroupFitter, to_all_orders
from .reading import Reading
from .responses import CopySums, Responses
from .strong import StrongGroups

if TYPE_CHECKING:
    from matplotlib.figure import Figure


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
    """What each group used. "pdf" gives way to "mean" under 200 galaxies, or for a strong shear."""
    notes: Array
    """Why a group or its error is NaN."""
    method: str
    """The method that was named or chosen."""
    n_excluded: int
    """Rows that are flagged, not finite, or in no group."""
    survey: str | None = field(default=None, kw_only=True)
    """The survey whose recipe was applied."""
    calibration: str | None = field(default=None, kw_only=True)
    """How the shapes of another code's catalogue were brought to shear."""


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


def shear_by(
    catalog: Any,
    by: str,
    edges: ArrayLike | int | None = None,
    *,
    method: str | None = None,
    bins: int = 8,
    normalize: bool = False,
    weights: ScoreWeights | None = None,
    weight_column: str | None = None,
    id_column: str | None = None,
    survey: str | None = None,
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
    method, bins, normalize, weights, weight_column, id_column, survey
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
    how = choose_method(method, bins, normalize, weights)
    numbers, labels = ((), (by,)) if edges is None else ((by,), ())
    reading = Reading(how, weight_column, id_column, numbers, groups=labels)
    catalog = as_one(of_survey(catalog, survey), reading.names)
    column, settings = named_column(catalog, by), Settings.of(catalog)
    rows, how = reading.whole(catalog)
    limits = np.empty(0)
    if edges is None:
        values, known = np.asarray(column), ~absent(column)
        group = np.unique(values[rows.used & known])

        def indices(some: Rows) -> Array:
            index, own = np.full(len(some), -1), values[some.used & known]
            if len(group):
                at = np.searchsorted(group, own).clip(max=len(group) - 1)
                index[known[some.used]] = np.where(group[at] == own, at, -1)
            return index

        index = indices(rows)
        names = np.char.decode(group) if group.dtype.kind == "S" else group
    else:
        upper = settings.upper_edges and by.lower() in ("z", "z_b") and np.ndim(edges) > 0
        limits, index = bin_indices(rows[by], edges, upper)
        counts, sums = (np.bincount(index + 1, w, limits.size)[1:] for w in (None, rows[by]))
        names = np.where(counts, sums / np.maximum(counts, 1), (limits[1:] + limits[:-1]) / 2)

        def indices(some: Rows) -> Array:
            return bin_indices(some[by], limits, upper)[1]

    response = None
    if rows.sheared is not None:
        response = Responses.of(CopySums.of(rows, lambda some: (indices(some), 1)), len(names))
    fitter = GroupFitter(how.settled(rows))
    found = fitter.fit(fitter.records(rows, index), np.arange(len(names)))
    found = found if response is None else response.applied(found)

    def sums_of(strong: StrongGroups) -> Array:
        return strong.sums(rows, lambda some: (indices(some), None))

    return GroupedShear(
        **to_all_orders(found, fitter.method, rows, response is not None, sums_of),
        **described(settings),
        method=how.name,
        n_excluded=rows.excluded + int(np.count_nonzero(index < 0)),
        group=names.astype(str) if names.dtype == object else names,
        by=by,
        edges=tuple(limits.tolist()),
    )
