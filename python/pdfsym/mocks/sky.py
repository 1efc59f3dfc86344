"""Frames of the sky as an i-band survey sees it, from published relations."""

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from pdfsym._base.checks import Array, Floats, number

from .camera import Camera, Sources, scattered_shapes

BRIGHTEST, FAINTEST = 17.0, 27.5
# LSST Science Book, equation 3.7: 46 × 10^(0.31 (i − 25)) galaxies to the square arcminute are
# brighter than i.
_AT_25, _GALAXY_SLOPE = 46.0, 0.31
# Miller et al. 2013 (MNRAS 429, 2858), appendix B: the median scale length along the major axis is
# exp(−1.145 − 0.269 (i − 23)) arcseconds, and p(r) ∝ r exp(−(r/a)^(4/3)). A bulge's half-light
# radius is the scale length of its disc.
_LOG_SIZE_AT_23, _SIZE_SLOPE, _SIZE_POWER = -1.145, -0.269, 4 / 3
# The sigma of a disc galaxy's share of light in its bulge, and of a bulge's shape over a disc's.
_BULGE_SCATTER, _ROUNDER = 0.1, 0.65
# Spergel's (2010) indices for an exponential disc, and for nearly de Vaucouleurs's profile.
_DISC, _BULGE = 0.5, -0.6
# The ranges of the variances of a galaxy's Gaussians, in units of its scale length squared.
_VARIANCES = np.array([0, *np.geomspace(0.05, 12, 5), np.inf])
# Gaussian groups of these widths in arcseconds hold a share of the galaxies each. Together they
# give w(θ) near 0.03 (θ/1′)^−0.8 from 1″ to 10″, and less beyond.
_GROUP_WIDTHS, _GROUP_SHARE, _GROUP_W = (1.0, 3.0, 9.0, 27.0), 0.15, 0.47
# Shear moves the members of groups up to this width. Wider ones are too smooth for a scene to
# tell, and moving them would spoil the cancelling of noise between +g and −g.
_WIDEST_LENSED = 3.0
_BRIGHTEST_STAR = 15.0


@dataclass(frozen=True, kw_only=True)
class Sky(Camera):
    """Clustered bulges and discs from i = 17 to 27.5, and stars from i = 15."""

    depth: float = 26.0
    """The magnitude of a star that has a matched-filter SNR of 5, if `noise` is 1."""
    density: float = 1.0
    """The number of galaxies over the usual, which is 274 to the square arcminute."""
    sizes: float = 1.0
    """The galaxies' sizes over the usual."""
    ellipticals: float = 0.1
    """The share of the galaxies that are a bulge alone."""
    shape_noise: float = 0.25
    """The sigma of a disc's intrinsic g1 and g2, cut at |g| = 0.8."""
    clustering: float = 1.0
    """The angular correlation function over the usual."""
    stars: float = 5.0
    """Stars to the square arcminute."""
    star_slope: float = 0.12
    """How many dex their counts rise by in a magnitude. Crowded fields have steeper counts."""
    saturation_magnitude: float | None = 17.5
    """Of the faintest star that saturates. With None, no pixel does."""

    def __post_init__(self) -> None:
        super().__post_init__()
        number("depth", self.depth, 20, 30)
        number("star_slope", self.star_slope, 0.01, 0.6)
        for name, most in (("density", 10), ("sizes", 5), ("clustering", 10), ("stars", 1e4)):
            number(name, getattr(self, name), 0, most)
        for name in ("ellipticals", "shape_noise"):
            number(name, getattr(self, name), 0, 1)
        if self.saturation_magnitude is not None:
            number("saturation_magnitude", self.saturation_magnitude, 10, self.depth - 3)

    @cached_property
    def zero_point(self) -> float:
        """The magnitude of a source whose flux is 1."""
        return self.depth + 2.5 * float(np.log10(5 / np.linalg.norm(self.psf_image())))

    @cached_property
    def _saturation(self) -> float | None:
        if self.saturation_magnitude is None:
            return None
        flux = 10 ** (0.4 * (self.zero_point - self.saturation_magnitude))
        return float(np.float32(self.sky[0] + flux * self.psf_image().max()))

    def _sources(self, rng: np.random.Generator) -> Sources:
        brighter = _AT_25 * 10 ** (_GALAXY_SLOPE * (np.array([BRIGHTEST, FAINTEST]) - 25))
        density = self.density * (brighter[1] - brighter[0])
        galaxies, stars = rng.poisson(np.array([density, self.stars]) * self._area)
        n = galaxies + stars
        is_star = np.arange(n) >= galaxies
        magnitude = np.append(
            _magnitudes(rng, galaxies, BRIGHTEST, _GALAXY_SLOPE),
            _magnitudes(rng, stars, _BRIGHTEST_STAR, self.star_slope),
        )
        flux = 10 ** (0.4 * (self.zero_point - magnitude))

        elliptical = rng.random(n) < self.ellipticals
        bulge = np.where(elliptical, 1, np.abs(rng.normal(0, _BULGE_SCATTER, n)))
        shapes = scattered_shapes(rng, n, self.shape_noise) * np.where(elliptical, _ROUNDER, 1)
        # An inclined galaxy keeps its major axis, and loses area.
        length = self.sizes * _scale_lengths(rng, magnitude) * ~is_star
        length *= np.sqrt((1 - np.abs(shapes)) / (1 + np.abs(shapes)))
        # The disc's and the bulge's Gaussians of one range of widths are drawn as one.
        parts = _gaussians(_DISC, 1), _gaussians(_BULGE, 1 / _half_light_radius(_BULGE))
        shares, moments = np.tensordot([1 - bulge, bulge], parts, (0, 0)).swapaxes(0, 1)
        sigmas = length[:, None] * np.sqrt(moments / shares)

        radius = length * (bulge + (1 - bulge) * _half_light_radius(_DISC))
        snr = 5 * 10 ** (0.4 * (self.depth - magnitude)) / np.hypot(1, 1.37 * radius / self.seeing)
        truth = {"flux": flux, "snr": snr, "half_light_radius": radius, "is_star": is_star}
        truth |= {"magnitude": magnitude, "bulge_share": bulge * ~is_star}
        x, y, offsets = self._clustered(rng, is_star, density)
        return Sources(x, y, flux[:, None] * shares, sigmas, shapes, truth, offsets)

    def _clustered(
        self, rng: np.random.Generator, is_star: Array, density: float
    ) -> tuple[Floats, Floats, Array]:
        """Return x and y, and offsets from them. Stars lie at random."""
        x, y = places = self._places(rng, len(is_star))
        offsets = np.zeros(len(x), complex)
        level = np.where(is_star, -1, rng.random(len(x)) // _GROUP_SHARE)
        for i, width in enumerate(_GROUP_WIDTHS if self.clustering * density else ()):
            # Groups of N that hold a share f add f² N / (4π width² f n) to w at small angles.
            w = self.clustering * _GROUP_W * width**-0.8
            groups = _GROUP_SHARE**2 * self._area * 3600 / (4 * np.pi * width**2 * w)
            centres = self._places(rng, max(round(groups), 1))
            members = np.flatnonzero(level == i)
            places[:, members] = centres[:, rng.integers(centres.shape[1], size=len(members))]
            scatter = rng.normal(0, width, (2, len(members)))
            if width <= _WIDEST_LENSED:
                offsets[members] = scatter[0] + 1j * scatter[1]
            else:
                places[:, members] += scatter / self.pixel_scale
        return x, y, offsets


def _magnitudes(rng: np.random.Generator, n: int, brightest: float, slope: float) -> Floats:
    """Draw from counts that rise by `slope` dex a magnitude."""
    return brightest + np.log10(rng.uniform(1, 10 ** (slope * (FAINTEST - brightest)), n)) / slope


def _scale_lengths(rng: np.random.Generator, magnitude: Floats) -> Floats:
    """Draw major axes in arcseconds. (r/a)^power has a gamma distribution."""
    from scipy.special import gammaincinv

    shape = 2 / _SIZE_POWER
    spread = rng.gamma(shape, size=len(magnitude)) / gammaincinv(shape, 0.5)
    return np.exp(_LOG_SIZE_AT_23 + _SIZE_SLOPE * (magnitude - 23)) * spread ** (1 / _SIZE_POWER)


def _gaussians(index: float, scale: float) -> Floats:
    """Return a Spergel profile as Gaussians: their shares of the flux, and those times their
    variances.

    Its transform (1 + k² scale²)^−(1 + index) is the mean of exp(−k² scale² v) over a gamma
    distribution of v. Each Gaussian stands for one range of v.
    """
    from scipy.special import gammainc

    edges, shape = _VARIANCES / (2 * scale**2), 1 + index
    return np.diff([gammainc(shape, edges), 2 * scale**2 * shape * gammainc(shape + 1, edges)])


@cache
def _half_light_radius(index: float) -> float:
    """Return that of a Spergel profile of unit scale."""
    from scipy.optimize import brentq
    from scipy.special import gamma, kv

    shape = 1 + index
    return brentq(lambda r: 2 * (r / 2) ** shape * kv(shape, r) / gamma(shape) - 0.5, 1e-3, 10)
