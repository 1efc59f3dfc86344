"""Frames on disk, with the planes that go with them."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, warn
from pdfsym._base.progress import blocks
from pdfsym.pixels.frames.frame import Frame
from pdfsym.pixels.frames.wcs import wcs_of_header

from . import fits_io
from .access import PathLike, reading, sniff, split_member, unzipped
from .layouts import WEIGHTS, MaskBits, belonging, defect_bits, defects, plane_name, role_of
from .positions import read_positions
from .psfs import read_psf

__all__ = ["FrameFile", "read_frame", "read_positions", "read_psf", "training_frames"]


@dataclass(frozen=True, eq=False, init=False)
class FrameFile(Frame):
    """A Frame that knows where in a file it came from."""

    taken: tuple[str, ...] = ()
    """Which HDUs its mask and weight are."""
    chips: tuple[int | str, ...] = ()
    """The names and numbers that the header gives its CCD."""

    def __init__(
        self,
        image: Array,
        wcs: Any,
        saturation: float | None,
        planes: dict[str, Array] | None = None,
        taken: tuple[str, ...] = (),
        chips: tuple[int | str, ...] = (),
        **more: Any,
    ) -> None:
        """`planes` holds any mask and weight, and `more` any other field of a Frame."""
        more |= {} if planes is None else {"mask": None, "weight": None, **planes}
        super().__init__(image, wcs=wcs, saturation=saturation, **more)
        vars(self).update(taken=taken, chips=chips)

    def __setstate__(self, state: dict[str, Any]) -> None:
        planes = state.pop("planes", {})  # as 0.2.0 pickled them
        vars(self).update(state, **planes)


def read_frame(
    name: PathLike,
    plane: str | None = None,
    *,
    mask: PathLike | None = None,
    weight: PathLike | None = None,
    mask_bits: MaskBits = None,
) -> FrameFile:
    """Read a frame from FITS, as HSC, Rubin, DES, DECam, Euclid or HST lay it out.

    Parameters
    ----------
    name
        "file.fits[2]" or "file.fits[SCI,2]" picks one of several frames.
    plane
        "mask" or "weight", to read only that plane of the file, as the image.
    mask, weight
        Files that hold these planes, in place of the frame's own.
    mask_bits
        The names in the mask's MP_ cards, or the values, of the bits that mark bad pixels. By
        default, all but those that mark sources or mended pixels, such as DETECTED.

    Returns
    -------
    Frame
        With the WCS, mask, weight, saturation, gain and band that the file has, but no PSF.

    Examples
    --------
    >>> from astropy.io import fits
    >>> mock = pdfsym.mocks.Sky(centre=(30, -5)).draw(seed=0)
    >>> fits.writeto("frame.fits", mock.image, mock.wcs.to_header(relax=True))
    >>> frame = pdfsym.read_frame("frame.fits")
    >>> pdfsym.measure_scene(frame, mock.psf).meta["frame"]
    'sky'
    """
    roles = {"mask": ("mask",), "weight": WEIGHTS}
    if plane is not None:
        with _images(name) as (hdus, named):
            return FrameFile(_pixels(named or _like(hdus, None, roles[plane])), None, None)
    planes, taken = {}, []
    with _images(name) as (hdus, named):
        images = fits_io.image_hdus(hdus)
        science = named or _only(hdus, [h for h in images if _role(h) == "science"])
        if (role := _role(science)) in ("mask", *WEIGHTS):
            raise ValueError(
                f"{_label(hdus, science)} is a {role} plane, and not an image of the sky"
            )
        image, header = _pixels(science), {**hdus[0].header, **science.header}
        for key, given in (("mask", mask), ("weight", weight)):
            if given is not None:
                with _images(given) as (others, hdu):
                    hdu = hdu or _like(others, science, roles[key])
                    planes[key] = _plane(key, hdu, image, mask_bits)
                    taken.append(f"{key} {split_member(given)[0].name}{_label(others, hdu)}")
            elif own := belonging(images, science, roles[key]):
                planes[key] = _plane(key, own[0], image, mask_bits)
                taken.append(f"{_role(own[0])} {_label(hdus, own[0])}")
            elif any(_role(hdu) in roles[key] for hdu in images):
                warn(f"{name} has {key} planes, but none that belongs to this frame: give --{key}")
        if mask_bits is not None and "mask" not in planes:
            raise ValueError("mask bits were chosen, but it has no mask")
        saturation, gain = (_positive(header.get(key)) for key in ("SATURATE", "GAIN"))
        band = str(header.get("BAND") or header.get("FILTER") or "").strip() or None
        chips = tuple(header[key] for key in ("CCDNUM", "CCDNAME", "EXTNAME") if key in header)
        wcs = wcs_of_header(science.header, hdus)
        return FrameFile(image, wcs, saturation, planes, tuple(taken), chips, gain=gain, band=band)


def training_frames(names: Sequence[str], psfs: Sequence[str]) -> Iterator[dict[str, Any]]:
    """Yield frames with their PSFs, as `train_scene_weights` takes them."""
    if len(psfs) not in (1, len(names)):
        raise ValueError(f"give one --psf file or one for each of {len(names)}, not {len(psfs)}")
    for turn in blocks(len(names), 1, "train", "frames"):
        frame = read_frame(names[turn.start])
        yield {
            "image": frame.image,
            "psf": read_psf(psfs[turn.start % len(psfs)], frame),
            **frame.options,
        }


def _positive(card: Any) -> float | None:
    return card if isinstance(card, int | float) and card > 0 else None


@contextmanager
def _images(name: PathLike) -> Iterator[tuple[Any, Any]]:
    """Yield a file's HDUs, and the one that its name picks or None."""
    path, member = split_member(name)
    with reading(path), unzipped(path) as plain:
        if sniff(plain) != "fits":
            raise ValueError("it is not a FITS file")
        with fits_io.open_fits(plain) as hdus:
            yield hdus, None if member is None else fits_io.find_hdu(hdus, member)


def _role(hdu: Any) -> str:
    return role_of(plane_name(hdu.header))


def _label(hdus: Any, hdu: Any) -> str:
    index = next(i for i, other in enumerate(hdus) if other is hdu)
    return f"[{index}] {plane_name(hdu.header)}".strip()


def _only(hdus: Any, found: list[Any]) -> Any:
    if len(found) != 1:
        listed = ", ".join(_label(hdus, hdu) for hdu in (found or fits_io.image_hdus(hdus))[:8])
        advice = f": name one of {listed}, as in file.fits[1]" if listed else ""
        raise ValueError(f"it holds {len(found)} frames{advice}")
    return found[0]


def _like(hdus: Any, science: Any, roles: Sequence[str]) -> Any:
    """Find a frame's plane in a file of its own: by its role, then by the frame's name and
    version.
    """
    images = fits_io.image_hdus(hdus)
    found = next(filter(None, ([h for h in images if _role(h) == role] for role in roles)), None)
    found = found or [hdu for hdu in images if _role(hdu) == "science"]
    for key in ("EXTNAME", "EXTVER") if science is not None else ():
        found = [h for h in found if h.header.get(key) == science.header.get(key)] or found
    return _only(hdus, found)


def _plane(key: str, hdu: Any, image: Array, mask_bits: MaskBits) -> Array:
    if (values := _pixels(hdu)).shape != image.shape:
        raise ValueError(f"the {key} has shape {values.shape}, but the image has {image.shape}")
    if key == "mask":
        return defects(values, defect_bits(hdu.header, mask_bits))
    power = {"variance": -1, "sigma": -2}.get(_role(hdu), 1)
    with np.errstate(all="ignore"):
        return values if power == 1 else np.where(values > 0, values.astype(float) ** power, 0)


def _pixels(hdu: Any) -> Array:
    shape = getattr(hdu, "shape", ())
    if len(shape) != 2 or math.prod(shape) > fits_io.MAX_PIXELS:
        raise ValueError(f"a frame must be 2-D and within 2³⁰ pixels, not of shape {shape}")
    return hdu.data
