"""How a frame is covered by a grid and overlapping cells, and each cell's PSF and axes."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.catalog.positions import turn_to
from pdfsym.frames.sky import bin_centres
from pdfsym.frames.wcs import sky_jacobians, sky_positions
from pdfsym.psf.images import moments, shifted, unit_images
from pdfsym.psf.limits import grid_step
from pdfsym.psf.protocol import FramePsf, Steps

# A cell reaches this many β past the points that it owns, as the filter has the PSF's wings.
_MARGIN_BETAS = 11
_SIDES = (64, 96, 128, 160, 192)  # in points; the core's transforms are fastest at these
# Cells share one Jacobian if that changes their shears by under about this.
_SAME_JACOBIAN = 1e-5
_CENTRED = 1e-3  # pixels
_CORNERS = np.array([[-1, -1, 1, 1], [-1, 1, -1, 1]])


class Axis(NamedTuple):
    """The grid along y or x."""

    first: float
    """The first point's pixel."""
    starts: list[int]
    """Cell i owns the points from starts[i] up to starts[i + 1]."""

    @classmethod
    def of(cls, size: int, step: int, most: int, psf_steps: list[int] | None) -> "Axis":
        """Give each cell up to `most` points, none of them across a step of the PSF."""
        points = -(-size // step)
        if psf_steps is None:  # the cells are then of one size, and may reach past the frame
            cells = -(-points // most)
            points = -(-points // cells) * cells
        first = (size - 1 - (points - 1) * step) / 2
        inner = (
            min(max(math.ceil((at - 0.5 - first) / step), 0), points) for at in psf_steps or ()
        )
        starts = [0]
        for begin, end in pairwise(sorted({0, *inner, points})):
            cells = -(-(end - begin) // most)
            starts += [begin + (end - begin) * (i + 1) // cells for i in range(cells)]
        return cls(first, starts)

    @property
    def cells(self) -> int:
        """Their number."""
        return len(self.starts) - 1


@dataclass(frozen=True)
class Cells:
    """The grid has a point every `step` pixels, and a cell is `n` points across."""

    step: int
    n: int
    axes: tuple[Axis, ...]
    """Along y and x."""

    @classmethod
    def cover(
        cls, shape: tuple[int, ...], beta: float, psf_steps: Steps | None = None, widest: float = 0
    ) -> "Cells":
        """Choose the size of cell that leaves the least to transform.

        The margins also hold a Gaussian of sigma `widest`.
        """
        step = grid_step(beta)
        margins = 2 * int(np.ceil(_MARGIN_BETAS * max(beta, widest) / step))
        along = list(zip(shape, psf_steps or (None, None), strict=True))
        choices = (
            cls(step, n, tuple(Axis.of(size, step, n - margins, steps) for size, steps in along))
            for n in _SIDES
            if n > margins
        )
        return min(choices, key=lambda cells: len(cells) * cells.n**2.2)

    def __len__(self) -> int:
        return self.axes[0].cells * self.axes[1].cells

    def widths(self) -> Floats:
        """Return the height and width in pixels of what each cell owns, in row order."""
        return _each_cell(*(np.diff(axis.starts) * float(self.step) for axis in self.axes))

    @cached_property
    def centres(self) -> Floats:
        """The y and x of each cell, in row order."""
        return _each_cell(
            *(first + bin_centres(np.array(starts)) * self.step for first, starts in self.axes)
        )

    def holding(self, y: Floats, x: Floats) -> tuple[Array, Floats]:
        """Return the cell that owns each position, and (y, x) from its centre in pixels."""
        row, column = (
            np.repeat(np.arange(len(starts) - 1), np.diff(starts)).take(
                ((at - first) / self.step + 0.5).astype(int), mode="clip"
            )
            for at, (first, starts) in zip((y, x), self.axes, strict=True)
        )
        index = row * self.axes[1].cells + column
        return index, np.array([y, x]) - self.centres.take(index, axis=1)


def _each_cell(y: Array, x: Array) -> Floats:
    return np.array([y.repeat(len(x)), np.tile(x, len(y))])


@dataclass(frozen=True)
class Optics:
    """Of some cells. Each array's first axis has one entry for all of them, or one for each."""

    psfs: Array
    """(cell, 1 or 3, y, x): the PSF of unit sum, then its slopes along y and x for each pixel."""
    centres: Floats
    shapes: Array
    """(cell, 3, 2): the PSF's complex shear and its T, in pixel axes, and their slopes."""

    @classmethod
    def of(cls, psf: FramePsf, cells: Cells, which: slice, shape: tuple[int, ...]) -> "Optics":
        """Sample the PSF at the four points of each cell whose mean is exact for a cubic."""
        widths = cells.widths()[:, which, None]
        reach = widths / np.sqrt(12)
        # A sliver between two steps of the PSF gets no slope, as its points could lie past them.
        offsets = reach * _CORNERS[:, None] * (widths > 2 * cells.step)
        y, x = cells.centres[:, which, None] + offsets
        images = unit_images(psf(x.ravel().clip(0, shape[1] - 1), y.ravel().clip(0, shape[0] - 1)))
        if len(images) > 1 and (images[::4].repeat(4, axis=0) == images).all():
            images = images[::4]
        measured = moments(images)
        centres, shapes = (
            np.transpose([measured.y, measured.x]),
            np.transpose([measured.g, measured.T]),
        )
        if len(images) < x.size:  # it has no slopes
            return cls(images[:, None], centres, shapes[:, None] * [[1], [0], [0]])
        # Images that are mixed must share a centre, or their mean is wider than any of them.
        middle = (np.array(images.shape[1:]) - 1) / 2
        if np.abs(centres - middle).max() > _CENTRED:
            images = shifted(images, *(middle - centres).T)
        mixing = np.stack([np.ones(x.shape), *_CORNERS[:, None] / reach], axis=1) / 4
        psfs = (mixing @ images.reshape(len(x), 4, -1)).reshape(len(x), 3, *images.shape[1:])
        return cls(psfs, np.tile(middle, (len(psfs), 1)), mixing @ shapes.reshape(-1, 4, 2))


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
