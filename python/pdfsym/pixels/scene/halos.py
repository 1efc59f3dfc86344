"""The halos of saturated stars, whose lost cores leave wings that no PSF takes out."""

from dataclasses import replace

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.pixels.frames.planes import Planes

# A halo is this many times as wide as its saturated pixels, at the least and at the most.
_LEAST, _MOST = 3.0, 30.0
# It ends where the light of a ring is within this many sigma of the next ring's.
_FAINT, _RING = 0.1, 1.25


def without_halos(planes: Planes) -> Planes:
    """Count saturated pixels as bad, with a disc about each patch of them."""
    from scipy import ndimage

    if planes.saturated is None or not planes.saturated.any():
        return planes
    patches, _ = ndimage.label(planes.saturated)
    halos = planes.saturated.copy()
    for number, box in enumerate(ndimage.find_objects(patches), 1):
        y, x = np.nonzero(patches[box] == number)
        centre = np.array([box[0].start + y.mean(), box[1].start + x.mean()])
        radius = _reach(planes, centre, np.sqrt(y.size / np.pi))
        window, distance = _about(centre, radius, planes.shape)
        halos[window] |= distance < radius
    if (bad := planes.bad | halos).all():
        raise ValueError(
            "every pixel of the image is saturated or masked: is the saturation right?"
        )
    return replace(planes, bad=bad, saturated=halos)


def _about(
    centre: Floats, radius: float, shape: tuple[int, ...]
) -> tuple[tuple[slice, ...], Array]:
    """Return a window that holds a disc, and its pixels' distances from the centre."""
    window = tuple(
        slice(max(int(at - radius), 0), min(int(at + radius) + 1, side))
        for at, side in zip(centre, shape, strict=True)
    )
    ys, xs = np.ogrid[window]
    return window, np.hypot(ys - centre[0], xs - centre[1])


def _reach(planes: Planes, centre: Floats, core: float) -> float:
    """Follow the median light of rings outwards. Galaxies hardly move a median."""
    radius, inner = _LEAST * core, np.inf
    while radius < _MOST * core:
        window, distance = _about(centre, radius * _RING, planes.shape)
        ring = planes.pixels[window][
            (distance >= radius) & (distance < radius * _RING) & ~planes.bad[window]
        ]
        if ring.size > 20:
            level, sigma = np.median(ring), np.median(np.abs(np.diff(ring))) / 0.954
            if inner - level < _FAINT * sigma:
                return radius / _RING
            inner = level
        radius *= _RING
    return radius
