"""Frames that GalSim draws, of galaxies that a scene's weights have never seen."""

import os
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path

import numpy as np

from pdfsym.mocks import Frame, Frames

_NEARBY = sorted(Path(__file__).resolve().parents[2].glob("*/data/aegis"))
DATA = os.environ.get("PDFSYM_DATA") or (_NEARBY[0].parent if _NEARBY else None)
STAMP, SHAPES, TURNS = 96, 60, 8


@cache
def variants(mock: Frames) -> list[tuple[Frames, Frames, int]]:
    """Return a mock, its twin without noise and the shear's sign: for +g, −g, and +g turned.

    The last has its PSF, its noise's kernel and its distortion turned by 90°, but not its galaxies.
    """
    kernel = mock.noise_kernel and tuple(map(tuple, np.atleast_2d(mock.noise_kernel).T))
    change = (-mock.psf_change[0], mock.psf_change[1])
    turned = replace(
        mock, psf_g=-mock.psf_g, psf_change=change, noise_kernel=kernel, distortion=-mock.distortion
    )
    clean, clean_turned = (replace(each, noise=0, noise_kernel=None) for each in (mock, turned))
    return [(mock, clean, 1), (mock, clean, -1), (turned, clean_turned, 1)]


@dataclass(frozen=True, kw_only=True)
class BulgesAndDiscs(Frames):
    """Each galaxy of a library comes in 8 turns, and is put at random whole pixels."""

    def galaxy(self, index: int, rng: np.random.Generator) -> object:
        """Return a profile of unit flux."""
        import galsim

        radius, share = np.exp(rng.uniform(np.log(0.15), np.log(0.7))), rng.uniform(0, 0.5)
        bulge = (
            galsim.DeVaucouleurs(half_light_radius=0.1, trunc=0.8)
            .dilate(5 * radius)
            .shear(g1=rng.uniform(0, 0.2))
        )
        disc = galsim.Exponential(half_light_radius=radius).shear(g1=min(rng.rayleigh(0.25), 0.7))
        return share * bulge.shift(*rng.normal(0, 0.1 * radius, 2)) + (1 - share) * disc

    def draw(self, *, g1: float = 0.0, g2: float = 0.0, seed: int = 0) -> Frame:
        """Draw a frame without noise."""
        stamps, norms, psf = _library(self, g1, g2)
        rng, side = np.random.default_rng(seed), self.size + STAMP
        n = rng.poisson(self.density * (side * self.pixel_scale / 60) ** 2)
        chosen = np.where(rng.random(n) < self.stars, -1, rng.integers(len(stamps) - 1, size=n))
        canvas = np.zeros((side + STAMP, side + STAMP), np.float32)
        for i, snr, y, x in zip(
            chosen, self.snr(rng, n), *rng.integers(side, size=(2, n)), strict=True
        ):
            canvas[y : y + STAMP, x : x + STAMP] += np.float32(snr / norms[i]) * stamps[i]
        return Frame(canvas[STAMP:side, STAMP:side], psf, None, None, None, None)


@dataclass(frozen=True, kw_only=True)
class Aegis(BulgesAndDiscs):
    """Five galaxies that HST saw, at several sizes."""

    def galaxy(self, index: int, rng: np.random.Generator) -> object:
        """Return a profile of unit flux."""
        import galsim

        return galsim.RealGalaxy(_catalog(), index=index % 5, flux=1).dilate(rng.uniform(0.5, 1))


@cache
def _catalog() -> object:
    import galsim

    return galsim.RealGalaxyCatalog("AEGIS_F606w_catalog.fits", dir=f"{DATA}/aegis")


@cache
def _library(
    mock: BulgesAndDiscs, g1: float, g2: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return stamps with a star last, norms that depend on neither shear nor PSF, and the PSF."""
    import galsim

    rng, stamps, norms = np.random.default_rng(0), [], []
    round_psf = galsim.Kolmogorov(fwhm=mock.seeing)
    psf = round_psf.shear(g1=np.real(mock.psf_g), g2=np.imag(mock.psf_g))

    def image(*profiles: object, offset: object = None) -> np.ndarray:
        return (
            galsim.Convolve(profiles)
            .drawImage(nx=STAMP, ny=STAMP, scale=mock.pixel_scale, offset=offset)
            .array
        )

    for index in range(SHAPES):
        galaxy = mock.galaxy(index, rng)
        norms += [np.linalg.norm(image(galaxy, round_psf))] * TURNS
        for turn in range(TURNS):
            lensed = galaxy.rotate(180 * turn / TURNS * galsim.degrees).shear(g1=g1, g2=g2)
            stamps.append(image(lensed, psf, offset=rng.uniform(-0.5, 0.5, 2)))
    return (
        np.array([*stamps, image(psf)]),
        np.array([*norms, np.linalg.norm(image(round_psf))]),
        image(psf),
    )
