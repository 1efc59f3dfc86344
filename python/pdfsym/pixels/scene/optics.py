"""The PSF and the axes of each cell, and the β that suits them."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, collected_warnings, filled, positive, warn
from pdfsym.catalogs.flags import Flag
from pdfsym.catalogs.sphere import turn_to
from pdfsym.pixels.estimators import BETA_PER_PSF_SIZE, default_betas
from pdfsym.pixels.frames.background import bin_centres
from pdfsym.pixels.frames.frame import Frame
from pdfsym.pixels.frames.geometry import Upright, sky_jacobians
from pdfsym.pixels.frames.planes import frame_array
from pdfsym.pixels.frames.psf_grid import PsfGrid, Steps, find_steps
from pdfsym.pixels.frames.psf_samples import PsfSamples
from pdfsym.pixels.frames.psf_surface import are_alike, as_polynomial, is_smooth, probe_place
from pdfsym.pixels.frames.psfs import PROBES, PsfModel, PsfOptions, is_function, psf_model
from pdfsym.pixels.frames.wcs import sky_positions
from pdfsym.pixels.psf_images import moments, pedestal, shifted

from .cells import Cells, rounded_betas
from .weights import SceneWeights

MOST_BETA = 32
_MOST_PEDESTAL, _MOST_RATIO = 0.02, 4
# The filter must be under this gain wherever β|k| lies in this range, or it is not compact.
_MOST_GAIN, _TAIL = 0.5, (3.0, 4.5)
# A model is drawn on a stamp this many times its own scale, and at least this many pixels, across.
_STAMP_SCALES, _LEAST_STAMP = 30, 49
# Cells share one Jacobian if that changes their shears by under about this.
_SAME_JACOBIAN = 1e-5
_CENTRED = 1e-3  # pixels
_CORNERS = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]])


@dataclass(frozen=True)
class ScenePsf:
    """A frame's PSF, from whatever source."""

    model: PsfModel
    steps: Steps | None = None
    """The rows and columns along which it jumps, if any."""
    about: dict[str, Any] = field(default_factory=dict)
    """What the catalogue records of it."""

    @classmethod
    def of(cls, frame: Frame, options: PsfOptions) -> "ScenePsf":
        """Take any PSF but Stars."""
        psf, shape = frame.psf, frame_array(frame.image).shape
        found = cls(psf_model(psf, Upright(shape), _LEAST_STAMP, options, frame.wcs))
        if hasattr(psf, "draw"):  # a Piff model is drawn on a stamp that holds its wings
            place = probe_place(shape)
            scale = psf_scales(probe := unit_images(found.model(*place)))[0][0]
            side = max(int(_STAMP_SCALES * scale) | 1, _LEAST_STAMP)
            model = found.model
            if side > _LEAST_STAMP:
                with collected_warnings():  # the first model has given them
                    model = psf_model(psf, Upright(shape), side, options, frame.wcs)
            surface = as_polynomial(model, shape) if is_smooth(psf) else model
            # An undersampled PSF depends on where it lies in its pixel, which a polynomial misses.
            serves = surface is not model and are_alike(probe, surface(*place))
            return cls(surface if serves else model)
        steps = None
        if isinstance(psf, PsfGrid):
            steps = psf.steps
        elif is_function(psf) and not isinstance(psf, PsfSamples):
            steps = find_steps(lambda x, y: found.model(np.array([x]), np.array([y])), shape)
        if steps is None or not any(steps):
            return found
        return cls(found.model, steps, {"psf_cells": (len(steps[0]) + 1) * (len(steps[1]) + 1)})

    def across(self, shape: tuple[int, ...]) -> Floats:
        """Return the PSF at the frame's centre, and where it may be most unlike that."""
        y, x = np.array(PROBES) * (np.array(shape)[:, None] - 1)
        if self.steps is None:
            return unit_images(self.model(x, y))
        ys, xs = (
            bin_centres(np.unique(np.clip([0, *own, size], 0, size)))
            for own, size in zip(self.steps, shape, strict=True)
        )
        found = [unit_images(self.model(x[:1], y[:1]))[0]]
        for row in (unit_images(self.model(xs, np.full(len(xs), at))) for at in ys):
            # A row's broadest PSF has the least sum of squares, and its sharpest the most.
            found += list(row[np.square(row).sum(axis=(1, 2)).argsort()[[0, -1]]])
        return np.array(found)


@dataclass(frozen=True)
class Optics:
    """Of some cells. Each array's first axis has one entry for all of them, or one for each."""

    psfs: Array
    """(cell, 1 or 3, y, x): the PSF of unit sum, then its slopes along y and x for each pixel."""
    centres: Floats
    shapes: Array
    """(cell, 3, 2): the PSF's complex shear and its T, in pixel axes, and their slopes."""

    @classmethod
    def of(cls, psf: ScenePsf, cells: Cells, which: slice, shape: tuple[int, ...]) -> "Optics":
        """Sample the PSF at the four points of each cell whose mean is exact for a cubic."""
        widths = cells.widths()[:, which, None]
        reach = widths / np.sqrt(12)
        # A sliver between two steps of the PSF gets no slope, as its points could lie past them.
        offsets = reach * _CORNERS[:, None] * (widths > 2 * cells.step)
        y, x = cells.centres[:, which, None] + offsets
        images = unit_images(
            psf.model(x.ravel().clip(0, shape[1] - 1), y.ravel().clip(0, shape[0] - 1))
        )
        if len(images) > 1 and (images[::4].repeat(4, axis=0) == images).all():
            images = images[::4]
        found = moments(images)
        centres, own = np.transpose([found.y, found.x]), np.transpose([found.g, found.T])
        if len(images) < x.size:  # it has no slopes
            return cls(images[:, None], centres, own[:, None] * [[1], [0], [0]])
        # Images that are mixed must share a centre, or their mean is wider than any of them.
        middle = (np.array(images.shape[1:]) - 1) / 2
        if np.abs(centres - middle).max() > _CENTRED:
            images = shifted(images, *(middle - centres).T)
        mixing = np.stack([np.ones(x.shape), *_CORNERS[:, None] / reach], axis=1) / 4
        psfs = (mixing @ images.reshape(len(x), 4, -1)).reshape(len(x), 3, *images.shape[1:])
        return cls(psfs, np.tile(middle, (len(psfs), 1)), mixing @ own.reshape(-1, 4, 2))


def unit_images(images: Array) -> Floats:
    """Return one or more PSF images as a cube, each of unit sum."""
    cube = filled(images).reshape(-1, *images.shape[-2:])
    total = cube.sum(axis=(1, 2), keepdims=True)
    if not (
        np.isfinite(total) & (total > 1e-3 * np.abs(cube).sum(axis=(1, 2), keepdims=True))
    ).all():
        raise ValueError("psf sums to zero or less, or holds NaN, infinite or masked pixels")
    return cube / total


def psf_scales(psfs: Floats) -> tuple[Floats, bool]:
    """Return each PSF's own scale β₀ in pixels, and whether any is undersampled."""
    betas, flags = default_betas(psfs, max(*psfs.shape[1:], 64))
    return betas / BETA_PER_PSF_SIZE, bool((flags & Flag.UNDERSAMPLED).any())


@dataclass(frozen=True)
class PsfLimits:
    """What a frame's PSF asks of β."""

    scale: float
    """The PSF's largest β₀ in pixels."""
    k: Floats
    amplitude: Floats
    """The least of its transform across the frame, at those |k|."""

    @classmethod
    def of(cls, psfs: Floats) -> "PsfLimits":
        """Check images of the PSF from across the frame."""
        _, share = pedestal(psfs[0])
        if abs(share) > _MOST_PEDESTAL:
            raise ValueError(
                f"the PSF sits on a pedestal, which is {share:.0%} of its sum: subtract its sky "
                "first"
            )
        scales, undersampled = psf_scales(psfs)
        if undersampled:
            warn(
                "the PSF is undersampled or noisy: it has much power near the Nyquist frequency, "
                "so aliasing can bias the shear. Use a smoother model, or an image with finer "
                "pixels"
            )
        side = max(*psfs.shape[1:], 64)
        amplitude = np.abs(np.fft.rfft2(psfs, (side, side))).min(axis=0)
        k = 2 * np.pi * np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))
        return cls(float(scales.max()), k, amplitude)

    def suits(self, beta: float) -> bool:
        """Say whether the filter of this β is compact."""
        u = beta * self.k
        gain = np.where(u > _TAIL[0], _MOST_GAIN, 1.5) * self.amplitude
        return bool((np.exp(-(u**2) / 2) < gain)[u < _TAIL[1]].all())

    def beta(self, given: float | None, weights: SceneWeights, covered: float) -> float:
        """Return a β for shapes. `covered` is the share of the frame that sources cover."""
        if given is not None:
            return self._checked(positive("beta", given))
        least, most = self.scale * np.array([weights.ratio_for(covered), _MOST_RATIO])
        # Weights without an envelope were saved by 0.2.0, and keep the β that it gave them.
        trials = rounded_betas(least, most) if weights.curvature else np.geomspace(least, most, 25)
        return self._checked(next(filter(self.suits, trials), None))

    def widened(self, beta: float) -> float:
        """Return this β if it suits, and else the least larger one that does."""
        trials = rounded_betas(beta, max(self.scale * _MOST_RATIO, beta))
        return self._checked(next(filter(self.suits, [beta, *trials[trials > beta]]), None))

    def _checked(self, beta: float | None) -> float:
        if beta is None:
            raise ValueError(
                "no beta suits this PSF, whose transform falls to zero: is it mostly noise?"
            )
        if beta > MOST_BETA:
            raise ValueError(
                f"beta is {beta:.3g} pixels, and the limit is {MOST_BETA}: bin the image"
            )
        if not self.suits(beta):
            raise ValueError(
                f"beta={beta:g} is too small for a PSF whose own scale is {self.scale:.2f} pixels"
            )
        return float(beta)


def cell_jacobians(
    wcs: Any, cells: Cells, shape: tuple[int, ...]
) -> tuple[Floats, tuple[Floats, Floats]]:
    """Return each cell's Jacobian, and ra and dec of the frame's centre.

    All are in the axes of that centre, carried over, so that a basin may span cells near a pole.
    """
    y, x = cells.centres
    jacobians = sky_jacobians(wcs, x, y)
    if not (np.abs(np.linalg.det(np.nan_to_num(jacobians))) > 0).all():
        raise ValueError("the WCS is singular or undefined on the frame")
    ra, dec = sky_positions(wcs, np.append(x, (shape[1] - 1) / 2), np.append(y, (shape[0] - 1) / 2))
    centre = ra[-1:], dec[-1:]
    angle = turn_to(ra[:-1], dec[:-1], *centre)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return turn.transpose(2, 0, 1) @ jacobians, centre


@dataclass(frozen=True)
class SkyAxes:
    """How a frame's cells lie on the sky."""

    wcs: Any
    jacobians: Floats
    """Of each cell, in the axes at `centre`."""
    centre: tuple[Floats, Floats]

    @classmethod
    def of(cls, wcs: Any, cells: Cells, shape: tuple[int, ...]) -> "SkyAxes | None":
        """Return None if there is no WCS."""
        return None if wcs is None else cls(wcs, *cell_jacobians(wcs, cells, shape))

    def in_cells(self, which: slice) -> Floats:
        """Return some cells' Jacobians; only one if all the frame's are alike."""
        mean = self.jacobians.mean(axis=0, keepdims=True)
        alike = np.abs(self.jacobians - mean).max() < _SAME_JACOBIAN * np.abs(mean).max()
        return mean if alike else self.jacobians[which]


def sheared_to(g: Array, jacobians: Array) -> Array:
    """Return the shapes, in the Jacobians' output axes, of ellipses with these shapes in pixels."""
    (a, b), (c, d) = jacobians.transpose(1, 2, 0)
    direct, mirrored = (a + d) + 1j * (c - b), (a - d) + 1j * (c + b)
    along, across = direct + mirrored * g.conj(), direct * g + mirrored
    return (
        np.where(np.abs(along) > np.abs(across), across, along)
        / np.where(np.abs(along) > np.abs(across), along, across).conj()
    )
