"""Radii at a lens and Σ_crit, from the sources' own redshifts or from their distributions.

With D the transverse comoving distance and D′ its slope by the radial one, 1/Σ_crit is
4πG/c² · D_l/(1 + z_l) · (D′_l − D_l D′_s/D_s), in any curvature. A comoving one is (1 + z_l)² as
large.
"""

import numbers
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, choice, number, warn
from pdfsym._base.columns import Z_BIN
from pdfsym._base.sampling import subsample
from pdfsym.catalog.rows import ROUNDING, Rows
from pdfsym.catalog.surveys.recipes import PHOTO_Z
from pdfsym_options import LensOptions

from .pairs.tiles import Input
from .records import has
from .redshift import MOST_Z, distributions
from .sky_samples import Tomography

_SAMPLED_POINTS = 300


@dataclass(frozen=True)
class Units:
    """Those of the radii and of ΔΣ."""

    cosmology: Any
    comoving: bool = False
    h_units: bool = False

    @classmethod
    def of(cls, options: LensOptions) -> "Units | None":
        """Take a user's options. Return None for radii that are angles."""
        cosmology = options.cosmology
        if cosmology is None:
            if options.comoving or options.h_units or options.source_z is not None:
                raise ValueError("source_z, comoving and h_units are for ΔΣ, and need a cosmology")
            return None
        if isinstance(cosmology, str):
            from astropy.cosmology import realizations

            cosmology = getattr(
                realizations, choice("cosmology", cosmology, realizations.available)
            )
        if not hasattr(cosmology, "comoving_transverse_distance"):
            raise ValueError(
                f"cosmology must be one of astropy's, such as Planck18, not {cosmology!r}"
            )
        return cls(cosmology, bool(options.comoving), bool(options.h_units))

    @property
    def per_mpc(self) -> float:
        """A Mpc in the unit of the radii."""
        return float(self.cosmology.h) if self.h_units else 1.0

    def radii(self, edges: Any) -> Any:
        """Return edges that carry a unit of length, with or without h, as plain numbers."""
        from astropy.cosmology.units import littleh, with_H0

        if isinstance(edges, list | tuple) and any(hasattr(edge, "unit") for edge in edges):
            return [self.radii(edge) for edge in edges]
        if littleh in getattr(getattr(edges, "unit", None), "bases", ()):
            return self.per_mpc * edges.to_value("Mpc", with_H0(self.cosmology.H0))
        if getattr(edges, "unit", None) and edges.unit.is_equivalent("Mpc"):
            return self.per_mpc * edges.unit.to("Mpc") * np.asarray(edges)
        return edges


@dataclass(frozen=True)
class Geometry:
    """Gives points the core's (scale, z, a, b)."""

    distance: Any
    curvature: float
    typical: float
    """A distance that brings 1/Σ_crit near 1."""
    gap: float
    comoving: bool

    @classmethod
    def of(cls, units: Units, lens_z: Floats, gap: float) -> "Geometry":
        """Tabulate one of astropy's cosmologies."""
        from scipy.interpolate import CubicSpline

        cosmology, nodes = units.cosmology, np.expm1(np.linspace(0, np.log1p(MOST_Z), 400))
        in_mpc = cosmology.comoving_transverse_distance(nodes).to_value("Mpc")
        distance = CubicSpline(nodes, units.per_mpc * in_mpc)
        curvature = cosmology.Ok0 / (units.per_mpc * cosmology.hubble_distance.to_value("Mpc")) ** 2
        typical = float(np.median(distance(lens_z) / (1 + lens_z))) / 2
        return cls(distance, curvature, typical, number("z_gap", gap, 0), units.comoving)

    @property
    def critical_density(self) -> float:
        """The Σ_crit, in M☉/pc² or h M☉/pc², that the core takes as 1."""
        from astropy.constants import G, c

        return (c**2 / (4 * np.pi * G)).to_value("solMass Mpc / pc2") / self.typical

    def of_sources(self, rows: Rows) -> Floats:
        """For sources that have their own redshifts."""
        return self._behind(rows["z"])

    def of_lenses(self, rows: Rows) -> Floats:
        """For the lenses of those. A source that is just `gap` behind, to rounding, is too near."""
        z = rows["z"].clip(1e-9, MOST_Z)
        D = self.distance(z)
        across = D if self.comoving else D / (1 + z)
        factor = D * (1 + z if self.comoving else 1 / (1 + z)) / self.typical
        nearest = (z + self.gap) * (1 + ROUNDING)
        return np.transpose([1 / across, nearest, factor * self._slope(D), factor * D])

    @staticmethod
    def of_sources_alike(rows: Rows) -> Floats:
        """For sources that share a distribution of redshifts."""
        return np.tile([1.0, 1, 0, 0], (len(rows), 1))

    def of_lenses_before(self, z: Floats, shares: Floats, rows: Rows) -> Floats:
        """For the lenses of those, whose 1/Σ_crit is the mean over sources at rising redshifts."""
        scale, nearest, a, b = self.of_lenses(rows).T
        terms = np.array([shares, shares * self._behind(z)[:, 2]])
        beyond = np.pad(np.cumsum(terms[:, ::-1], axis=1)[:, ::-1], ((0, 0), (0, 1)))
        share, mean = beyond[:, np.searchsorted(z, nearest, "right")]
        return np.transpose([scale, 0 * a, a * share - b * mean, 0 * b])

    def efficiency(self, lenses: Rows) -> Callable[[Floats], Any]:
        """Return a function of redshift: a source's weight in ΔΣ, which is the mean of Σ_crit⁻²."""
        z = np.expm1(np.linspace(0, np.log1p(MOST_Z), 1000))
        sampled = lenses.take(subsample(len(lenses), _SAMPLED_POINTS))
        each = _efficiencies(self.of_lenses(sampled), self._behind(z))
        return partial(np.interp, xp=z, fp=np.mean(each**2, axis=0))

    def _slope(self, D: Floats) -> Floats:
        return np.sqrt(1 + self.curvature * D**2)

    def _behind(self, z: Floats) -> Floats:
        z = z.clip(1e-9, MOST_Z)
        D = self.distance(z)
        return np.transpose([np.ones_like(z), z, self._slope(D) / D, np.zeros_like(z)])


def typical_efficiency(lenses: Array, sources: Array) -> float:
    """Return the shear, as an average weighs it, for a ΔΣ of 1 in the core's units."""
    if not has(lenses, "geometry"):
        return 1.0
    each = _efficiencies(
        *(x["geometry"][subsample(len(x), _SAMPLED_POINTS)] for x in (lenses, sources))
    )
    return float(np.sum(each**3) / (np.sum(each**2) or 1))


def _efficiencies(lenses: Floats, sources: Floats) -> Floats:
    (_, near, a, b), (_, far, behind, _) = lenses.T, sources.T
    return np.where(near[:, None] < far, a[:, None] - b[:, None] * behind, 0).clip(0)


@dataclass(frozen=True)
class SourceRedshifts:
    """Without `shared` ones, each source has its own in the column z."""

    shared: tuple[tuple[Floats, Floats], ...] = ()
    """For all sources or for each tomographic bin: redshifts, and the share of sources at each."""

    @classmethod
    def of(cls, source_z: Any) -> "SourceRedshifts":
        """Take a user's argument."""
        if source_z is None:
            return cls()
        if isinstance(source_z, np.ndarray) and source_z.size == 1:
            source_z = source_z.item()
        if isinstance(source_z, numbers.Real):
            return cls(((np.array([number("source_z", source_z, 0, MOST_Z)]), np.ones(1)),))
        areas = ((z, n * np.gradient(z)) for z, n in distributions(source_z, "source_z"))
        return cls(tuple((z, area / area.sum()) for z, area in areas))

    def placed(
        self, geometry: Geometry, sources: Input, centres: list[Input]
    ) -> tuple[Input, list[list[Input]]]:
        """Give the sources, and the lenses and random points, their distances.

        Those of the lenses come once for all tomographic bins, or once for each.
        """
        lenses = centres[0].rows.subsample
        if not self.shared:
            settings = sources.rows.chunks.settings
            if any(PHOTO_Z in said for said in settings.calibrations):
                raise ValueError(
                    "the survey's photometric redshifts would bias ΔΣ if they were taken as exact. "
                    "Give its calibrated redshift distributions as source_z (--source-z), or name "
                    "a column of exact ones as z (--columns z=NAME)"
                )
            if any(settings.surveys):
                warn(
                    "the survey's column z is taken as exact. If it is photometric, that biases "
                    "ΔΣ: give the calibrated redshift distributions as source_z (--source-z)"
                )
            known = replace(sources.tomography, needs_z=True)
            sources = replace(sources, tomography=known, geometry=geometry.of_sources)
            centres = [replace(each, geometry=geometry.of_lenses) for each in centres]
            return replace(sources, efficiency=geometry.efficiency(lenses)), [centres]
        # No source of a distribution is left out for being near its lens, as none can be told.
        each = [
            partial(replace(geometry, gap=geometry.gap * (len(z) == 1)).of_lenses_before, z, shares)
            for z, shares in self._of_bins(sources.tomography)
        ]
        if not any((of_bin(lenses)[:, 2] > 0).any() for of_bin in each):
            raise ValueError("source_z puts no source behind any lens, by more than z_gap")
        return replace(sources, geometry=geometry.of_sources_alike), [
            [replace(centre, geometry=of_bin) for centre in centres] for of_bin in each
        ]

    def _of_bins(self, bins: Tomography) -> list[tuple[Floats, Floats]]:
        if len(self.shared) in (1, len(bins)):
            return list(self.shared)
        if bins.column == Z_BIN and set(bins.labels) <= set(range(len(self.shared))):
            return [self.shared[int(label)] for label in bins.labels]
        raise ValueError(
            f"source_z has {len(self.shared)} distributions, but the sources have {len(bins)} "
            "tomographic bins"
        )
