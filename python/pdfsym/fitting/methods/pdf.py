"""The paper's method: symmetrise the PDF of the estimators."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pdfsym._base.checks import Array, Floats, warn
from pdfsym._base.subsamples import subsample
from pdfsym.catalogs.rows import Rows, with_optional
from pdfsym.catalogs.shapes import Shapes
from pdfsym.fitting.smooth_sign import SmoothSign

from .base import Fit, Method, Sample
from .mean import CappedMean, Mean

# The method has a bias that goes as the mean of 1/snr_f², and nears 1% at this snr_f.
_FAINT = 4.0
_STEPS = 3


class Pdf(Mean):
    """It keeps each galaxy's flux, for groups so sparse that they take a normalised mean."""

    name = "pdf"
    bounded = True
    blends = False
    tested_to = 0.12

    @property
    def exact_from(self) -> float:
        return 0.1 if self.is_named else 0.04

    def select(self, catalog: Any, extra: tuple[str, ...] = (), allow_empty: bool = False) -> Rows:
        rows = with_optional(super().select(catalog, extra, allow_empty), catalog, "flux", "snr_f")
        if "snr_f" in rows.columns and len(rows):
            _warn_if_faint(rows["snr_f"][subsample(len(rows), 4096)])
        return rows

    def can_be_exact(self, has_copies: bool) -> bool:
        return True

    def exact(self, rows: Rows) -> Method:
        return CappedMean.of(rows)

    def shapes(self, rows: Rows) -> Shapes:
        shapes = Shapes.of_estimators(rows.columns)
        return shapes.normalized() if self.normalize else shapes

    def fit(self, sample: Sample[Fit]) -> Fit:
        return sample.symmetrize(self.bins)

    def averaged(self, rows: Rows) -> Method:
        sign = SmoothSign.learn(self.shapes(rows))
        return SmoothPdf(self.bins, self.normalize, is_named=self.is_named, sign=sign)


@dataclass(frozen=True, kw_only=True)
class SmoothPdf(Pdf):
    """Symmetrisation as an average, with a smooth odd function of G in place of the bins' signs."""

    sign: SmoothSign
    about: complex | Array = 0

    def shapes(self, rows: Rows) -> Shapes:
        return self.sign.shapes(super().shapes(rows), self.about)

    def near(self, rows: Rows, shear: Array | None = None) -> Self:
        if shear is not None:
            return replace(self, about=shear)
        found = self
        for _ in range(_STEPS):
            shapes = found.shapes(rows)
            if (response := shapes.R.sum()) > 0:
                found = replace(self, about=complex(shapes.e1.sum(), shapes.e2.sum()) / response)
        return found

    def averaged(self, rows: Rows) -> Method:
        return self

    def fit(self, sample: Sample[Fit]) -> Fit:
        return sample.average()


def typical_snr(snr_f: Floats) -> float:
    """Return the one snr_f that would give the method the same bias as these do."""
    return float(np.mean(np.nan_to_num(snr_f, nan=np.inf).clip(_FAINT / 2, 1e6) ** -2) ** -0.5)


def _warn_if_faint(snr_f: Floats) -> None:
    if (typical := typical_snr(snr_f)) < _FAINT:
        warn(
            f"with a typical snr_f of {typical:.1f} or less, the galaxies are so faint that "
            "method='pdf' can underestimate the shear by 1% or more. Name no method, or keep only "
            f"snr_f > {_FAINT:g}"
        )
