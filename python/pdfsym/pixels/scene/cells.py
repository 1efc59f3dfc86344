"""How a frame is covered by a coarse grid and overlapping cells, alike from every side."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.pixels.frames.background import bin_centres
from pdfsym.pixels.frames.psf_grid import Steps

# A cell reaches this many β past the points that it owns, as the filter has the PSF's wings.
_MARGIN_BETAS = 11
_SIDES = (64, 96, 128, 160, 192)  # in points; the core's transforms are fastest at these
_LEAST_BETA = 0.95  # in steps of the grid
_RUNGS = 16  # of the ladder of β, for each factor of two


def rounded_betas(least: float, most: float) -> Floats:
    """Return the rungs of a fixed ladder of β, from the one that is nearest to `least`.

    Two models of one PSF then get the same β, and so the same noise in their shears. The first
    rung is raised by up to 15%, if the grid would otherwise need a point at every pixel.
    """
    least = max(least, _LEAST_BETA * min(_step(1.15 * least), 2))
    first, last = np.rint(_RUNGS * np.log2(np.divide([least, most], _LEAST_BETA)))
    return _LEAST_BETA * 2 ** (np.arange(first, last + 1) / _RUNGS)


def _step(beta: float) -> int:
    return 1 << max(int(np.floor(np.log2(beta / _LEAST_BETA))), 0)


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
        step = _step(beta)
        margins = 2 * int(np.ceil(_MARGIN_BETAS * max(beta, widest) / step))
        along = list(zip(shape, psf_steps or (None, None), strict=True))
        choices = (
            cls(step, n, tuple(Axis.of(size, step, n - margins, own) for size, own in along))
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
