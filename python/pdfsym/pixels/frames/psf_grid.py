"""A PSF that is constant in cells, as in a cell-based coadd."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import pairwise, product
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, real_array, rising_edges, warn

# In pixels: how far apart a function is probed, and the narrowest cells that are looked for.
_SPACING, _NARROWEST = 64, 16

# Along y and along x, the first pixel of each cell but the first.
Steps = tuple[list[int], list[int]]


@dataclass(frozen=True, eq=False)
class PsfGrid:
    """A PSF with one image for each rectangular cell of a frame."""

    images: Array
    """Of shape (cells along y, cells along x, ny, nx)."""
    x_edges: Any
    """The zero-based first pixel of each column of cells, and then the end of the last."""
    y_edges: Any
    """The same for the rows of cells."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "images", real_array("images", self.images))
        for name in ("x_edges", "y_edges"):
            object.__setattr__(self, name, np.ceil(rising_edges(name, getattr(self, name))))
        cells = (len(self.y_edges) - 1, len(self.x_edges) - 1)
        if self.images.ndim != 4 or self.images.shape[:2] != cells:
            raise ValueError(
                f"for these edges, images must have shape ({cells[0]}, {cells[1]}, ny, nx), not "
                f"{self.images.shape}"
            )

    def __call__(self, x: float, y: float) -> Array:
        """Return the image of the cell that holds a position."""
        row, column = (
            np.searchsorted(edges[1:-1], at + 0.5, "right")
            for edges, at in ((self.y_edges, y), (self.x_edges, x))
        )
        return self.images[row, column]

    def check_covers(self, shape: tuple[int, ...]) -> None:
        """Refuse a frame that reaches past the cells."""
        for name, edges, size in zip("yx", (self.y_edges, self.x_edges), shape, strict=True):
            if edges[0] > 0 or edges[-1] < size:
                raise ValueError(
                    f"the PSF's cells span {name} = {edges[0]:g} to {edges[-1]:g}, but the frame "
                    f"spans 0 to {size}: give the edges in this frame's zero-based pixels"
                )

    @property
    def steps(self) -> Steps:
        """Where the PSF changes."""
        return self.y_edges[1:-1].astype(int).tolist(), self.x_edges[1:-1].astype(int).tolist()


def find_steps(draw: Callable[[float, float], Array], shape: tuple[int, ...]) -> Steps | None:
    """Find the cells of a function of (x, y) that is constant in cells; None for any other."""

    @cache
    def look(y: int, x: int) -> int:
        return hash(draw(float(x), float(y)).tobytes())

    probes = (np.array([[0.21, 0.43], [0.59, 0.77], [0.83, 0.14]]) * shape).astype(int).tolist()
    if all(look(y, x) != look(y - 1, x - 1) for y, x in probes):
        return None
    ys, xs = (np.linspace(0, n - 1, n // _SPACING + 2).astype(int).tolist() for n in shape)
    steps = _steps_along(lambda x, y: look(y, x), xs, ys), _steps_along(look, ys, xs)

    if all((np.diff(each) >= _NARROWEST).all() for each in steps):
        down, across = (pairwise([0, *own, size]) for own, size in zip(steps, shape, strict=True))
        if all(
            len({look(y, x) for y in (top, bottom - 1) for x in (left, right - 1)}) == 1
            for (top, bottom), (left, right) in product(down, across)
        ):
            return steps
    warn(
        f"the PSF changes in steps that form no grid of cells {_NARROWEST} pixels or more across. "
        "It is therefore smoothed, and its ellipticity can leak into the shear. Give a smooth "
        "model or a PsfGrid"
    )
    return None


def _steps_along(look: Callable[[int, int], int], lines: list[int], places: list[int]) -> list[int]:
    """Bisect between the places at which look(line, place) differs, on up to three lines each."""

    def between(line: int, low: int, high: int) -> set[int]:
        if look(line, low) == look(line, high):
            return set()
        middle = (low + high) // 2
        return {high} if middle == low else between(line, low, middle) | between(line, middle, high)

    found: set[int] = set()
    for low, high in pairwise(places):
        changing = [line for line in lines if look(line, low) != look(line, high)]
        for line in changing[:: len(changing) // 3 + 1]:
            found |= between(line, low, high)
        if (np.diff(sorted(found)) < _NARROWEST).any():
            break
    return sorted(found)
