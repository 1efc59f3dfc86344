"""The method for a user who names none: the most precise one that is right for the rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym.catalogs.columns import ESTIMATORS, is_extended
from pdfsym.catalogs.rows import Rows, column_names, select_rows, with_optional
from pdfsym.catalogs.stamp_selection import refuse_detected
from pdfsym.fitting.score.catalogs import SCORE_COLUMNS, why_not_score

from .base import Method
from .mean import CappedMean, Mean
from .pdf import Pdf, typical_snr
from .score import Score

# From this typical snr_f on, the bias of "pdf" is under about 0.002.
_BRIGHT = 10.0
# At that snr_f, noise lifts |U + iV| over N in about this share of the rows.
_MOST_NOISY = 0.002


@dataclass(frozen=True)
class Unnamed(Mean):
    """It selects all that any method needs, and then gives way to one of them."""

    is_named: bool = False

    def select(self, catalog: Any, extra: tuple[str, ...] = (), allow_empty: bool = False) -> Rows:
        refuse_detected(catalog)
        needed = SCORE_COLUMNS if is_extended(column_names(catalog)) else ESTIMATORS
        flux = ["flux"] if self.normalize else []
        rows = select_rows(catalog, (*needed, *extra, *flux), allow_empty)
        return with_optional(rows, catalog, "flux", "snr_f")

    def is_bounded(self, rows: Rows) -> bool:
        has_cap = bool(rows.columns.keys() & {"flux", "snr_f"})
        return has_cap or is_extended(rows.columns) or not len(rows) or _are_bright(rows)

    def chosen(self, rows: Rows, overflowing: bool = False) -> Method:
        """A mean suffers least from sources that overflow their stamps."""
        if is_extended(rows.columns) and not (overflowing or why_not_score(rows)):
            return Score(weights=self.weights)
        if not overflowing and _are_bright(rows):
            return Pdf(self.bins, self.normalize, is_named=False)
        return CappedMean.of(rows)


def _are_bright(rows: Rows) -> bool:
    if "snr_f" in rows.columns:
        return typical_snr(rows["snr_f"]) > _BRIGHT
    return bool(np.mean(np.hypot(rows["U"], rows["V"]) > rows["N"]) < _MOST_NOISY)
