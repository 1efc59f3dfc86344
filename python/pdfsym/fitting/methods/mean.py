"""The average of the estimators, ΣG / ΣN."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdfsym.catalogs.columns import ESTIMATORS
from pdfsym.catalogs.rows import Rows, select_rows
from pdfsym.catalogs.shapes import Shapes

from .base import Method


class Mean(Method):
    """Unbiased at any SNR, but ruled by bright galaxies unless it is normalised."""

    name = "mean"
    bounded = False

    def select(self, catalog: Any, extra: tuple[str, ...] = (), allow_empty: bool = False) -> Rows:
        flux = ["flux"] if self.normalize else []
        return select_rows(catalog, (*ESTIMATORS, *extra, *flux), allow_empty)

    def shapes(self, rows: Rows) -> Shapes:
        shapes = Shapes.of_estimators(rows.columns)
        return shapes.normalized() if self.normalize else replace(shapes, flux=None)

    def can_be_exact(self, has_copies: bool) -> bool:
        return not self.is_named


@dataclass(frozen=True)
class CappedMean(Mean):
    """The mean in which bright galaxies count alike.

    Most rows keep a weight near 1, so the noise in their flux leaves little bias.
    """

    is_named: bool = False
    cap: float | None = None

    @classmethod
    def of(cls, rows: Rows) -> "CappedMean":
        """Set the cap where the brightest quarter of some rows starts, if they have a flux."""
        flux = np.nan_to_num(rows.columns.get("flux", np.zeros(1)), posinf=0, neginf=0)
        return cls(cap=float(np.quantile(np.abs(flux), 0.75)) or None)

    def shapes(self, rows: Rows) -> Shapes:
        shapes = super().shapes(rows)
        if self.cap is None:
            return shapes
        return shapes.weighted(np.nan_to_num(1 / (1 + (rows["flux"] / self.cap) ** 2)))
