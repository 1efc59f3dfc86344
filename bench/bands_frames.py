"""The skies that bands and copies are judged on, and a photo-z for their rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from astropy.table import Table
from scipy.spatial import KDTree

import pdfsym
from pdfsym import Frame
from pdfsym.mocks import Bands
from scene_frames import DATA, independent_module, turned_mock

BANDS, SHAPE_BANDS = "griz", "riz"
Frames = dict[str, Frame]
Shear = complex | Callable[[np.ndarray], np.ndarray]
_NEIGHBOURS = 15


def measure(frames: Frames, seed: int, **more: object) -> Table:
    """Measure as a survey would. The seed fixes the added noise, so that it cancels in a pair."""
    chosen = [band for band in SHAPE_BANDS if band in frames]
    settings = {"shape_bands": chosen, "seed": seed, "threads": 1}
    return pdfsym.measure_scene(frames, **settings | more)


@cache
def _independent(psf_e: float) -> tuple[object, dict[str, float]]:
    """Return the independent sky without its noise, and the sigma that the noise had."""
    module = independent_module()
    sigmas, module.NOISE = module.NOISE, dict.fromkeys(module.NOISE, 0)
    return module.Sky(BANDS, psf_e), sigmas


@dataclass(frozen=True)
class Independent:
    """The independent sky in griz. Drawing it is slow, so each is seen under several noises."""

    psf_e: float = 0.05

    @property
    def sigmas(self) -> dict[str, float]:
        """Of each band's white noise."""
        return _independent(self.psf_e)[1]

    def sources(self, seed: int) -> dict[str, np.ndarray]:
        """Return the true sources."""
        return _independent(self.psf_e)[0].sources(np.random.default_rng(seed))

    def observed(self, seed: int, shears: list[Shear], draws: int = 1) -> Iterator[list[Frames]]:
        """Yield the sky under each shear, for each draw of noise. The draws come in ± pairs."""
        sky, rng = _independent(self.psf_e)[0], np.random.default_rng([seed, 1])
        psfs, images = {band: sky.psf(band) for band in BANDS}, list(sky.frames(seed, shears))
        noise = {}
        for draw in range(draws):
            noise = {
                band: -noise[band] if draw % 2 else sigma * rng.standard_normal(shape, np.float32)
                for band, sigma in self.sigmas.items()
                for shape in [images[0][band].shape]
            }
            yield [
                {b: Frame(own[b] + noise[b], psfs[b], zero_point=sky.zero) for b in BANDS}
                for own in images
            ]

    def turned(self, seed: int, shears: list[Shear], draws: int = 1) -> Iterator[list[Frames]]:
        """The same with the PSF turned by 90°."""
        return replace(self, psf_e=-self.psf_e).observed(seed, shears, draws)


@dataclass(frozen=True)
class Mock:
    """The mock's bands, with one draw of noise."""

    bands: Bands

    def observed(self, seed: int, shears: list[complex], _: int = 1) -> Iterator[list[Frames]]:
        """Yield the sky under each shear."""
        yield [_shared(self.bands).draw(g1=g.real, g2=g.imag, seed=seed) for g in shears]

    def turned(self, seed: int, shears: list[complex], _: int = 1) -> Iterator[list[Frames]]:
        """The same with the PSF, the noise's kernel, the distortion and the masks turned by 90°."""
        sky = replace(turned_mock(self.bands.sky), bad_columns=0, holes=0)
        (found,) = Mock(replace(self.bands, sky=sky)).observed(seed, shears)
        if self.bands.sky.holes:
            masks = {b: own.mask.T for b, own in _shared(self.bands).draw(seed=seed).items()}
            found = [{b: replace(own[b], mask=masks[b]) for b in own} for own in found]
        yield found


@cache
def _shared(bands: Bands) -> Bands:
    """Keep one of each mock in a process, as it holds its PSFs' transforms."""
    return bands


class PhotoZ:
    """The median redshift of a row's nearest neighbours in colours and magnitude."""

    def __init__(self, known: Table, z: np.ndarray) -> None:
        self._tree, self._z = KDTree(self._features(known)), np.asarray(z)

    def __call__(self, catalog: Table) -> np.ndarray:
        nearest = self._tree.query(self._features(catalog), _NEIGHBOURS)[1]
        return np.median(self._z[nearest], axis=1)

    @staticmethod
    def _features(table: Table) -> np.ndarray:
        mags = np.array([np.ma.filled(table[f"mag_{b}"].data, 28).clip(0, 28) for b in BANDS])
        return np.transpose([*np.diff(mags, axis=0), mags[2] / 4])


@cache
def dc2_photo_z() -> PhotoZ:
    """Return the estimator that DC2's galaxies train."""
    known = Table.read(DATA / "dc2" / "galaxies.fits")
    return PhotoZ(known, known["redshift"])


def brightest_near(catalog: Table, x: np.ndarray, y: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Return the true source that gives each peak the most light."""
    distance, near = KDTree(np.transpose([x, y])).query(
        np.transpose([catalog["x"], catalog["y"]]), 6
    )
    light = np.log(np.asarray(flux))[near] - distance**2 / (2 * catalog.meta["beta"] ** 2)
    return near[np.arange(len(near)), light.argmax(axis=1)]
