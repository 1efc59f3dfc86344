"""Galaxies as every fit sees them."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from pdfsym._base.checks import Array, Floats, filled

from .columns import ESTIMATORS


@dataclass(frozen=True)
class Shapes:
    """Each galaxy's e = e1 + i e2, to which a shear g adds g R + g* W."""

    e1: Floats
    e2: Floats
    R: Floats
    W: tuple[Floats, Floats] | None = None
    """U and V of the estimators. It averages to zero, so only a symmetrisation needs it."""
    flux: Floats | None = None
    """If the shapes go as its square, so that a mean of a few should be normalised."""

    @classmethod
    def of_estimators(cls, columns: Mapping[str, Array]) -> Self:
        """Take G1 G2 N U V, and flux if it is among the columns."""
        G1, G2, N, U, V = (filled(columns[name]) for name in ESTIMATORS)
        return cls(G1, G2, N, (U, V), filled(columns["flux"]) if "flux" in columns else None)

    def columns(self) -> list[Floats]:
        """Return e1, e2, R, and U and V if there are any."""
        return [self.e1, self.e2, self.R, *(self.W or ())]

    def __len__(self) -> int:
        return len(self.R)

    def take(self, rows: slice | Array) -> "Shapes":
        """Return some of the galaxies."""
        W = self.W and (self.W[0][rows], self.W[1][rows])
        flux = None if self.flux is None else self.flux[rows]
        return Shapes(self.e1[rows], self.e2[rows], self.R[rows], W, flux)

    def components(self) -> list[tuple[Floats, Floats]]:
        """Return e1 with its response to g1, and e2 with its response to g2."""
        along = self.W[0] if self.W else 0
        return [(self.e1, self.R + along), (self.e2, self.R - along)]

    def influence(self) -> Floats:
        """Return how far each galaxy can move Σe / ΣR. R counts as under a shear of ¼."""
        terms = np.array([self.e1, self.e2, self.R / 4], float)
        scale = max(terms.max(initial=0), -terms.min(initial=0)) or 1  # or squares may overflow
        terms /= scale
        return scale * np.sqrt(np.einsum("ij,ij->j", terms, terms))

    def turned(self, angle: Floats) -> "Shapes":
        """Return the shapes in axes turned by an angle: e → e e^(−2iφ) and W → W e^(−4iφ)."""
        cos2, sin2 = np.cos(2 * angle), np.sin(2 * angle)
        e1, e2 = _turned(self.e1, self.e2, cos2, sin2)
        W = self.W and _turned(*self.W, cos2 * cos2 - sin2 * sin2, 2 * cos2 * sin2)
        return replace(self, e1=e1, e2=e2, W=W)

    def unlensed(self, g: complex | Array) -> "Shapes":
        """Take off one complex shear, or one for each galaxy."""
        e = self.e1 + 1j * self.e2 - g * self.R
        if self.W:
            e -= np.conj(g) * (self.W[0] + 1j * self.W[1])
        return replace(self, e1=e.real, e2=e.imag)

    def weighted(self, weights: Floats | float) -> "Shapes":
        """Return what each galaxy adds to a weighted average."""
        e1, e2, R, *W = (x * weights for x in self.columns())
        return Shapes(e1, e2, R, (W[0], W[1]) if W else None)

    def normalized(self) -> "Shapes":
        """Divide by flux², if there is a flux. A galaxy without flux becomes zero."""
        if self.flux is None:
            return self
        inverse = np.divide(1, self.flux, out=np.zeros_like(self.flux), where=abs(self.flux) > 0)
        e1, e2, R, *W = (x * inverse * inverse for x in self.columns())
        return Shapes(e1, e2, R, (W[0], W[1]) if W else None)


def _turned(real: Floats, imag: Floats, cosine: Floats, sine: Floats) -> tuple[Floats, Floats]:
    return real * cosine + imag * sine, imag * cosine - real * sine
