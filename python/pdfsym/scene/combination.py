"""Prepared bands as one field for shapes, and the sum of ψ over it."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats
from pdfsym._base.sampling import Seed, entropy, generator
from pdfsym._base.tasks import blocks
from pdfsym.frames.defects.cleaning import COUNTS
from pdfsym.frames.defects.marks import Mark
from pdfsym.frames.planes import Planes
from pdfsym.frames.prepare import PreparedFrame
from pdfsym.frames.sky import Mesh
from pdfsym.frames.wcs import sheared_to

from .cells import Cells, Optics, SkyAxes
from .poisson import shot_terms
from .weights import SceneWeights

# In units of a pixel's noise: the light in a bin of the sources whose colours are typical.
_TYPICAL = (0.75, 8.0)
# No band counts for less than this beside the best one, even if it shows no light.
_LEAST_LIGHT = 0.02
# The correction for anisotropic noise is first order. Past this share of spin 2, noise is added.
MOST_ANISOTROPY = 0.2
_CELLS_FOR_EACH_THREAD = 32
_MOST_FLUX_WIDTH = 3


class BandShare(NamedTuple):
    """Of one band, whose pixels are in units of their noise."""

    factor: float
    """What multiplies it. This is one number, or else a galaxy's colour would set its PSF."""
    light: float
    """Its light from a typical source that has 1 in the sum."""
    variance: float
    """Its share of the sum's noise."""


def band_shares(bands: dict[str, PreparedFrame], beta: float) -> dict[str, BandShare]:
    """Weigh bands for the best SNR of a faint source. The sum has the first one's light."""
    light = _typical_light(list(bands.values()))
    light /= light[0]
    variance = np.array([_variance(band, beta) for band in bands.values()])
    factors = light / variance / np.sum(light**2 / variance)
    parts = np.transpose([factors, light, factors * light]).tolist()
    return {band: BandShare(*part) for band, part in zip(bands, parts, strict=True)}


def _typical_light(bands: list[PreparedFrame]) -> Floats:
    lights = np.array([band.sky.light / np.float32(band.sigma) for band in bands])
    total = lights.sum(axis=0) / np.sqrt(len(bands))
    covered = ~np.logical_and.reduce([band.sky.empty for band in bands])
    typical = lights[:, covered & (total > _TYPICAL[0]) & (total < _TYPICAL[1])].sum(1, dtype=float)
    return (
        np.maximum(typical, _LEAST_LIGHT * typical.max())
        if typical.max() > 0
        else np.ones(len(bands))
    )


def _variance(band: PreparedFrame, beta: float) -> float:
    """Return that of the band's noise, once it is deconvolved and smoothed."""
    assert band.limits is not None
    k, amplitude = band.limits.k, band.limits.amplitude
    target = np.exp(-((beta * k) ** 2) / 2)
    power = band.noise.normalized().on_grid((len(k), len(k)))[:, : k.shape[1]]
    gain = target / np.maximum(amplitude, target / 2 + 1e-30)
    # The other columns stand for their mirror images too.
    return float(np.sum((gain**2 * power)[:, 1:]) * 2 + gain[:, 0] ** 2 @ power[:, 0]) / len(k) ** 2


@dataclass(frozen=True)
class Combination:
    """Each band is deconvolved to one Gaussian, and those that give shapes are added."""

    bands: dict[str, PreparedFrame]
    shares: dict[str, BandShare]
    """Of the bands that give shapes."""
    beta: float
    flux_beta: float
    """The Gaussian's sigma for fluxes, which suits every band; 0 if none are taken."""
    cells: Cells
    axes: SkyAxes | None
    """None without a WCS."""

    @classmethod
    def of_one(cls, frame: PreparedFrame) -> "Combination":
        """Take a frame alone, with no fluxes."""
        cells = Cells.cover(frame.planes.shape, frame.beta, frame.psf.steps)
        axes = SkyAxes.of(frame.wcs, cells, frame.planes.shape)
        return cls({"": frame}, {"": BandShare(1, 1, 1)}, frame.beta, 0, cells, axes)

    @classmethod
    def of(
        cls,
        bands: dict[str, PreparedFrame],
        for_shapes: list[str],
        given_beta: float | None,
        weights: SceneWeights,
    ) -> "Combination":
        """Choose the Gaussians and the cells that suit all bands, and weigh them."""
        shaping = {band: bands[band] for band in for_shapes}
        covered = max(frame.sky.covered for frame in shaping.values())
        limits = {band: frame.limits for band, frame in bands.items() if frame.limits}
        beta = max(limits[b].beta(given_beta, weights.ratio_for(covered)) for b in for_shapes)
        flux_beta, widest = max((limit.widened(beta), band) for band, limit in limits.items())
        if flux_beta > _MOST_FLUX_WIDTH * beta:
            raise ValueError(
                f"the PSF of band {widest} needs a Gaussian {flux_beta / beta:.1f} times as wide "
                f"as that for shapes, and the limit is {_MOST_FLUX_WIDTH}: leave the band out, or "
                f"give beta={flux_beta / _MOST_FLUX_WIDTH + 0.05:.1f}"
            )
        stepped = [band.psf.steps for band in bands.values() if band.psf.steps]
        ys, xs = (sorted({at for steps in stepped for at in steps[axis]}) for axis in (0, 1))
        shape = bands[for_shapes[0]].planes.shape
        cells = Cells.cover(shape, beta, (ys, xs) if stepped else None, flux_beta)
        axes = SkyAxes.of(bands[for_shapes[0]].wcs, cells, shape)
        return cls(bands, band_shares(shaping, beta), beta, flux_beta, cells, axes)

    @property
    def for_shapes(self) -> list[PreparedFrame]:
        """The bands that give shapes."""
        return [self.bands[band] for band in self.shares]

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the frames."""
        return self.for_shapes[0].planes.shape

    @property
    def no_data(self) -> Array:
        """True for the pixels that came without data in any of those bands."""
        return reduce(np.logical_or, (band.no_data for band in self.for_shapes))

    @property
    def marks(self) -> list[Mark]:
        """The stars, galaxies and defects that were found in those bands."""
        return [mark for band in self.for_shapes for mark in band.marks]

    @property
    def source_variance(self) -> float:
        """The most that a band has."""
        return max(band.source_variance for band in self.for_shapes)

    @property
    def about(self) -> dict[str, Any]:
        """What a catalogue records."""
        each = {band: frame.about for band, frame in self.bands.items()}
        if not self.flux_beta:
            return each[""]
        for band, record in each.items():
            record["share"] = self.shares[band].variance if band in self.shares else 0.0
            del record["beta"]
        return {
            "beta": self.beta,
            "flux_beta": self.flux_beta,
            "shape_bands": list(self.shares),
            "masked_share": max(each[band]["masked_share"] for band in self.shares),
            **{key: sum(of_band[key] for of_band in each.values()) for key in COUNTS},
            "by_band": each,
        }

    def run(
        self,
        weights: SceneWeights,
        seed: Seed,
        threads: int,
        shear_step: float = 0.0,
        least_snr: float = 0.0,
        keep_parts: bool = False,
    ) -> tuple[_core.Scene, Array]:
        """Return the measured scene, and each cell's PSF shape and size with their slopes.

        With a `shear_step` the scene has five copies. Peaks under `least_snr` get no fluxes.
        """
        cells, root = self.cells, None if seed is None else entropy(seed)
        expected = self._noise([frame.sky.expected for frame in self.for_shapes])
        scene = _core.Scene(
            [self._core_band(band, root) for band in self.bands],
            self._noise([frame.sky.noise for frame in self.for_shapes]).core,
            Mesh(expected.ys, expected.xs, np.minimum(expected.values**-2, 1)).core,
            n=cells.n,
            step=cells.step,
            beta=self.beta,
            most_anisotropy=MOST_ANISOTROPY,
            shear_step=shear_step,
            axes=cells.axes,
            basis=weights.basis(),
            coefficients=weights.coefficients,
            flux_width=self.flux_beta / self.beta,
            least_snr=least_snr,
            keep_parts=keep_parts,
            shot=self._shot_terms(),
        )
        shapes = np.empty((len(cells), 3, 2), complex)
        for some in blocks(len(cells), _CELLS_FOR_EACH_THREAD * threads, "scene", "cells"):
            optics = {
                b: Optics.of(frame.psf, cells, some, self.shape) for b, frame in self.bands.items()
            }
            shapes[some] = mean = sum(x.variance * optics[b].shapes for b, x in self.shares.items())
            jacobians = self.axes.in_cells(some) if self.axes else np.eye(2)[None]
            scene.measure(
                some.start,
                some.stop - some.start,
                [of_band.psfs for of_band in optics.values()],
                [of_band.centres for of_band in optics.values()],
                jacobians,
                sheared_to(np.asarray(mean)[:, 0, 0], jacobians),
                threads,
            )
        return scene, shapes

    def _core_band(self, band: str, seed: int | None) -> _core.SceneBand:
        frame = self.bands[band]
        if seed is None:  # frames must not share their added noise, and a frame must repeat
            seed = _signature(frame.planes)
        return _core.SceneBand(
            frame.planes.core,
            frame.sky.level.core,
            frame.sky.noise.core,
            covariance=np.ascontiguousarray(frame.noise.normalized().covariance, np.float32),
            unit=frame.sigma,
            share=self.shares[band].factor if band in self.shares else 0,
            key=int(generator(seed, *band.encode()).integers(1 << 63)),
        )

    def _noise(self, meshes: Sequence[Mesh]) -> Mesh:
        """Return the relative noise of the sum, from that of each band that gives shapes."""
        if len(meshes) == 1:
            return meshes[0]
        nodes = max(meshes, key=lambda mesh: mesh.values.size)
        variance = sum(
            share.variance * mesh.on(nodes.ys, nodes.xs).astype(float) ** 2
            for share, mesh in zip(self.shares.values(), meshes, strict=True)
        )
        return Mesh(nodes.ys, nodes.xs, np.sqrt(variance))

    def _shot_terms(self) -> Array:
        """Each source is taken to have the typical colours."""
        terms = [
            share.factor**2
            * share.light
            * frame.source_variance
            * shot_terms(frame.psf.across(self.shape)[0], self.beta)
            for share, frame in zip(self.shares.values(), self.for_shapes, strict=True)
            if frame.source_variance
        ]
        return np.sum(terms, axis=0) if terms else np.zeros(0)


def _signature(planes: Planes) -> int:
    """Hash a few pixels, in a way that their unit and their type do not change."""
    rows = slice(None, None, len(planes.bad) // 8 + 1)
    if planes.bad[rows].mean() > 0.9:
        rows = slice(None)
    sampled = planes.pixels[rows][~planes.bad[rows]]
    sampled = sampled[:: sampled.size // 256 + 1]
    return zlib.crc32(np.packbits(sampled[1:] > sampled[:-1]).data)
