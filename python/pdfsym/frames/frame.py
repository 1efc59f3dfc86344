"""An image of the sky, with all that its header or its container says of it."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

from pdfsym._base.checks import Array
from pdfsym_options import FrameOptions

from .cards import cards_of
from .wcs import wcs_of_header

# The power of each kind of plane that is an inverse variance.
WEIGHT_POWERS = {"weight": 1, "variance": -1, "sigma": -2}
_UNCERTAINTIES = {"ivar": "weight", "var": "variance", "std": "sigma"}


def _fields_of(image: Any) -> dict[str, Any]:
    """Return the fields of a Frame that an HDU or NDData has. Anything else is only pixels."""
    from astropy.io.fits import HDUList
    from astropy.nddata import NDData

    if isinstance(image, HDUList):
        raise ValueError("image is a whole FITS file: give one of its HDUs, or use read_frame")
    if hasattr(image, "header") and hasattr(image, "is_image"):
        if not image.is_image or image.data is None:
            raise ValueError(f"the HDU {image.name or type(image).__name__} holds no image")
        wcs = wcs_of_header(image.header)
        return {"image": image.data, "wcs": wcs, **cards_of(image.header, wcs, image.data.shape)}
    if not isinstance(image, NDData):
        return {"image": image}
    mask = None if np.ndim(image.mask) == 0 and not image.mask else image.mask
    wcs = image.wcs if getattr(image.wcs, "has_celestial", True) else None
    header = {**({"BUNIT": image.unit} if image.unit else {}), **(image.meta or {})}
    parts = {"image": image.data, "mask": mask, "psf": image.psf, "wcs": wcs}
    parts |= cards_of(header, wcs, image.data.shape)
    if image.uncertainty is not None:
        kind = _UNCERTAINTIES.get(image.uncertainty.uncertainty_type)
        if kind is None:
            raise ValueError(
                "the image's uncertainty is of an unknown kind: make it a StdDevUncertainty, "
                "VarianceUncertainty or InverseVariance"
            )
        parts["weight"] = as_weight(
            np.broadcast_to(image.uncertainty.array, image.data.shape), kind
        )
    return parts


def as_weight(plane: Array, kind: str) -> Array:
    """Turn a weight, variance or sigma into an inverse variance, or 0 where it is not positive."""
    power = WEIGHT_POWERS[kind]
    if power == 1:
        return plane
    with np.errstate(all="ignore"):
        return np.where(plane > 0, plane.astype(float) ** power, 0)


@dataclass(frozen=True, eq=False)
class Frame:
    """An image of many sources, as `read_frame` and the mocks give it.

    `measure_scene`, `measure_image` and `check_scene` take one in place of an array, as they take
    astropy's NDData and image HDUs. An argument that is given beside it replaces the frame's own.
    """

    image: Array
    """The pixels, in any unit of flux, with or without the sky."""
    psf: Any = None
    """An image, a Piff or PSFEx model, a PsfGrid, a function of zero-based (x, y), or Stars."""
    wcs: Any = None
    """An astropy WCS, or a gwcs."""
    mask: Array | None = None
    """Not zero where a pixel is bad."""
    saturation: float | None = None
    """The level from which a pixel is saturated."""
    sources: Any = None
    """A mock's true sources: x y, ra dec with a WCS, and flux, snr, half_light_radius, is_star,
    g1_true and g2_true.
    """
    _: KW_ONLY
    weight: Array | None = None
    """Each pixel's inverse variance."""
    gain: float | None = None
    """Electrons for each unit of the image, which give the sources' own Poisson noise."""
    band: str | None = None
    """The filter's name, which a catalogue records as meta["band"]."""
    exposure: str | None = None
    """The exposure's name, which its CCDs share. A catalogue has it in the column `exposure`."""
    noise_image: Array | None = None
    """An image of noise like the frame's own, with no sources, which gives its spectrum."""
    zero_point: float | None = None
    """The AB magnitude of a source whose pixels sum to 1."""

    @property
    def planes(self) -> dict[str, Array]:
        """The mask and the weight, by those names, if the frame has them."""
        given = {"mask": self.mask, "weight": self.weight}
        return {name: plane for name, plane in given.items() if plane is not None}

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that go with `image`, if that is given as an array."""
        return {"wcs": self.wcs, "saturation": self.saturation, **self.planes}


def as_frame(image: Any, **given: Any) -> Frame:
    """Make a frame of a user's arguments. Those that are not None replace a Frame's own."""
    if isinstance(image, Frame):
        parts = {field.name: getattr(image, field.name) for field in fields(Frame)}
    elif isinstance(image, Mapping):
        raise ValueError("only measure_scene takes a dict of bands: give one of them")
    else:
        parts = _fields_of(image)
    return Frame(**parts | {name: value for name, value in given.items() if value is not None})


def with_planes(image: Any, psf: Any, options: FrameOptions, **more: Any) -> Frame:
    """The same, for a function that takes the options of a frame."""
    planes = {name: getattr(options, name) for name in ("wcs", "mask", "weight", "saturation")}
    return as_frame(image, psf=psf, **planes, **more)
