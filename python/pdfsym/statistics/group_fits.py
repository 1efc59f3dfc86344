"""A fit to each of many groups of galaxies."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym._base.progress import blocks
from pdfsym.catalogs.edges import MAX_GROUPS
from pdfsym.catalogs.labels import scrambled
from pdfsym.catalogs.repeats import Galaxies
from pdfsym.catalogs.rows import Rows
from pdfsym.catalogs.shapes import Shapes
from pdfsym.fitting.counts import Points
from pdfsym.fitting.methods import Method
from pdfsym.fitting.methods.shapes import GivenShapes
from pdfsym.fitting.ratio import grouped_ratios
from pdfsym.fitting.solver import NoMinimumError
from pdfsym.fitting.symmetrization import LEAST_IN_BIN, fit_sample

from .reading import ADDED, ID, WEIGHT, directions_of, weighted_shapes
from .records import field_of, has, merged, packed, stacked, unstacked
from .strong import StrongGroups, strong_share

_LEAST_FOR_ERROR = 20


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
        own, ids = weighted_shapes(self.method, rows), rows.columns.get(ID)
        own = own if turn is None else own.turned(turn)
        own = own if known is None else own.unlensed(known)
        return packed(
            group=group,
            shapes=stacked(own),
            flux=own.flux,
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
        n = np.bincount(index := np.searchsorted(groups, records["group"]), minlength=len(groups))
        shapes = replace(unstacked(records["shapes"]), flux=field_of(records, "flux"))
        found, methods = self.method.fit(_Members(shapes, n, self.method.name))
        (g1, g1_err), (g2, g2_err) = found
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
    if (strong := StrongGroups.of(method, sampled, share, numbers)) is None:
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
