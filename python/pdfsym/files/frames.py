"""Frames on disk, with the planes that go with them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, warn
from pdfsym._base.progress import blocks
from pdfsym.pixels.frames.containers import cards_of
from pdfsym.pixels.frames.frame import Frame
from pdfsym.pixels.frames.wcs import check_wcs, wcs_of_header

from .access import PathLike, reading, split_member
from .formats import fits_io
from .positions import read_positions
from .psfs import psf_of_image, read_psf
from .surveys.layouts import WEIGHTS, belonging
from .surveys.mask_bits import MaskBits
from .surveys.planes import (
    ROLES,
    PlaneChoices,
    StoredPlane,
    hdu_label,
    hdu_role,
    only_frame,
    open_images,
    pixels_of,
    plane_for,
)
from .surveys.psf_grids import rubin_cells
from .surveys.roman import is_asdf, read_roman

__all__ = ["FrameFile", "read_frame", "read_positions", "read_psf", "training_frames"]

_WEIGHT_TYPES = {None: None, "weight": "weight", "variance": "variance", "rms": "sigma"}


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
    weight_type: str | None = None,
) -> FrameFile:
    """Read a frame of Rubin, HSC, DES, DECam, the Legacy Surveys, Euclid, HST, JWST or Roman.

    Parameters
    ----------
    name
        A FITS file, or Roman's ASDF. "file.fits[2]" or "file.fits[SCI,2]" picks one of several
        frames.
    plane
        "mask" or "weight", to read only that plane of a FITS file, as the image.
    mask, weight
        FITS files that hold these planes, in place of the frame's own.
    mask_bits
        The names or the values of the bits that mark bad pixels. By default, all but those that
        mark sources or mended pixels, such as DETECTED.
    weight_type
        "weight" for an inverse variance, "variance" or "rms". By default the name of the weight's
        HDU or file tells, and a plane with no such name is an inverse variance.

    Returns
    -------
    Frame
        With the WCS, mask, weight, saturation, gain, band and exposure that the file has, and its
        PSF and noise image if it holds them as images.

    Examples
    --------
    >>> from astropy.io import fits
    >>> mock = pdfsym.mocks.Sky(centre=(30, -5)).draw(seed=0)
    >>> fits.writeto("frame.fits", mock.image, mock.wcs.to_header(relax=True))
    >>> frame = pdfsym.read_frame("frame.fits")
    >>> pdfsym.measure_scene(frame, mock.psf).meta["frame"]
    'sky'
    """
    if plane is not None:
        with open_images(name) as (hdus, named):
            return FrameFile(pixels_of(named or plane_for(hdus, None, ROLES[plane])), None, None)
    if weight_type not in _WEIGHT_TYPES:
        raise ValueError(f"weight_type must be weight, variance or rms, not {weight_type!r}")
    path, member = split_member(name)
    reader = PlaneChoices({"mask": mask, "weight": weight}, mask_bits, _WEIGHT_TYPES[weight_type])
    with reading(path):
        if member is None and is_asdf(path):
            return _of_roman(read_roman(path), reader)
    with open_images(name) as (hdus, named):
        images = fits_io.image_hdus(hdus)
        science = named or only_frame(hdus, [h for h in images if hdu_role(h) == "science"])
        if (role := hdu_role(science)) in ("mask", *WEIGHTS):
            raise ValueError(
                f"{hdu_label(hdus, science)} is a {role} plane, and not an image of the sky"
            )
        image, header = pixels_of(science), {**hdus[0].header, **science.header}
        more, wcs = cards_of(header), wcs_of_header(science.header, hdus)
        own = {}
        for key, roles in ROLES.items():
            if found := belonging(images, science, roles):
                own[key] = StoredPlane.of(path, hdus, found[0])
            elif reader.files[key] is None and any(hdu_role(hdu) in roles for hdu in images):
                warn(
                    f"{name} has {key} planes, but none that belongs to this frame, so none is "
                    f"used. Name the right one with --{key}"
                )
        planes, taken = reader.read(image, science, own, more["band"])
        if cells := rubin_cells(hdus):
            more["psf"], planes["mask"] = cells[0], cells[1] | planes.get("mask", False)
        elif found := belonging(images, science, ["psf"]):
            more["psf"] = _own_psf(found[0], wcs, image.shape)
        blanks = [hdu for hdu in images if hdu.name.startswith("NOISE_REALIZATIONS/")]
        if blanks and blanks[0].shape == image.shape:
            more["noise_image"] = blanks[0].data
            taken.append(f"noise {hdu_label(hdus, blanks[0])}")
        chips = tuple(header[key] for key in ("CCDNUM", "CCDNAME", "EXTNAME") if key in header)
        return FrameFile(image, wcs, planes=planes, taken=tuple(taken), chips=chips, **more)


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


def _of_roman(parts: dict[str, Any], reader: PlaneChoices) -> FrameFile:
    cards = {"TELESCOP": "ROMAN", "EXTNAME": "DQ"}
    own = {
        key: StoredPlane(partial(parts.__getitem__, name), cards, role, name)
        for key, role, name in (("mask", "mask", "dq"), ("weight", "sigma", "err"))
        if parts[name] is not None
    }
    planes, taken = reader.read(parts["data"], None, own, None)
    named = {key: parts[key] for key in ("band", "exposure")}
    return FrameFile(parts["data"], check_wcs(parts["wcs"]), None, planes, tuple(taken), **named)


def _own_psf(hdu: Any, wcs: Any, shape: tuple[int, ...]) -> Any:
    """A frame is still of use without its PSF, as another can be given."""
    try:
        return psf_of_image(np.array(hdu.data), hdu.header, None, wcs, shape)
    except ValueError as error:
        warn(f"the frame's own {hdu.name} is left out, because it cannot be used: {error}")
        return None
