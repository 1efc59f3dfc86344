"""The paper's method: symmetrise the PDF of the estimators."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pdfsym._base.checks import Array, filled, warn
from pdfsym._base.subsamples import subsample
from pdfsym.catalogs.rows import Rows, column_names
from pdfsym.catalogs.shapes import Shapes
from pdfsym.fitting.smooth_sign import SmoothSign

from .base import Fit, Method, Sample
from .mean import Mean

# The method has a bias that goes as the mean of 1/snr_f², and nears 1% at this snr_f.
_FAINT = 4.0
_STEPS = 3


class Pdf(Mean):
    """It keeps each galaxy's flux, for groups so sparse that they take a normalised mean."""

    name = "pdf"
    bounded = True
    linear_to, tested_to = 0.1, 0.12

    def select(self, catalog: Any, extra: tuple[str, ...] = (), allow_empty: bool = False) -> Rows:
        rows, names = super().select(catalog, extra, allow_empty), column_names(catalog)
        if "snr_f" in names and len(rows):
            _warn_if_faint(catalog, rows)
        if "flux" in names and (flux := np.asanyarray(catalog["flux"])).dtype.kind in "fiu":
            used = rows.places
            return replace(rows, columns={"flux": filled(flux[used]), **rows.columns})
        return rows

    def shapes(self, rows: Rows) -> Shapes:
        shapes = Shapes.of_estimators(rows.columns)
        return shapes.normalized() if self.normalize else shapes

    def fit(self, sample: Sample[Fit]) -> Fit:
        return sample.symmetrize(self.bins)

    def averaged(self, rows: Rows) -> Method:
        return SmoothPdf(self.bins, self.normalize, sign=SmoothSign.learn(self.shapes(rows)))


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


def _warn_if_faint(catalog: Any, rows: Rows) -> None:
    sampled = np.flatnonzero(rows.used)[subsample(len(rows), 4096)]
    snr = np.nan_to_num(filled(np.asanyarray(catalog["snr_f"])[sampled]), nan=np.inf)
    if (typical := np.mean(snr.clip(_FAINT / 2, 1e6) ** -2) ** -0.5) < _FAINT:
        warn(
            f"with a typical snr_f of {typical:.1f} or less, the galaxies are so faint that "
            "method='pdf' can underestimate the shear by 1% or more. Measure them with "
            f"extended=True and use method='score', or keep only snr_f > {_FAINT:g}"
        )
