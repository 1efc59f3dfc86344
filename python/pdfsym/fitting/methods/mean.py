"""The average of the estimators, ΣG / ΣN."""

from dataclasses import replace
from typing import Any

from pdfsym.catalogs.columns import ESTIMATORS
from pdfsym.catalogs.rows import Rows, select_rows
from pdfsym.catalogs.shapes import Shapes

from .base import Method


class Mean(Method):
    """Unbiased at any SNR, but ruled by bright galaxies unless it is normalised."""

    name = "mean"

    def select(self, catalog: Any, extra: tuple[str, ...] = (), allow_empty: bool = False) -> Rows:
        flux = ["flux"] if self.normalize else []
        return select_rows(catalog, (*ESTIMATORS, *extra, *flux), allow_empty)

    def shapes(self, rows: Rows) -> Shapes:
        shapes = Shapes.of_estimators(rows.columns)
        return shapes.normalized() if self.normalize else replace(shapes, flux=None)
