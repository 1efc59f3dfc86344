"""The filters that separate E/B-modes: E, B = ∫ dθ θ (F₊ ξ₊ ± F₋ ξ₋), with θ in arcminutes."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.polynomial import legendre

from pdfsym._base.checks import Floats
from pdfsym.catalogs.sphere import ARCMINUTE

_NODES = 96
# For each kind of aperture: in units of its radius, the separation past which pairs do not count.
REACH = {"gaussian": 8.0, "polynomial": 2.0}


class Filters(Protocol):
    """A set of filters, such as several modes or radii."""

    def __call__(self, theta: Floats) -> Floats:
        """Return (F₊ or F₋, filter, separation)."""


@dataclass(frozen=True)
class LogCosebis:
    """Polynomials in z = ln(θ/θ_min), from Schneider, Eifler & Krause 2010 (A&A 520, A116).

    Their roots need many digits, but their coefficients in an orthonormal basis do not.
    """

    least: float
    most: float
    count: int

    def __call__(self, theta: Floats) -> Floats:
        z = np.log(theta / self.least)
        nodes, weights = legendre.leggauss(_NODES)
        back = z[:, None] * (nodes - 1) / 2
        kernel = 2 * z[:, None] * weights * (np.exp(2 * back) - 3 * np.exp(4 * back))
        plus = self._plus(z)
        minus = plus + np.einsum("nty,ty->nt", self._plus(z[:, None] + back), kernel)
        return np.array([plus, minus]) * ARCMINUTE**2 / 2

    def _plus(self, z: Floats) -> Floats:
        return legendre.legval(2 * z / np.log(self.most / self.least) - 1, self._coefficients)

    @cached_property
    def _coefficients(self) -> Floats:
        """(Legendre polynomial, mode), for modes that have a mean square of 1 over θ."""
        nodes, weights = legendre.leggauss(_NODES)
        theta = (self.most / self.least) ** ((nodes - 1) / 2)
        root = np.sqrt(weights * theta / (weights @ theta))
        basis, to_basis = np.linalg.qr(root[:, None] * legendre.legvander(nodes, self.count + 1))
        # Each mode is blind to ξ₊ = a + bθ², which may be E or B, and to the modes before it.
        earlier = [root * theta @ basis, root * theta**3 @ basis]
        for terms in range(3, self.count + 3):
            mode = np.linalg.svd(np.array(earlier)[:, :terms])[2][-1]
            earlier.append(np.pad(mode, (0, self.count + 2 - terms)))
        found = np.linalg.solve(to_basis, np.transpose(earlier[2:]))
        return found * np.sign(np.diagonal(found, -2))


@dataclass(frozen=True)
class Apertures:
    """Those of ⟨M_ap²⟩, for the aperture of Crittenden et al. 2002 or of Schneider et al. 1998."""

    radii: tuple[float, ...]
    kind: str = "gaussian"

    def __call__(self, theta: Floats) -> Floats:
        radii = np.array(self.radii)[:, None]
        shape = _gaussian if self.kind == "gaussian" else _polynomial
        return shape(theta / radii) / (2 * radii**2)


def _gaussian(x: Floats) -> Floats:
    return np.array([x**4 - 16 * x**2 + 32, x**4]) * np.exp(-(x**2) / 4) / 128


def _polynomial(x: Floats) -> Floats:
    """From Schneider, van Waerbeke & Mellier 2002 (A&A 389, 729)."""
    x = x.clip(max=2)
    series = 120 + x**2 * (2320 - x**2 * (754 - x**2 * (132 - 9 * x**2)))
    plus = 12 * (2 - 15 * x**2) * np.arccos(x / 2) / 5 + x * np.sqrt(4 - x**2) * series / 100
    return np.array([plus, 192 / 35 * x**3 * (1 - x**2 / 4) ** 3.5]) / np.pi
