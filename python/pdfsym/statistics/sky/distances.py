"""Physical radii and Σ_crit, in the form that the core takes.

With D the transverse comoving distance and D′ its slope by the radial one, 1/Σ_crit is
4πG/c² · D_l/(1 + z_l) · (D′_l − D_l D′_s/D_s), in any curvature.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, number
from pdfsym._base.subsamples import subsample
from pdfsym.statistics.records import has
from pdfsym.statistics.redshift import MOST_Z

_FEW = 300


@dataclass(frozen=True)
class Geometry:
    """Gives points the core's (scale, z, a, b)."""

    distance: Any
    curvature: float
    typical: float
    """A distance in Mpc that brings 1/Σ_crit near 1."""
    gap: float

    @classmethod
    def of(cls, cosmology: Any, lens_z: Floats, gap: float) -> "Geometry":
        """Tabulate one of astropy's cosmologies."""
        from scipy.interpolate import CubicSpline

        nodes = np.expm1(np.linspace(0, np.log1p(MOST_Z), 400))
        distance = CubicSpline(nodes, cosmology.comoving_transverse_distance(nodes).to_value("Mpc"))
        curvature = cosmology.Ok0 / cosmology.hubble_distance.to_value("Mpc") ** 2
        typical = float(np.median(distance(lens_z) / (1 + lens_z))) / 2
        return cls(distance, curvature, typical, number("z_gap", gap, 0))

    @property
    def critical_density(self) -> float:
        """The Σ_crit, in M☉/pc², that the core takes as 1."""
        from astropy.constants import G, c

        return (c**2 / (4 * np.pi * G)).to_value("solMass Mpc / pc2") / self.typical

    def __call__(self, z: Floats, of_lenses: bool) -> Floats:
        z = z.clip(1e-9, MOST_Z)
        D = self.distance(z)
        slope = np.sqrt(1 + self.curvature * D**2)
        if not of_lenses:
            return np.transpose([np.ones_like(z), z, slope / D, np.zeros_like(z)])
        angular = D / (1 + z)
        return np.transpose([1 / angular, z + self.gap, *(angular / self.typical * [slope, D])])

    def efficiency(self, lens_z: Floats) -> Callable[[Floats], Any]:
        """Return a function of redshift: a source's weight in ΔΣ, which is the mean of Σ_crit⁻²."""
        z = np.expm1(np.linspace(0, np.log1p(MOST_Z), 1000))
        each = _efficiencies(self(lens_z[subsample(len(lens_z), _FEW)], True), self(z, False))
        return partial(np.interp, xp=z, fp=np.mean(each**2, axis=0))


def typical_efficiency(lenses: Array, sources: Array) -> float:
    """Return the shear, as an average weighs it, for a ΔΣ of 1 in the core's units."""
    if not has(lenses, "geometry"):
        return 1.0
    each = _efficiencies(*(x["geometry"][subsample(len(x), _FEW)] for x in (lenses, sources)))
    return float(np.sum(each**3) / (np.sum(each**2) or 1))


def _efficiencies(lenses: Floats, sources: Floats) -> Floats:
    (_, near, a, b), (_, far, behind, _) = lenses.T, sources.T
    return np.where(near[:, None] < far, a[:, None] - b[:, None] * behind, 0).clip(0)
