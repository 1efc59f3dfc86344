"""One bin's tangential and cross components, from the sums over its pairs."""

from dataclasses import dataclass, field, replace

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Floats

from .pair_sums import PAIRS, STEPS, TALLY, BinPairs
from .patches import PatchSums


@dataclass(frozen=True)
class BinFit:
    """The components, and how they were found."""

    separation: float
    pairs: int = 0
    sampling: str = "all"
    fraction: float = 1.0
    values: Floats = field(default_factory=lambda: np.full(2, np.nan))
    errors: Floats = field(default_factory=lambda: np.full(2, np.nan))
    """From shape noise, if all pairs are independent."""
    shifts: Floats | float = np.nan
    """The change (patch, component) on leaving each patch out."""
    note: str = ""
    response: PatchSums | None = None
    """The weighted response of the pairs, if the tree summed it."""

    @classmethod
    def of(cls, bin_: BinPairs, sums: PatchSums | None = None) -> "BinFit":
        """Start from the number of a bin's pairs, and their mean separation."""
        if sums is None or sums.total[PAIRS] < 0.5:
            return cls(
                np.sqrt(bin_.least * bin_.most) or bin_.most / 2,
                note="" if sums is None else "no pairs",
            )
        share = np.clip(sums.total[STEPS] / sums.total[PAIRS] / _core.SEPARATION_STEPS, 0, 1)
        return cls(bin_.least + share * (bin_.most - bin_.least), round(sums.total[PAIRS]))

    @classmethod
    def of_average(cls, bin_: BinPairs, sums: PatchSums, scatter: float = 1) -> "BinFit":
        """Divide by the response. The last of the sums, times `scatter`², is their variance."""
        counted, total = cls.of(bin_, sums), sums.total[TALLY]
        if not (counted.pairs and total[2] > 0):
            return replace(counted, note=counted.note or "the pairs do not respond to shear")
        values, left = total[:2] / total[2], total - sums.removed[:, TALLY]
        response = np.where(left[:, 2:3] > 1e-9 * total[2], left[:, 2:3], np.nan)
        errors = np.full(2, scatter * np.sqrt(abs(total[3])) / total[2])
        return replace(
            counted, values=values, errors=errors, shifts=left[:, :2] / response - values
        )
