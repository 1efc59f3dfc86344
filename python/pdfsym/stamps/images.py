"""Users' images, checked and handed to the core a block at a time."""

from collections import defaultdict
from collections.abc import Sequence
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, filled, is_galsim_image, real_array

MAX_SIDE = 2048


def working_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Return the float type, in either byte order, that the core reads for this pixel type."""
    if dtype.kind == "f" and dtype.itemsize in (4, 8):
        return dtype
    return np.dtype(np.float32 if dtype.itemsize <= 2 else np.float64)


class Images:
    """One image, a cube, or a list of images whose shapes may differ."""

    def __init__(self, name: str, value: Any, least_side: int = 1) -> None:
        self.name = name
        self.single = False
        self.listed = isinstance(value, Sequence) and len(value) > 0 and _has_two_axes(value[0])
        self._images: Any
        if self.listed:
            self._images = [real_array(f"{name}[{i}]", image) for i, image in enumerate(value)]
            for i, image in enumerate(self._images):
                check_shape(f"{name}[{i}]", image.shape, least_side)
            return
        if isinstance(value, list | tuple) and not value:
            value = np.empty((0, least_side, least_side))
        # HDF5 datasets and their like are read by the block.
        lazy = not isinstance(value, np.ndarray) and len(getattr(value, "shape", ())) == 3
        cube = value if lazy else real_array(name, value)
        self.single = len(cube.shape) == 2
        self._images = cube[None] if self.single else cube
        if len(self._images.shape) != 3:
            raise ValueError(
                f"{name} must have shape (n, ny, nx) or (ny, nx), or be a list of 2-D images; "
                f"found shape {cube.shape}"
            )
        check_shape(name, self._images.shape[1:], least_side)

    def __len__(self) -> int:
        return len(self._images)

    @property
    def is_ready(self) -> bool:
        """Whether a block of them needs no copy."""
        cube = self._images
        plain = type(cube) is np.ndarray and cube.flags.c_contiguous
        return plain and cube.dtype == working_type(cube.dtype)

    def shape(self, i: int) -> tuple[int, ...]:
        """Return the shape of image i."""
        return tuple(self._images[i].shape if self.listed else self._images.shape[1:])

    def kind(self, i: int) -> object:
        """Return a key that is equal for images that can share a block."""
        return (self._images[i].shape, self._images[i].dtype) if self.listed else None

    def alike(self) -> list[Array]:
        """Return the numbers of the images of each kind."""
        if not self.listed:
            return [np.arange(len(self))] * (len(self) > 0)
        groups = defaultdict(list)
        for i in range(len(self)):
            groups[self.kind(i)].append(i)
        return list(map(np.array, groups.values()))

    def block(self, rows: slice | Array) -> Array:
        """Return images of one kind as the core takes them. A single image serves all rows."""
        if len(self) == 1:
            rows = slice(0, 1)
        if self.listed:
            indices = range(len(self))[rows] if isinstance(rows, slice) else rows
            dtype = working_type(self._images[indices[0]].dtype)
            return np.stack([filled(self._images[i], dtype) for i in indices])
        cube = real_array(self.name, self._images[rows])
        return filled(cube, working_type(cube.dtype))


def _has_two_axes(value: Any) -> bool:
    try:
        return is_galsim_image(value) or np.ndim(value) == 2
    except ValueError:
        return False


def check_shape(name: str, shape: tuple[int, ...], least_side: int) -> None:
    """Refuse what is not an image within the limits."""
    if len(shape) != 2:
        raise ValueError(f"{name} must be a 2-D image, but has shape {shape}")
    if min(shape) < least_side or max(shape) > MAX_SIDE:
        raise ValueError(
            f"{name} has shape {shape[0]}×{shape[1]}; the limits on a side are {least_side} "
            f"and {MAX_SIDE} pixels"
        )
