"""One sky in several bands, with colours and a shear that may depend on redshift."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym._base.checks import Array, Floats
from pdfsym._base.sampling import Seed, entropy, generator
from pdfsym.frames.frame import Frame

from .sky import Sky

# Each band's shortest and longest wavelength in nm, about as Rubin's are.
PASSBANDS = {
    "u": (330, 400),
    "g": (400, 550),
    "r": (550, 690),
    "i": (690, 820),
    "z": (820, 920),
    "y": (930, 1030),
}
# Of the breaks in a galaxy's spectrum, in nm.
_BALMER, _LYMAN_ALPHA, _LYMAN = 400.0, 121.6, 91.2
# hc/k in nm K, and the range of the stars' temperatures.
_SECOND_CONSTANT, _TEMPERATURES = 1.4388e7, (2800.0, 7500.0)
_SCATTER = 0.03  # of a galaxy's magnitude in each band
_MOST_Z = 4.0
Shear = float | Callable[..., ArrayLike]

# Beside those of i: each band's seeing, as a ratio, and its depth.
_SEEING = {"u": 1.3, "g": 1.2, "r": 1.08, "i": 1.0, "z": 0.97, "y": 0.95}
_DEPTH = {"u": -0.7, "g": 0.5, "r": 0.6, "i": 0.0, "z": -0.7, "y": -1.7}
_COLOURS, _BANDS = 10, 11


def redshifts(rng: np.random.Generator, magnitude: Floats) -> Floats:
    """Draw from p(z) ∝ z² exp(−z/z0), with z0 = 0.0417 i − 0.744.

    The LSST Science Book gives this for all galaxies brighter than i, most of which are near i.
    """
    from scipy.special import gammainc, gammaincinv

    z0 = np.maximum(0.0417 * magnitude - 0.744, 0.05)
    return z0 * gammaincinv(3, rng.random(len(z0)) * gammainc(3, _MOST_Z / z0))


def colours(
    rng: np.random.Generator, z: Floats, bulge: Floats, is_star: Array
) -> dict[str, Floats]:
    """Return each source's AB magnitude in each band, less that in i.

    A star is a black body. A galaxy is a power law with a break at 400 nm, both redder where
    its bulge is larger, and it loses light below Lyman α.
    """
    age = np.clip(0.7 * bulge + rng.uniform(0, 0.45, len(z)), 0, 1)[:, None]
    coolest, hottest = _TEMPERATURES
    temperature = coolest * (hottest / coolest) ** rng.random((len(z), 1))
    magnitudes = {}
    for band, limits in PASSBANDS.items():
        seen = np.linspace(*limits, 17)[1::2]
        rest = seen / (1 + z[:, None])
        jump = (1.5 + 1.7 * age) ** (np.tanh((rest - _BALMER) / 20) / 2)
        slope = np.where(rest < _BALMER, 0.4 + 3 * age, 0.3 + age)
        forest = np.select([rest < _LYMAN, rest < _LYMAN_ALPHA], [0.02, 0.6], 1)
        galaxy = (rest / _BALMER) ** slope * jump * forest
        star = seen**-3 / np.expm1(_SECOND_CONSTANT / (seen * temperature))
        mean = np.where(is_star, star.mean(axis=1), galaxy.mean(axis=1))
        magnitudes[band] = -2.5 * np.log10(mean) + rng.normal(0, _SCATTER, len(z)) * ~is_star
    return {band: magnitude - magnitudes["i"] for band, magnitude in magnitudes.items()}


@dataclass(frozen=True)
class Bands:
    """The sources of a `Sky`, with redshifts and colours, seen in some of ugrizy."""

    sky: Sky = field(default_factory=Sky)
    """As it is seen in i. The other bands differ from it in seeing and depth."""
    bands: str = "griz"
    changes: Mapping[str, Mapping[str, Any]] = field(default_factory=dict, hash=False)
    """Further settings of some bands' `Sky`, such as {"g": {"seeing": 1.1, "holes": 3}}."""

    def __post_init__(self) -> None:
        if not (self.bands and len(set(self.bands) & set(PASSBANDS)) == len(self.bands)):
            raise ValueError(f"bands must be some of {''.join(PASSBANDS)}, not {self.bands!r}")
        unknown = set(self.changes) - set(self.bands)
        if unknown:
            raise ValueError(
                f"changes has the band {unknown.pop()!r}, which is not in {self.bands}"
            )
        grid = "size", "pixel_scale", "centre", "rotation", "distortion"
        moved = [name for change in self.changes.values() for name in grid if name in change]
        if moved:
            raise ValueError(f"the bands share their pixels, so changes cannot hold {moved[0]}")

    @cached_property
    def skies(self) -> dict[str, Sky]:
        """The mock that draws each band."""
        usual = {
            band: {
                "seeing": self.sky.seeing * _SEEING[band],
                "depth": self.sky.depth + _DEPTH[band],
            }
            for band in self.bands
        }
        return {
            band: replace(self.sky, **{**sky, **self.changes.get(band, {})})
            for band, sky in usual.items()
        }

    def draw(self, *, g1: Shear = 0.0, g2: Shear = 0.0, seed: Seed = None) -> dict[str, Frame]:
        """Draw a frame in each band, with its own noise, masks and defects.

        g1 and g2 are numbers, or functions of the sources' x and y, or of x, y and z. Each frame's
        `sources` has `z`, which is 0 for a star, a `mag_<band>` for every band, and that band's
        `flux`. Its `snr` is that in i.

        Returns
        -------
        dict
            A Frame for each band, with its PSF and zero point, as `measure_scene` takes them.
        """
        root = entropy(seed)
        sources, rng = self.sky._population(root), generator(root, _COLOURS)
        truth = sources.truth
        z = redshifts(rng, truth["magnitude"]) * ~truth["is_star"]
        offsets = colours(rng, z, truth["bulge_share"], truth["is_star"])
        truth = truth | {"z": z} | {f"mag_{b}": truth["magnitude"] + offsets[b] for b in self.bands}
        frames = {}
        for band, sky in self.skies.items():
            ratio = 10 ** (0.4 * (sky.zero_point - self.sky.zero_point - offsets[band]))
            of_band = replace(
                sources,
                fluxes=sources.fluxes * ratio[:, None],
                truth=truth | {"flux": truth["flux"] * ratio},
            )
            key = entropy(generator(root, _BANDS, ord(band)))
            frame = sky._frame(of_band, _at_redshifts(g1, z), _at_redshifts(g2, z), key)
            frames[band] = replace(frame, band=band, zero_point=sky.zero_point)
        return frames


def _at_redshifts(shear: Shear, z: Floats) -> Shear:
    if not callable(shear):
        return shear
    try:
        inspect.signature(shear).bind(z, z)
    except TypeError:
        return lambda x, y: shear(x, y, z)
    return shear
