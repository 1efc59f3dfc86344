"""The three methods, as seen by whatever needs only a galaxy's five estimators."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .catalog import Rows, column_names, select_rows
from .checks import choice, filled, warn
from .counts import MAX_BINS, check_bins
from .pilots import pilot_rows
from .score.weights import ScoreWeights, check_weights, field_weights, score_rows

METHODS = ("pdf", "mean", "score")

# The paper's method has a bias that goes as the mean of 1/snr_f², and nears 1% at this snr_f.
_FAINT = 4.0


@dataclass(frozen=True)
class Method:
    """A method with its checked settings."""

    name: str
    bins: int = 8
    normalize: bool = False
    weights: ScoreWeights | None = None
    most_bins: int = MAX_BINS

    def __post_init__(self) -> None:
        choice("method", self.name, METHODS)
        check_bins(self.bins, self.most_bins)
        if check_weights(self.weights) is not None and self.name != "score":
            raise ValueError(f"weights are for method='score', not {self.name!r}")

    def select(self, catalog: Any, extra: tuple[str, ...] = (), allow_empty: bool = False) -> Rows:
        """Return the usable rows, with all that the method needs."""
        if self.name == "score":
            return score_rows(catalog, extra, allow_empty)
        rows = select_rows(catalog, extra, normalize=self.normalize, allow_empty=allow_empty)
        if self.name == "pdf" and "snr_f" in column_names(catalog) and len(rows):
            few = np.flatnonzero(rows.used)[pilot_rows(len(rows), 4096)]
            snr = np.nan_to_num(filled(np.asanyarray(catalog["snr_f"])[few]), nan=np.inf)
            if (typical := np.mean(snr.clip(_FAINT / 2, 1e6) ** -2) ** -0.5) < _FAINT:
                warn(
                    f"with a typical snr_f of {typical:.1f} or less, the galaxies are so faint "
                    "that method='pdf' can be low by 1% or more: measure with extended=True and "
                    f"use method='score', or keep snr_f > {_FAINT:g}"
                )
        return rows

    def estimators(self, catalog: Any, extra: tuple[str, ...] = ()) -> Rows:
        """Return the usable rows. For "score", G is e and N is R, so that it is their mean."""
        rows = self.select(catalog, extra)
        if self.name != "score":
            return rows
        e, R = field_weights(rows, self.weights).shapes(rows)
        five = {"G1": e.real, "G2": e.imag, "N": R, "U": np.zeros_like(R), "V": np.zeros_like(R)}
        return Rows({**five, **{name: rows[name] for name in extra}}, rows.used)
