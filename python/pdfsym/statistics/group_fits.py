"""A fit to each of many groups of galaxies."""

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
from pdfsym.fitting.methods.mean import CappedMean
from pdfsym.fitting.methods.shapes import GivenShapes
from pdfsym.fitting.ratio import grouped_ratios
from pdfsym.fitting.solver import NoMinimumError
from pdfsym.fitting.symmetrization import LEAST_IN_BIN, fit_sample

from .reading import ADDED, ID, WEIGHT, directions_of, weighted_shapes
from .records import field_of, has, merged, packed, stacked, unstacked

_LEAST_FOR_ERROR = 20


@dataclass(frozen=True)
class GroupFitter:
    """A method, and the mean that stands in for it where the shear is strong."""

    method: Method
    strong: Method | None = None

    @classmethod
    def of(cls, method: Method, sampled: Rows) -> "GroupFitter":
        """Settle both on some rows."""
        return cls(
            method.settled(sampled),
            CappedMean.of(sampled) if np.isfinite(method.linear_to) else None,
        )

    def records(
        self, rows: Rows, group: Array, turn: Floats | None = None, known: Array | None = None
    ) -> Array:
        """Return the rows that are in a group, turned by an angle or with a known shear taken
        off.
        """

        def shapes_by(method: Method) -> Shapes:
            shapes = weighted_shapes(method, rows)
            shapes = shapes if turn is None else shapes.turned(turn)
            return shapes if known is None else shapes.unlensed(known)

        own, ids = shapes_by(self.method), rows.columns.get(ID)
        return packed(
            group=group,
            shapes=stacked(own),
            flux=own.flux,
            strong=None if self.strong is None else stacked(shapes_by(self.strong))[:, :3],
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
            records = merged(records, galaxies, "shapes", "strong", "weight")
        records = records.take(np.argsort(records["group"], kind="stable"))
        n = np.bincount(index := np.searchsorted(groups, records["group"]), minlength=len(groups))
        shapes = replace(unstacked(records["shapes"]), flux=field_of(records, "flux"))
        found, methods = self.method.fit(_Members(shapes, n, self.method.name))
        if self.strong is not None:
            strong = (
                is_strong(self.method, *_size(found))
                & (methods == self.method.name)
                & (n >= _LEAST_FOR_ERROR)
            )
            means = _Members(unstacked(records["strong"]), n, "mean").average()[0]
            found, methods = np.where(strong, means, found), np.where(strong, "mean", methods)
        (self.strong or self.method).warn_if_strong(*_size(found[..., n >= _LEAST_FOR_ERROR]))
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


def is_strong(method: Method, size: Any, error: Any) -> Any:
    """Say where a shear is clearly too strong for a method."""
    return (size > method.linear_to) & (size > 5 * error)


def _size(found: Floats) -> tuple[Floats, Floats]:
    return np.hypot(*found[:, 0]), found[:, 1].max(axis=0)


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
