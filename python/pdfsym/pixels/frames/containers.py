"""What a FITS header, an HDU or astropy's NDData says of a frame."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pdfsym._base.checks import Array

from .wcs import wcs_of_header

# The power of each kind of plane that is an inverse variance.
WEIGHT_POWERS = {"weight": 1, "variance": -1, "sigma": -2}
_UNCERTAINTIES = {"ivar": "weight", "var": "variance", "std": "sigma"}
# The AB magnitude of one unit of flux.
_ZERO_POINTS = {"njy": 31.4, "ujy": 23.9, "nanomaggy": 22.5, "nanomaggies": 22.5}
# The cards that name an exposure. The first set counts whose first card is there. JWST and Euclid
# count exposures within an observation, so their OBS_ID must come before EXPNUM.
_EXPOSURE_CARDS = (
    ("OBS_ID", "DITHOBS", "EXPOSURE", "EXPNUM"),
    ("LSST BUTLER DATAID VISIT",),
    ("EXPNUM",),
    ("EXP-ID",),
    ("ROOTNAME",),
    ("OBSID", "EXPID"),
)


def parts_of(image: Any) -> dict[str, Any]:
    """Return the fields of a Frame that an HDU or NDData has. Anything else is only pixels."""
    from astropy.io.fits import HDUList
    from astropy.nddata import NDData

    if isinstance(image, HDUList):
        raise ValueError("image is a whole FITS file: give one of its HDUs, or use read_frame")
    if hasattr(image, "header") and hasattr(image, "is_image"):
        if not image.is_image or image.data is None:
            raise ValueError(f"the HDU {image.name or type(image).__name__} holds no image")
        return {"image": image.data, "wcs": wcs_of_header(image.header), **cards_of(image.header)}
    if not isinstance(image, NDData):
        return {"image": image}
    mask = None if np.ndim(image.mask) == 0 and not image.mask else image.mask
    parts = {"image": image.data, "mask": mask, "psf": image.psf, **cards_of(image.meta or {})}
    if getattr(image.wcs, "has_celestial", True):
        parts["wcs"] = image.wcs
    if image.uncertainty is not None:
        if (kind := _UNCERTAINTIES.get(image.uncertainty.uncertainty_type)) is None:
            raise ValueError(
                "the image's uncertainty is of an unknown kind: make it a StdDevUncertainty, "
                "VarianceUncertainty or InverseVariance"
            )
        parts["weight"] = as_weight(
            np.broadcast_to(image.uncertainty.array, image.data.shape), kind
        )
    return parts


def cards_of(header: Mapping[str, Any]) -> dict[str, Any]:
    """Return a frame's saturation, gain, band, exposure and zero point; None if it lacks one."""
    saturation, gain = (_positive(header.get(key)) for key in ("SATURATE", "GAIN"))
    band = str(header.get("BAND") or header.get("FILTER") or "").strip() or None
    words = {key: str(header.get(key) or "").strip() for keys in _EXPOSURE_CARDS for key in keys}
    names = (
        " ".join(filter(None, map(words.get, keys))) for keys in _EXPOSURE_CARDS if words[keys[0]]
    )
    named = {"band": band, "exposure": next(names, None)}
    return {"saturation": saturation, "gain": gain, "zero_point": _zero_point(header), **named}


def _zero_point(header: Mapping[str, Any]) -> float | None:
    """Cards such as MAGZPT are not read, as they are often for counts in one second."""
    if (unit := str(header.get("BUNIT", "")).strip().lower()) in _ZERO_POINTS:
        return _ZERO_POINTS[unit]
    if (flux := _positive(header.get("FLUXMAG0"))) is not None:
        return 2.5 * float(np.log10(flux))
    return _positive(header.get("MAGZERO"))


def as_weight(plane: Array, kind: str) -> Array:
    """Turn a weight, variance or sigma into an inverse variance, or 0 where it is not positive."""
    if (power := WEIGHT_POWERS[kind]) == 1:
        return plane
    with np.errstate(all="ignore"):
        return np.where(plane > 0, plane.astype(float) ** power, 0)


def _positive(card: Any) -> float | None:
    return card if isinstance(card, int | float) and card > 0 else None
