"""A PSF that is given at many places: in cells, or at scattered points."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, real_array, rising_edges

from .images import moments, shifted
from .protocol import Placing, PointwisePsf, Psf, Steps

_NEAREST = 12
# In units of the distance to those: slopes that they hardly constrain are held to zero.
_RIDGE = 1e-4


@dataclass(frozen=True, eq=False)
class PsfGrid(PointwisePsf):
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

    def on(self, frame: Placing) -> Psf:
        """Return itself, if it covers the frame."""
        self.check_covers(frame.shape)
        return self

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


class PsfSamples(PointwisePsf):
    """Called with zero-based x and y, it fits a plane through the nearest images."""

    def __init__(self, images: Array, x: Floats, y: Floats) -> None:
        from scipy.spatial import KDTree

        if len(images) != len(x):
            raise ValueError(f"it has {len(images)} PSFs, but places for {len(x)}")
        usable = np.isfinite(x + y) & (images.sum(axis=(1, 2)) > 0)
        if not usable.any():
            raise ValueError(
                "none of its PSFs is usable: are they of this frame's part of the sky?"
            )
        self._images, self._tree = images[usable], KDTree(np.transpose([x, y])[usable])
        self._centred: dict[int, Floats] = {}

    def on(self, frame: Placing) -> Psf:
        """Refuse a frame that lies far from all the samples."""
        shape = frame.shape
        spacing = np.median(self._tree.query(self._tree.data[:1000], [2])[0])
        distance = self._tree.query([shape[1] / 2, shape[0] / 2])[0]
        if distance > max(shape) + 10 * spacing:
            raise ValueError(
                f"the nearest of the PSF's samples is {distance:.0f} pixels from the frame's "
                "middle: is it the PSF of another tile?"
            )
        return self

    def __call__(self, x: float, y: float) -> Floats:
        count = min(_NEAREST + 1, len(self._images))
        distances, nearest = self._tree.query([x, y], range(1, count + 1))
        # A sample's weight falls to zero before it leaves the nearest, so that nothing jumps.
        reach = max(distances[-1], 1) * (1.001 if count > _NEAREST else 2)
        weights = (1 - (distances / reach) ** 2) ** 4
        terms = np.column_stack([np.ones(count), (self._tree.data[nearest] - [x, y]) / reach])
        normal = terms.T * weights @ terms + np.diag([0, _RIDGE, _RIDGE]) * weights.sum()
        shares = np.linalg.solve(normal, terms.T * weights)[0]
        return np.tensordot(shares, [self._image(int(i)) for i in nearest], 1)

    def _image(self, index: int) -> Floats:
        """Images that are mixed must share a centre and a flux."""
        if index not in self._centred:
            image = self._images[index][None].astype(float)
            measured, middle = moments(image), (np.array(image.shape[1:]) - 1) / 2
            centred = shifted(image, middle[0] - measured.y, middle[1] - measured.x)[0]
            self._centred[index] = centred / centred.sum()
        return self._centred[index]
