"""Frames of small galaxies, whose sizes do not depend on their brightness."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from pdfsym._base.checks import finite_array, integer, number, positive

from .camera import Camera, Sources, scattered_shapes
from .distributions import PowerLaw

# A galaxy is four concentric Gaussians with these shares of its flux and, in units of its
# half-light radius, these sigmas. The first is near an exponential disc; the second has a bulge.
_SHARES = np.array([[0.06, 0.29, 0.45, 0.20], [0.20, 0.28, 0.30, 0.22]])
_SIGMAS = np.array([[0.24, 0.56, 1.05, 1.80], [0.18, 0.55, 1.25, 2.80]])


@dataclass(frozen=True, kw_only=True)
class Frames(Camera):
    """Sources of a chosen SNR and size at random places. `Sky` is more like a survey."""

    density: float = 90.0
    """Sources to the square arcminute."""
    snr: Callable[[np.random.Generator, int], ArrayLike] = field(default=PowerLaw(3, 1000, 2))
    """Draws the sources' matched-filter SNRs under a noise of 1, to about 10%."""
    stars: float = 0.05
    """The share of the sources that are stars."""
    half_light_radius: tuple[float, float] = (0.15, 0.7)
    """In arcseconds, uniform in the log."""
    shape_noise: float = 0.25
    """The sigma of the intrinsic g1 and g2, cut at |g| = 0.8."""
    bright_stars: int = 0
    """Stars of SNR 10³ to 10⁵, whose cores saturate."""

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("density", "shape_noise"):
            number(name, getattr(self, name), 0, 1e4)
        integer("bright_stars", self.bright_stars, 0, 100_000)
        number("stars", self.stars, 0, 1)
        least = positive("half_light_radius", self.half_light_radius[0])
        number("half_light_radius", self.half_light_radius[1], least)

    @property
    def _saturation(self) -> float | None:
        return self.sky[0] + 1000.0 if self.bright_stars else None

    def _sources(self, rng: np.random.Generator) -> Sources:
        ordinary = rng.poisson(self.density * self._area)
        n = ordinary + self.bright_stars
        x, y = self._places(rng, n)
        snr = np.append(
            finite_array("snr", self.snr(rng, ordinary)), PowerLaw(1e3, 1e5)(rng, self.bright_stars)
        )
        is_star = (rng.random(n) < self.stars) | (np.arange(n) >= ordinary)
        radius = np.where(is_star, 0, PowerLaw(*self.half_light_radius)(rng, n))
        shapes = scattered_shapes(rng, n, self.shape_noise)
        kind = (rng.random(n) < 0.3).astype(int)
        flux = snr * np.sqrt(4.8 * self.seeing**2 + 9 * radius**2) / self.pixel_scale
        truth = {"flux": flux, "snr": snr, "half_light_radius": radius, "is_star": is_star}
        return Sources(
            x, y, flux[:, None] * _SHARES[kind], radius[:, None] * _SIGMAS[kind], shapes, truth
        )
