"""Whether an image is a frame of many sources, or the stamp of one."""

import numpy as np

from pdfsym._base.checks import Array, collected_warnings
from pdfsym._base.ranks import median

from .background import Background
from .maps import Patches
from .planes import NoDataError, Planes

_LEAST_SIDE = 96
# An image of up to so many pixels is a frame if it has the first number of separate sources, and a
# larger one if it has the second.
_SMALL, _SOURCES = 256**2, (6, 3)
_SIGNIFICANT = 6  # times the noise of a bin


def is_frame(image: Array) -> bool:
    """Count the sources that are not joined by their light."""
    if min(image.shape) < _LEAST_SIDE:
        return False
    try:
        with collected_warnings():
            sky = Background.of(Planes.of(image), 1)
    except NoDataError:
        return False
    light = np.nan_to_num(sky.light)
    noise = 1.5 * median(np.abs(light[sky.empty])) if sky.empty.any() else 0
    least = max(_SIGNIFICANT * noise, 1e-4 * float(light.max()))
    peaks = Patches.of(light > least / 2, diagonal=True).most(light)
    return bool(np.count_nonzero(peaks > least) >= _SOURCES[image.size > _SMALL])
