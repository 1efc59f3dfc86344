"""Everything that must be known of a frame before ψ is summed over it, and that sum."""

import zlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, number, warn
from pdfsym._base.progress import blocks
from pdfsym._base.seeds import Seed, generator
from pdfsym.pixels.frames.background import Background, Mesh
from pdfsym.pixels.frames.geometry import Upright, locate
from pdfsym.pixels.frames.planes import Planes
from pdfsym.pixels.frames.psfs import PsfModel, Stars, psf_model
from pdfsym.pixels.noise import NoisePower, of_frame

from .cells import Cells
from .halos import without_halos
from .optics import Optics, cell_jacobians, choose_beta, psf_scales, unit_images
from .stars import StarImages
from .weights import BETA_RATIO, SceneWeights

# The correction for anisotropic noise is first order. Past this share of spin 2, noise is added.
MOST_ANISOTROPY = 0.2
# In units of β: a frame needs points clear of both edges, and a model's stamp needs the wings.
_LEAST_SIDE, _STAMP = 12, 20
# Weights that are blind to the noise need its spectrum from no more pixels than this.
_NOISE_PIXELS = 5e5
_MOST_UNEVEN = 0.03
_CELLS_FOR_EACH_THREAD = 32


@dataclass(frozen=True)
class Survey:
    """A frame's sky, noise, PSF and cells."""

    planes: Planes
    sky: Background
    noise: NoisePower
    model: PsfModel
    beta: float
    cells: Cells
    jacobians: Floats | None
    centre: tuple[Floats, Floats] | None
    """ra and dec of the point whose axes the Jacobians are in."""
    about: dict[str, Any]
    """What the catalogue records of the PSF."""

    @classmethod
    def of(
        cls,
        planes: Planes,
        psf: Any,
        threads: int,
        *,
        beta_ratio: float,
        wcs: Any = None,
        background: float | None = None,
        noise: NoisePower | None = None,
        beta: float | None = None,
        **psf_options: Any,
    ) -> "Survey":
        """Find what is not given."""
        if min(planes.shape) < _LEAST_SIDE:
            raise _too_small(planes.shape, _LEAST_SIDE)
        planes = without_halos(planes)
        sky, about = Background.of(planes, threads), {}
        if isinstance(psf, Stars):
            x, y = locate(psf.positions, wcs, "the stars")
            sigma = (
                noise or of_frame(planes, sky, threads, _NOISE_PIXELS)
            ).variance ** 0.5 / planes.unit
            stars = StarImages(planes, sky, sigma, x, y, psf.order)
            model: PsfModel = stars
            about = stars.fit.report(stars.offered)
        else:
            model = _wide_model(psf, planes.shape, psf_options)
        beta = choose_beta(_across(model, planes.shape), beta, beta_ratio)
        if min(planes.shape) < _LEAST_SIDE * beta:
            raise _too_small(planes.shape, _LEAST_SIDE * beta)

        if noise is None:
            noise = of_frame(planes, sky, threads, _NOISE_PIXELS)
        else:
            alike = _compare_noise(noise, sky.roughness * planes.unit)
            sky = replace(sky, noise=sky.expected, uneven=sky.uneven * alike)
        if sky.uneven > _MOST_UNEVEN:
            warn(
                "the noise is far from stationary: its level changes abruptly over "
                f"{sky.uneven:.0%} of the frame, which can bias the shear. Give a weight map, or "
                "mask those parts"
            )
        if background is not None:
            level = (number("background", background) - planes.offset) / planes.unit
            sky = replace(sky, level=Mesh.constant(level))
        cells = Cells.cover(planes.shape, beta)
        jacobians, centre = (
            (None, None) if wcs is None else cell_jacobians(wcs, cells, planes.shape)
        )
        return cls(planes, sky, noise, model, beta, cells, jacobians, centre, about)

    def run(
        self, weights: SceneWeights, seed: Seed, threads: int, keep_parts: bool = False
    ) -> tuple[_core.Scene, Array]:
        """Return the measured scene, and each cell's PSF shape with its slopes."""
        planes, sky, cells = self.planes, self.sky, self.cells
        if seed is None:  # frames must not share their added noise, and a frame must repeat
            seed = zlib.crc32(
                np.ascontiguousarray(planes.pixels[:: len(planes.pixels) // 8 + 1]).data
            )
        depth = Mesh(sky.expected.ys, sky.expected.xs, np.minimum(sky.expected.values**-2, 1))
        scene = _core.Scene(
            planes.core,
            sky.level.core,
            sky.noise.core,
            depth.core,
            covariance=np.ascontiguousarray(
                self.noise.covariance / self.noise.variance, np.float32
            ),
            unit=self.noise.variance**0.5 / planes.unit,
            n=cells.n,
            step=cells.step,
            beta=self.beta,
            most_anisotropy=MOST_ANISOTROPY,
            axes=cells.axes,
            basis=weights.basis(),
            coefficients=weights.coefficients,
            key=int(generator(seed).integers(1 << 63)),
            keep_parts=keep_parts,
        )
        shapes = np.empty((len(cells), 3), complex)
        for some in blocks(len(cells), _CELLS_FOR_EACH_THREAD * threads, "scene", "cells"):
            optics, count = Optics.of(self.model, cells, some, planes.shape), some.stop - some.start
            jacobians = np.eye(2)[None] if self.jacobians is None else self.jacobians[some]
            given = (optics.psfs, optics.centres, jacobians)
            most = max(map(len, given))
            psfs, centres, jacobians = (np.broadcast_to(x, (most, *x.shape[1:])) for x in given)
            scene.measure(some.start, count, psfs, centres, jacobians, threads)
            shapes[some] = optics.shapes
        return scene, shapes


def _too_small(shape: tuple[int, ...], least: float) -> ValueError:
    return ValueError(
        f"the image is {shape[1]}×{shape[0]} pixels, which is smaller than the kernel: it must be "
        f"at least {np.ceil(least):.0f} across. For stamps, use measure"
    )


def _across(model: PsfModel, shape: tuple[int, ...]) -> Floats:
    """Return the PSF at the frame's centre and near its corners."""
    x, y = np.array([[0.5, 0.1, 0.1, 0.9, 0.9], [0.5, 0.1, 0.9, 0.1, 0.9]])
    return unit_images(model(x * (shape[1] - 1), y * (shape[0] - 1)))


def _wide_model(psf: Any, shape: tuple[int, ...], options: dict[str, Any]) -> PsfModel:
    """Wrap a PSF so that a Piff model is drawn on a stamp that holds its wings."""
    model = psf_model(psf, Upright(shape), 49, **options)
    if not hasattr(psf, "draw"):
        return model
    central = unit_images(model(np.array([shape[1] / 2]), np.array([shape[0] / 2])))
    return psf_model(
        psf,
        Upright(shape),
        max(int(BETA_RATIO * _STAMP * psf_scales(central)[0][0]), 48) | 1,
        **options,
    )


def _compare_noise(noise: NoisePower, roughness: float) -> bool:
    if abs((ratio := roughness / noise.roughness()) - 1) > 0.1:
        warn(
            f"the frame's noise is {ratio:.2f} times that of noise_power: is that from another "
            "frame, or in other units?"
        )
        return False
    return True
