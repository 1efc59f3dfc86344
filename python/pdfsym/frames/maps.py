"""Places and connected patches in a map, such as that of a frame's bins."""

from typing import NamedTuple

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array


def where(marked: Array) -> tuple[Array, Array]:
    """As numpy.nonzero, which is many times slower in two dimensions."""
    return np.divmod(np.flatnonzero(marked), marked.shape[1])


def bordered(values: Array, width: int = 1) -> Array:
    """As numpy.pad with zeros, in a fraction of its time for a small map."""
    wider = np.zeros([size + 2 * width for size in values.shape], values.dtype)
    wider[width:-width, width:-width] = values
    return wider


class Islands(NamedTuple):
    """As from scipy.ndimage.label, in a time that follows the marked places and not the map."""

    places: Array
    """The flat indices of the marked places, in order."""
    numbers: Array
    """The patch of each, from 0."""

    @classmethod
    def of(cls, marked: Array, *, diagonal: bool = False) -> "Islands":
        """With `diagonal`, places that share only a corner are joined too."""
        return cls(*_core.find_patches(marked.view(np.uint8), diagonal))

    def most(self, values: Array) -> Array:
        """Return each patch's largest value in a map."""
        largest = np.full(self.numbers.max(initial=-1) + 1, -np.inf, values.dtype)
        np.maximum.at(largest, self.numbers, values.take(self.places))
        return largest
