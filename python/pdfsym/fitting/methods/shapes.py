"""A catalogue that brings its own e1 e2 R, such as a scene's."""

from typing import Any

from pdfsym.catalogs.columns import SHAPES
from pdfsym.catalogs.rows import Rows, select_rows
from pdfsym.catalogs.shapes import Shapes

from .base import Method


class GivenShapes(Method):
    """Σe / ΣR. It is never asked for by name: it is what any method becomes on such a catalogue."""

    name = "shapes"
    tested_to = 0.1
    bounded = False

    def select(self, catalog: Any, extra: tuple[str, ...] = (), allow_empty: bool = False) -> Rows:
        if self.normalize or self.weights is not None:
            raise ValueError(
                "normalize and weights are for estimators; a catalogue of e1 e2 R is taken as it is"
            )
        return select_rows(catalog, (*SHAPES, *extra), allow_empty)

    def can_be_exact(self, has_copies: bool) -> bool:
        return has_copies

    def shapes(self, rows: Rows) -> Shapes:
        return Shapes(rows["e1"], rows["e2"], rows["R"])
