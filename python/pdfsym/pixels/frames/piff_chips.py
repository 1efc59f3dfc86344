"""Which chip of a Piff model a frame is.

Piff numbers chips in the order of its inputs unless it is told otherwise, so a header's CCDNUM may
name another. The model holds each chip's WCS, which settles it.
"""

from typing import Any

import numpy as np

from pdfsym._base.checks import warn
from pdfsym.catalogs.sphere import unit_vectors

from .geometry import pixel_scale
from .wcs import check_wcs, sky_positions

# In pixels: two astrometric solutions of one chip differ by less, and two chips by far more.
_SAME_PLACE = 100


def choose_chip(
    model: Any, chip: Any, wcs: Any, shape: tuple[int, ...], named: tuple[Any, ...] = ()
) -> int:
    """Return the chip that was asked for, or that lies where the frame does, or that is `named`."""
    chips = {str(int(number)): int(number) for number in model.wcs}
    misses = _misses(model, check_wcs(wcs), shape)
    there = [number for number, miss in misses.items() if miss < _SAME_PLACE]
    if chip is None and len(there) == 1:
        return there[0]
    wanted = [str(name).strip() for name in (named if chip is None else [chip])]
    wanted += list(chips) if chip is None and len(chips) == 1 else []
    if (found := next((chips[name] for name in wanted if name in chips), None)) is None:
        problem = "name one" if chip is None else f"it has no chip {chip}, so name one of them"
        raise ValueError(
            f"the Piff model has the chips {' '.join(chips)}: {problem} with --chip (chip=)"
        )
    if there and found not in there:
        raise ValueError(
            f"by its WCS the frame is the Piff model's chip {there[0]}, and not its chip {found}"
        )
    if not there and found in misses:
        warn(
            f"the Piff model's chip {found} lies {misses[found]:.0f} pixels from the frame on the "
            "sky, and no other fits better. Check that the model is for this exposure, and that "
            "the frame is the whole CCD and not a cut-out"
        )
    return found


def _misses(model: Any, wcs: Any, shape: tuple[int, ...]) -> dict[int, float]:
    """Return how far each chip that has a celestial WCS puts the frame's middle, in pixels."""
    celestial = {n: own for n, own in model.wcs.items() if getattr(own, "isCelestial", bool)()}
    if wcs is None or not celestial:
        return {}
    y, x = (np.array([(size - 1) / 2]) for size in shape)
    middle, unit = (
        unit_vectors(*sky_positions(wcs, x, y)),
        np.radians(pixel_scale(wcs, shape) / 3600),
    )
    return {
        int(number): float(
            np.linalg.norm(unit_vectors(*own.xyToradec(x + 1, y + 1, units="deg")) - middle) / unit
        )
        for number, own in celestial.items()
    }
