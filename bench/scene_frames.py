"""The skies that a scene is judged on, each seen under shears whose noise cancels."""

import importlib.util
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from types import ModuleType

import numpy as np

from pdfsym import Frame
from pdfsym._base.sampling import generator
from pdfsym.mocks import Sky


def _nearby(variable: str, pattern: str) -> Path | None:
    if variable in os.environ:
        return Path(os.environ[variable])
    return next(iter(sorted(Path(__file__).resolve().parents[2].glob(pattern))), None)


DATA = _nearby("PDFSYM_DATA", "*/data")
INDEPENDENT = _nearby("PDFSYM_SKY", "*/cases/_sky.py")
STAMP, TURNS = 128, 4
RADII = np.geomspace(0.05, 1.2, 40)  # of a library's galaxies, in arcseconds


def turned_mock(mock: Sky) -> Sky:
    """Turn a mock's PSF, its noise's kernel and its distortion by 90°, but not its sky."""
    kernel = mock.noise_kernel and tuple(map(tuple, np.atleast_2d(mock.noise_kernel).T))
    change = (-mock.psf_change[0], mock.psf_change[1])
    optics = {"psf_g": -mock.psf_g, "psf_change": change, "distortion": -mock.distortion}
    return replace(mock, noise_kernel=kernel, **optics)


@cache
def _clean(mock: Sky, turned: bool) -> tuple[Sky, Sky]:
    """Return a mock, which may be turned, and its twin without noise."""
    mock = turned_mock(mock) if turned else mock
    return mock, replace(mock, noise=0, noise_kernel=None)


def observed(
    mock: object, seed: int, shears: list[complex], turned: bool = False
) -> Iterator[Frame]:
    """Yield one set of sources under each shear, with one draw of noise."""
    if isinstance(mock, Independent):
        yield from mock.observed(seed, shears, turned)
        return
    noisy, clean = _clean(mock, turned)
    noise = noisy.observe(np.zeros((mock.size, mock.size), np.float32), seed=10**7 + seed)
    for g in map(complex, shears):
        frame = clean.draw(g1=g.real, g2=g.imag, seed=seed)
        if turned and frame.mask is not None:  # the mask is turned too
            unmasked = replace(clean, bad_columns=0, holes=0).draw(g1=g.real, g2=g.imag, seed=seed)
            frame = replace(unmasked, mask=frame.mask.T)
        # Noise of the other sign under g2 cancels more of itself in m.
        image = frame.image + (-noise if g.imag else noise)
        if frame.saturation:  # a full well has no noise
            image[np.maximum(image, frame.image) >= frame.saturation] = frame.saturation
        yield replace(frame, image=image)


@dataclass(frozen=True)
class Independent:
    """A simulation that shares no code with the mocks, and that no weights were trained on."""

    depth: float = 26.4
    seeing: float = 0.7
    psf_e: float = 0.0

    def observed(self, seed: int, shears: list[complex], turned: bool) -> Iterator[Frame]:
        """As the function of this name."""
        sky = _independent(replace(self, psf_e=-self.psf_e) if turned else self)
        return (Frame(bands["i"], sky.psf()) for bands in sky.frames(seed, shears))


def independent_module() -> ModuleType:
    """Load the independent simulation anew."""
    spec = importlib.util.spec_from_file_location("independent_sky", INDEPENDENT)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


@cache
def _independent(settings: Independent) -> object:
    return independent_module().Sky(**vars(settings))


@dataclass(frozen=True, kw_only=True)
class BulgesAndDiscs(Sky):
    """The mock's sources, each replaced by the GalSim galaxy nearest to it in size.

    They lie at random whole pixels. None is brighter than i = 21, whose light would leave a stamp.
    """

    clustering: float = 0

    def galaxy(self, index: int, rng: np.random.Generator) -> object:
        """Return a profile of unit flux."""
        import galsim

        radius, share = RADII[index], rng.uniform(0, 0.5)
        bulge = (
            galsim.DeVaucouleurs(half_light_radius=0.1, trunc=0.8)
            .dilate(5 * radius)
            .shear(g1=rng.uniform(0, 0.2))
        )
        disc = galsim.Exponential(half_light_radius=radius).shear(g1=min(rng.rayleigh(0.25), 0.7))
        return share * bulge.shift(*rng.normal(0, 0.1 * radius, 2)) + (1 - share) * disc

    def draw(self, *, g1: float = 0.0, g2: float = 0.0, seed: int = 0) -> Frame:
        """Draw a frame without noise."""
        stamps, rng = _library(self, g1, g2), generator(seed)
        truth, side = self._sources(rng).truth, self.size + STAMP
        flux = np.minimum(truth["flux"], 10 ** (0.4 * (self.zero_point - 21)))
        nearest = np.searchsorted(RADII[:-1], truth["half_light_radius"])
        chosen = np.where(
            truth["is_star"], -1, nearest * TURNS + rng.integers(TURNS, size=len(flux))
        )
        canvas = np.zeros((side + STAMP, side + STAMP), np.float32)
        for i, own, y, x in zip(
            chosen, flux, *rng.integers(side, size=(2, len(flux))), strict=True
        ):
            canvas[y : y + STAMP, x : x + STAMP] += np.float32(own) * stamps[i]
        return Frame(canvas[STAMP:side, STAMP:side], stamps[-1])


@dataclass(frozen=True, kw_only=True)
class Aegis(BulgesAndDiscs):
    """Five galaxies that HST saw, at each size."""

    def galaxy(self, index: int, rng: np.random.Generator) -> object:
        """Return a profile of unit flux."""
        profile, radius = _real_galaxy(index % 5)
        return profile.dilate(RADII[index] / radius)


@cache
def _real_galaxy(index: int) -> tuple[object, float]:
    """Return a galaxy as HST saw it, and its half-light radius."""
    import galsim

    catalog = galsim.RealGalaxyCatalog("AEGIS_F606w_catalog.fits", dir=f"{DATA}/aegis")
    image = catalog.getGalImage(index)
    return galsim.InterpolatedImage(image, flux=1), image.calculateHLR()


@cache
def _library(mock: BulgesAndDiscs, g1: float, g2: float) -> np.ndarray:
    """Return each galaxy's turns, and last a star."""
    import galsim

    rng, stamps = np.random.default_rng(0), []
    psf = galsim.Kolmogorov(fwhm=mock.seeing).shear(g1=np.real(mock.psf_g), g2=np.imag(mock.psf_g))

    def image(*profiles: object, offset: object = None) -> np.ndarray:
        return (
            galsim.Convolve(profiles)
            .drawImage(nx=STAMP, ny=STAMP, scale=mock.pixel_scale, offset=offset)
            .array
        )

    for index in range(len(RADII)):
        galaxy = mock.galaxy(index, rng)
        for turn in range(TURNS):
            lensed = galaxy.rotate(180 * turn / TURNS * galsim.degrees).shear(g1=g1, g2=g2)
            stamps.append(image(lensed, psf, offset=rng.uniform(-0.5, 0.5, 2)))
    return np.array([*stamps, image(psf)])
