"""The average of the estimators, ΣG / ΣN."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdfsym.catalogs.columns import ESTIMATORS
from pdfsym.catalogs.rows import Rows, select_rows
from pdfsym.catalogs.shapes import Shapes

from .base import Method

# Past this snr_f, the floor that it is measured against may be the source's own power.
_NOISELESS = 100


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

    Its weights follow snr_f, which shear does not change and whose noise is not the estimators'.
    Without noise that column means nothing, and the flux serves as well.
    """

    is_named: bool = False
    column: str = "flux"
    cap: float | None = None

    @classmethod
    def of(cls, rows: Rows) -> "CappedMean":
        """Set the cap where the brightest quarter of some rows starts, if they have a flux."""
        caps = {
            name: float(np.quantile(np.abs(np.nan_to_num(rows[name], posinf=0, neginf=0)), 0.75))
            for name in rows.columns.keys() & {"flux", "snr_f"}
        }
        if 0 < caps.get("snr_f", 0) < _NOISELESS:
            return cls(column="snr_f", cap=caps["snr_f"])
        return cls(cap=caps.get("flux") or None)

    def shapes(self, rows: Rows) -> Shapes:
        shapes = super().shapes(rows)
        if self.cap is None:
            return shapes
        return shapes.weighted(np.nan_to_num(1 / (1 + (rows[self.column] / self.cap) ** 2)))
