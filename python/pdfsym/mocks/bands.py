"""One sky in several bands, under a shear that may depend on redshift."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from numpy.typing import ArrayLike

from pdfsym._base.checks import Floats
from pdfsym._base.seeds import Seed, entropy, generator
from pdfsym.pixels.frames.frame import Frame

from .colours import PASSBANDS, colours, redshifts
from .sky import Sky

Shear = float | Callable[..., ArrayLike]

# Beside those of i: each band's seeing, as a ratio, and its depth.
_SEEING = {"u": 1.3, "g": 1.2, "r": 1.08, "i": 1.0, "z": 0.97, "y": 0.95}
_DEPTH = {"u": -0.7, "g": 0.5, "r": 0.6, "i": 0.0, "z": -0.7, "y": -1.7}
_COLOURS, _BANDS = 10, 11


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
        if unknown := set(self.changes) - set(self.bands):
            raise ValueError(
                f"changes has the band {unknown.pop()!r}, which is not in {self.bands}"
            )
        grid = "size", "pixel_scale", "centre", "rotation", "distortion"
        if moved := [name for own in self.changes.values() for name in grid if name in own]:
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
            band: replace(self.sky, **{**own, **self.changes.get(band, {})})
            for band, own in usual.items()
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
            own = replace(
                sources,
                fluxes=sources.fluxes * ratio[:, None],
                truth=truth | {"flux": truth["flux"] * ratio},
            )
            key = entropy(generator(root, _BANDS, ord(band)))
            frame = sky._frame(own, _at_redshifts(g1, z), _at_redshifts(g2, z), key)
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
