"""A PSF that is known at scattered places, and changes smoothly between them."""

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.pixels.psf_images import moments, shifted

_NEAREST = 12
# In units of the distance to those: slopes that they hardly constrain are held to zero.
_RIDGE = 1e-4


class PsfSamples:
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

    def check_covers(self, shape: tuple[int, ...]) -> None:
        """Refuse a frame that lies far from all the samples."""
        spacing = np.median(self._tree.query(self._tree.data[:1000], [2])[0])
        distance = self._tree.query([shape[1] / 2, shape[0] / 2])[0]
        if distance > max(shape) + 10 * spacing:
            raise ValueError(
                f"the nearest of the PSF's samples is {distance:.0f} pixels from the frame's "
                "middle: is it the PSF of another tile?"
            )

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
            found, middle = moments(image), (np.array(image.shape[1:]) - 1) / 2
            centred = shifted(image, middle[0] - found.y, middle[1] - found.x)[0]
            self._centred[index] = centred / centred.sum()
        return self._centred[index]
