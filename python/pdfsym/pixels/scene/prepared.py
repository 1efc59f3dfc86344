"""Everything that must be known of a frame before ψ is summed over it, and that sum."""

import zlib
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, number, warn
from pdfsym._base.progress import blocks
from pdfsym._base.seeds import Seed, generator
from pdfsym.pixels.frames.background import Background, Mesh
from pdfsym.pixels.frames.frame import Frame
from pdfsym.pixels.frames.planes import Planes
from pdfsym.pixels.frames.psfs import PsfOptions, Stars
from pdfsym.pixels.frames.wcs import check_wcs
from pdfsym.pixels.noise import NoisePower, check_noise_power, of_frame

from .cells import Cells
from .masks import Disc, find_discs, masked
from .optics import Optics, ScenePsf, cell_jacobians, choose_beta
from .stars import psf_from_stars
from .weights import SceneWeights

# The correction for anisotropic noise is first order. Past this share of spin 2, noise is added.
MOST_ANISOTROPY = 0.2
# In units of β: a frame needs points clear of both edges.
_LEAST_SIDE = 12
# Weights that are blind to the noise need its spectrum from no more pixels than this.
_NOISE_PIXELS = 5e5
_MOST_UNEVEN, _MOST_MASKED = 0.03, 0.3
_CELLS_FOR_EACH_THREAD = 32


@dataclass(frozen=True)
class SceneOptions:
    """How to prepare a frame. What is None is found from the frame."""

    weights: SceneWeights
    threads: int
    psf: PsfOptions = field(default_factory=PsfOptions)
    background: float | None = None
    noise: NoisePower | None = None
    beta: float | None = None
    auto_mask: bool = True

    def __post_init__(self) -> None:
        check_noise_power(self.noise)


@dataclass(frozen=True)
class PreparedFrame:
    """A frame's sky, noise, PSF, masks and cells."""

    planes: Planes
    sky: Background
    noise: NoisePower
    psf: ScenePsf
    beta: float
    cells: Cells
    discs: list[Disc] = field(default_factory=list)
    masked_share: float = 0.0
    """Of the frame, that those discs take."""
    jacobians: Floats | None = None
    centre: tuple[Floats, Floats] | None = None
    """ra and dec of the point whose axes the Jacobians are in."""

    @classmethod
    def of(cls, frame: Frame, options: SceneOptions) -> "PreparedFrame":
        """Find what is not given."""
        wcs, planes = check_wcs(frame.wcs), _planes(frame)
        # A bad PSF is refused before any work, unless it must come from the stars.
        given = None if isinstance(frame.psf, Stars) else ScenePsf.of(frame, options.psf)
        sky = Background.of(planes, options.threads)
        noise = options.noise or of_frame(planes, sky, options.threads, _NOISE_PIXELS)
        sigma = noise.variance**0.5 / planes.unit
        psf = given or psf_from_stars(frame, planes, sky, sigma)
        beta = choose_beta(psf.across(planes.shape), options.beta, options.weights, sky.covered)
        _check_size(planes.shape, _LEAST_SIDE * beta)

        discs = find_discs(planes, sky, sigma, beta, options.auto_mask)
        planes, share = masked(planes, discs)
        if share > _MOST_MASKED:
            warn(
                f"bright stars and large galaxies are masked over {share:.0%} of the frame: check "
                "the saturation, and look at them with plot_scene"
            )
        sky = _with_options(sky, planes, options)
        cells = Cells.cover(planes.shape, beta, psf.steps)
        axes = () if wcs is None else cell_jacobians(wcs, cells, planes.shape)
        return cls(planes, sky, noise, psf, beta, cells, discs, share, *axes)

    @classmethod
    def of_mock(
        cls, image: Array, noise: NoisePower, psf: ScenePsf, beta: float
    ) -> "PreparedFrame":
        """Take a float32 image that has no sky or defects, and noise that is known."""
        planes = Planes(image, 0.0, 1.0, np.zeros(image.shape, bool), None, None)
        cells = Cells.cover(image.shape, beta, psf.steps)
        return cls(planes, Background.flat(), noise, psf, beta, cells)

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
            unit=self.sigma,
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
            optics, count = Optics.of(self.psf, cells, some, planes.shape), some.stop - some.start
            jacobians = np.eye(2)[None] if self.jacobians is None else self.jacobians[some]
            given = (optics.psfs, optics.centres, jacobians)
            most = max(map(len, given))
            psfs, centres, jacobians = (np.broadcast_to(x, (most, *x.shape[1:])) for x in given)
            scene.measure(some.start, count, psfs, centres, jacobians, threads)
            shapes[some] = optics.shapes
        return scene, shapes

    @property
    def sigma(self) -> float:
        """The typical noise of a pixel, in the units of the planes."""
        return self.noise.variance**0.5 / self.planes.unit

    @property
    def about(self) -> dict[str, Any]:
        """What a catalogue records of the frame."""
        return {
            "beta": self.beta,
            "noise_sigma": self.noise.variance**0.5,
            "masked_share": self.masked_share,
            **self.psf.about,
        }


def _planes(frame: Frame) -> Planes:
    """Check a frame's planes, and count its saturated pixels as bad."""
    planes = Planes.of(frame.image, frame.mask, frame.weight, frame.saturation)
    _check_size(planes.shape, _LEAST_SIDE)
    if planes.saturated is None:
        return planes
    if (bad := planes.bad | planes.saturated).all():
        raise ValueError(
            "every pixel of the image is saturated or masked: is the saturation right?"
        )
    return replace(planes, bad=bad)


def _check_size(shape: tuple[int, ...], least: float) -> None:
    if min(shape) < least:
        raise ValueError(
            f"the image is {shape[1]}×{shape[0]} pixels, which is smaller than the kernel: it must "
            f"be at least {np.ceil(least):.0f} across. For stamps, use measure"
        )


def _with_options(sky: Background, planes: Planes, options: SceneOptions) -> Background:
    """Put the user's level and noise in place of the frame's, and warn if the noise is not so."""
    if options.noise is not None:
        ratio = sky.roughness * planes.unit / options.noise.roughness()
        if not (alike := abs(ratio - 1) <= 0.1):
            warn(
                f"the frame's noise is {ratio:.2f} times that of noise_power: is that from another "
                "frame, or in other units?"
            )
        sky = replace(sky, noise=sky.expected, uneven=sky.uneven * alike)
    if sky.uneven > _MOST_UNEVEN:
        warn(
            "the noise is far from stationary: its level changes abruptly over "
            f"{sky.uneven:.0%} of the frame, which can bias the shear. Give a weight map, or "
            "mask those parts"
        )
    if options.background is None:
        return sky
    level = (number("background", options.background) - planes.offset) / planes.unit
    return replace(sky, level=Mesh.constant(level))
