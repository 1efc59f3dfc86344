"""The PSF and the axes of each cell, and the β that suits them."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, filled, positive, warn
from pdfsym.catalogs.flags import Flag
from pdfsym.catalogs.sphere import turn_to
from pdfsym.pixels.estimators import BETA_PER_PSF_SIZE, measure
from pdfsym.pixels.frames.geometry import sky_jacobians
from pdfsym.pixels.frames.psfs import PsfModel
from pdfsym.pixels.frames.wcs import sky_positions
from pdfsym.pixels.psf_images import moments, pedestal

from .cells import Cells

MOST_BETA = 32
_MOST_PEDESTAL = 0.02
# The filter must be under this gain wherever β|k| lies in this range, or it is not compact.
_MOST_GAIN, _TAIL = 0.5, (3.0, 4.5)


@dataclass(frozen=True)
class Optics:
    """Of some cells. Each array's first axis has one entry for all of them, or one for each."""

    psfs: Array
    """(cell, 1 or 3, y, x): the PSF of unit sum, then its slopes along y and x for each pixel."""
    centres: Floats
    shapes: Array
    """(cell, 3): the PSF's complex shear in pixel axes, and its slopes."""

    @classmethod
    def of(cls, model: PsfModel, cells: Cells, which: slice, shape: tuple[int, ...]) -> "Optics":
        """Sample the PSF at the four points of a cell whose mean is exact for a cubic."""
        reach = cells.widths / np.sqrt(12)
        corners = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]])
        y, x = cells.centres()[:, which, None] + (reach[:, None] * corners)[:, None]
        images = unit_images(
            model(x.ravel().clip(0, shape[1] - 1), y.ravel().clip(0, shape[0] - 1))
        )
        if len(images) == 1:
            found = moments(images)
            return cls(images[None], np.transpose([found.y, found.x]), np.outer(found.g, [1, 0, 0]))
        mixing = np.vstack([np.ones(4), corners / reach[:, None]]) / 4
        psfs = np.einsum("ij,njyx->niyx", mixing, images.reshape(-1, 4, *images.shape[1:]))
        found, shapes = moments(psfs[:, 0]), moments(images).g.reshape(-1, 4) @ mixing.T
        return cls(psfs, np.transpose([found.y, found.x]), shapes)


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
    side = max(*psfs.shape[1:], 64)
    found = measure(np.zeros((len(psfs), side, side)), psfs, threads=1)
    return found["beta"].data / BETA_PER_PSF_SIZE, bool((found["flags"] & Flag.UNDERSAMPLED).any())


def choose_beta(psfs: Floats, given: float | None, ratio: float) -> float:
    """Check images of the PSF from across the frame, and return a β that suits them all."""
    _, share = pedestal(psfs[0])
    if abs(share) > _MOST_PEDESTAL:
        raise ValueError(
            f"the PSF sits on a pedestal, which is {share:.0%} of its sum: subtract its sky first"
        )
    scales, undersampled = psf_scales(psfs)
    if undersampled:
        warn(
            "the PSF is undersampled or noisy, with much power near the Nyquist frequency: "
            "aliasing can bias the shear"
        )
    side = max(*psfs.shape[1:], 64)
    amplitude = np.abs(np.fft.rfft2(psfs, (side, side))).min(axis=0)
    k = 2 * np.pi * np.hypot(np.fft.fftfreq(side)[:, None], np.fft.rfftfreq(side))

    def suits(beta: float) -> bool:
        gain = np.where(beta * k > _TAIL[0], _MOST_GAIN, 1.5) * amplitude
        return bool((np.exp(-((beta * k) ** 2) / 2) < gain)[beta * k < _TAIL[1]].all())

    trials = scales.max() * np.geomspace(ratio, 4, 25)
    beta = next(filter(suits, trials), None) if given is None else positive("beta", given)
    if beta is None:
        raise ValueError(
            "no beta suits this PSF, whose transform falls to zero: is it mostly noise?"
        )
    if beta > MOST_BETA:
        raise ValueError(f"beta is {beta:.3g} pixels, and the limit is {MOST_BETA}: bin the image")
    if not suits(beta):
        raise ValueError(
            f"beta={beta:g} is too small for a PSF whose own scale is {scales.max():.2f} pixels"
        )
    return float(beta)


def cell_jacobians(
    wcs: Any, cells: Cells, shape: tuple[int, ...]
) -> tuple[Floats, tuple[Floats, Floats]]:
    """Return each cell's Jacobian, and ra and dec of the frame's centre.

    All are in the axes of that centre, carried over, so that a basin may span cells near a pole.
    """
    y, x = cells.centres()
    jacobians = sky_jacobians(wcs, x, y)
    if not (np.abs(np.linalg.det(np.nan_to_num(jacobians))) > 0).all():
        raise ValueError("the WCS is singular or undefined on the frame")
    ra, dec = sky_positions(wcs, np.append(x, (shape[1] - 1) / 2), np.append(y, (shape[0] - 1) / 2))
    centre = ra[-1:], dec[-1:]
    angle = turn_to(ra[:-1], dec[:-1], *centre)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    return turn.transpose(2, 0, 1) @ jacobians, centre


def sheared_to(g: Array, jacobians: Array) -> Array:
    """Return the shapes, in the Jacobians' output axes, of ellipses with these shapes in pixels."""
    (a, b), (c, d) = jacobians.transpose(1, 2, 0)
    direct, mirrored = (a + d) + 1j * (c - b), (a - d) + 1j * (c + b)
    along, across = direct + mirrored * g.conj(), direct * g + mirrored
    return (
        np.where(np.abs(along) > np.abs(across), across, along)
        / np.where(np.abs(along) > np.abs(across), along, across).conj()
    )
