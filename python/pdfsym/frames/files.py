"""Frames on disk, in FITS or in Roman's ASDF, with their masks and weights."""

import math
import warnings
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, optional_import, warn
from pdfsym._base.tasks import blocks
from pdfsym.io import fits_files
from pdfsym.io.errors import PathLike, reading
from pdfsym.io.inputs import sniff, split_member, unzipped
from pdfsym.psf.files import psf_of_image, read_psf, rubin_cells

from .cards import cards_of
from .frame import Frame, as_weight
from .identity import check_belong
from .layouts import (
    WEIGHTS,
    MaskBits,
    belonging,
    defect_bits,
    defects,
    plane_name,
    role_in_file_name,
    role_of,
)
from .pairing import Listed, Names, one_for_each
from .wcs import check_wcs, wcs_of_header

ROLES = {"mask": ("mask",), "weight": WEIGHTS}
_WEIGHT_TYPES = {None: None, "weight": "weight", "variance": "variance", "rms": "sigma"}


@dataclass(frozen=True)
class StoredPlane:
    """A mask or a weight of any kind, as a file holds it."""

    read: Callable[[], Array]
    cards: dict[str, Any]
    role: str
    label: str

    @classmethod
    def of(cls, path: Path, hdus: Any, hdu: Any) -> "StoredPlane":
        """Take an HDU, whose pixels are read only if they are needed."""
        cards = {"FILENAME": path.name, **hdus[0].header, **hdu.header}
        return cls(partial(pixels_of, hdu), cards, hdu_role(hdu), hdu_label(hdus, hdu))


@dataclass(frozen=True)
class PlaneChoices:
    """What a user says of a frame's mask and weight."""

    files: dict[str, PathLike | None]
    mask_bits: MaskBits
    weight_role: str | None

    def read(
        self, image: Array, science: Any, stored: dict[str, StoredPlane], band: str | None
    ) -> tuple[dict[str, Any], list[str]]:
        """Return the planes, from their own files or else the frame's, and where each is from."""
        planes, taken = {}, []
        for key, name in self.files.items():
            with ExitStack() as stack:
                if name is not None:
                    path = split_member(name)[0]
                    hdus, hdu = stack.enter_context(open_images(name))
                    plane = StoredPlane.of(path, hdus, hdu or plane_for(hdus, science, ROLES[key]))
                    stored = stored | {key: replace(plane, label=path.name + plane.label)}
                if key in stored:
                    planes[key], role = self._converted(key, stored[key], image, band)
                    taken.append(f"{role} {stored[key].label}")
        for chosen, key in ((self.mask_bits, "mask"), (self.weight_role, "weight")):
            if chosen is not None and key not in planes:
                what = "mask bits were" if key == "mask" else "a type of weight was"
                raise ValueError(f"{what} chosen, but it has no {key}")
        return planes, taken

    def _converted(
        self, key: str, plane: StoredPlane, image: Array, band: str | None
    ) -> tuple[Array, str]:
        values = plane.read()
        if values.shape != image.shape:
            raise ValueError(f"the {key} has shape {values.shape}, but the image has {image.shape}")
        if key == "mask":
            return defects(values, defect_bits(plane.cards, self.mask_bits, band)), key
        role = self.weight_role or (plane.role if plane.role in WEIGHTS else None)
        role = role or role_in_file_name(plane.label)
        if role is None:
            _warn_if_not_inverse(values, image, plane.label)
        return as_weight(values, role or "weight"), role or "weight"


def _warn_if_not_inverse(plane: Array, image: Array, label: str) -> None:
    """Warn of a plane without a name that has the size of the image's noise, or of its square."""
    rows = np.s_[:: len(image) // 64 + 1]
    with np.errstate(all="ignore"):
        changes, values = np.abs(np.diff(image[rows].astype(float))), plane[rows]
    changes, values = changes[changes > 0], values[values > 0]
    if not (changes.size and values.size):
        return
    sigma = 1.05 * np.median(changes)
    misses = np.abs(np.log(np.median(values)) - np.log(sigma) * np.array([-2, 1, 2]))
    if misses[0] > np.log(10) and misses[1:].min() < np.log(2) and values.min() < values.max():
        kind = "rms" if misses[1] < misses[2] else "variance"
        warn(
            f"{label} is taken as an inverse variance, but it has the size of the image's {kind}. "
            f'If that is what it holds, give weight_type="{kind}" (--weight-type {kind})'
        )


@contextmanager
def open_images(name: PathLike) -> Iterator[tuple[Any, Any]]:
    """Yield a file's HDUs, and the one that its name picks or None."""
    path, member = split_member(name)
    with reading(path), unzipped(path) as plain:
        if sniff(plain) != "fits":
            raise ValueError("it is not a FITS file")
        with fits_files.open_fits(plain) as hdus:
            yield hdus, None if member is None else fits_files.find_hdu(hdus, member)


def hdu_role(hdu: Any) -> str:
    """Return what an HDU is: "science", "mask" and so on."""
    return role_of(plane_name(hdu.header))


def hdu_label(hdus: Any, hdu: Any) -> str:
    """Name an HDU for a user."""
    index = next(i for i, other in enumerate(hdus) if other is hdu)
    return f"[{index}] {plane_name(hdu.header)}".strip()


def only_frame(hdus: Any, candidates: list[Any]) -> Any:
    """Return the one HDU that was found, or ask the user to name one."""
    if len(candidates) != 1:
        listed = ", ".join(
            hdu_label(hdus, hdu) for hdu in (candidates or fits_files.image_hdus(hdus))[:8]
        )
        advice = f": name one of {listed}, as in file.fits[1]" if listed else ""
        raise ValueError(f"it holds {len(candidates)} frames{advice}")
    return candidates[0]


def plane_for(hdus: Any, science: Any, roles: Sequence[str]) -> Any:
    """Find a frame's plane in a file of its own: by its role, then by the frame's name and
    version.
    """
    images = fits_files.image_hdus(hdus)
    candidates = next(
        filter(None, ([h for h in images if hdu_role(h) == role] for role in roles)), None
    )
    candidates = candidates or [hdu for hdu in images if hdu_role(hdu) == "science"]
    for key in ("EXTNAME", "EXTVER") if science is not None else ():
        candidates = [
            h for h in candidates if h.header.get(key) == science.header.get(key)
        ] or candidates
    return only_frame(hdus, candidates)


def pixels_of(hdu: Any) -> Array:
    """Read an HDU's image, unless it is no frame or is over the limit."""
    shape = getattr(hdu, "shape", ())
    if len(shape) != 2 or math.prod(shape) > fits_files.MAX_PIXELS:
        raise ValueError(f"a frame must be 2-D and within 2³⁰ pixels, not of shape {shape}")
    return hdu.data


@dataclass(frozen=True, eq=False, kw_only=True)
class FrameFile(Frame):
    """A Frame that knows where in a file it came from."""

    taken: tuple[str, ...] = ()
    """Which HDUs its mask and weight are."""
    chips: tuple[int | str, ...] = ()
    """The names and numbers that the header gives its CCD."""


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
            return FrameFile(pixels_of(named or plane_for(hdus, None, ROLES[plane])))
    if weight_type not in _WEIGHT_TYPES:
        raise ValueError(f"weight_type must be weight, variance or rms, not {weight_type!r}")
    path, member = split_member(name)
    reader = PlaneChoices({"mask": mask, "weight": weight}, mask_bits, _WEIGHT_TYPES[weight_type])
    with reading(path):
        if member is None and sniff(path) == "asdf":
            return _of_roman(read_roman(path), reader)
    with open_images(name) as (hdus, named):
        images = fits_files.image_hdus(hdus)
        science = named or only_frame(hdus, [h for h in images if hdu_role(h) == "science"])
        role = hdu_role(science)
        if role in ("mask", *WEIGHTS):
            raise ValueError(
                f"{hdu_label(hdus, science)} is a {role} plane, and not an image of the sky"
            )
        image, header = pixels_of(science), {**hdus[0].header, **science.header}
        wcs = wcs_of_header(science.header, hdus)
        more = cards_of(header, wcs, image.shape)
        stored = {}
        for key, roles in ROLES.items():
            matching = belonging(images, science, roles)
            if matching:
                stored[key] = StoredPlane.of(path, hdus, matching[0])
            elif reader.files[key] is None and any(hdu_role(hdu) in roles for hdu in images):
                warn(
                    f"{name} has {key} planes, but none that belongs to this frame, so none is "
                    f"used. Name the right one with --{key}"
                )
        planes, taken = reader.read(image, science, stored, more["band"])
        cells = rubin_cells(hdus)
        if cells:
            more["psf"], planes["mask"] = cells[0], cells[1] | planes.get("mask", False)
        elif matching := belonging(images, science, ["psf"]):
            more["psf"] = _own_psf(matching[0], wcs, image.shape)
        blanks = [hdu for hdu in images if hdu.name.startswith("NOISE_REALIZATIONS/")]
        if blanks and blanks[0].shape == image.shape:
            more["noise_image"] = blanks[0].data
            taken.append(f"noise {hdu_label(hdus, blanks[0])}")
        chips = tuple(header[key] for key in ("CCDNUM", "CCDNAME", "EXTNAME") if key in header)
        return FrameFile(image, wcs=wcs, taken=tuple(taken), chips=chips, **planes, **more)


def training_frames(patterns: Names, psf_patterns: Names) -> Iterator[dict[str, Any]]:
    """Yield frames with their PSFs, as `train_scene_weights` takes them."""
    frames = Listed.of(patterns)
    psfs = one_for_each(frames, Listed.of(psf_patterns), "psf")
    shared = {psf for psf, count in Counter(psfs).items() if count > 1}
    for turn in blocks(len(psfs), 1, "train", "frames"):
        name, psf = frames.names[turn.start], psfs[turn.start]
        with reading(split_member(name)[0]):
            check_belong({"psf": psf}, name, shared)
        frame = read_frame(name)
        yield {"image": frame.image, "psf": read_psf(psf, frame), **frame.options}


def _of_roman(parts: dict[str, Any], reader: PlaneChoices) -> FrameFile:
    cards = {"TELESCOP": "ROMAN", "EXTNAME": "DQ"}
    stored = {
        key: StoredPlane(partial(parts.__getitem__, name), cards, role, name)
        for key, role, name in (("mask", "mask", "dq"), ("weight", "sigma", "err"))
        if parts[name] is not None
    }
    planes, taken = reader.read(parts["data"], None, stored, None)
    named = {key: parts[key] for key in ("band", "exposure")}
    return FrameFile(
        parts["data"], wcs=check_wcs(parts["wcs"]), taken=tuple(taken), **planes, **named
    )


def _own_psf(hdu: Any, wcs: Any, shape: tuple[int, ...]) -> Any:
    """A frame is still of use without its PSF, as another can be given."""
    try:
        return psf_of_image(np.array(hdu.data), hdu.header, None, wcs, shape)
    except ValueError as error:
        warn(f"the frame's own {hdu.name} is left out, because it cannot be used: {error}")
        return None


def read_roman(path: Path) -> dict[str, Any]:
    """Return an image's data, err, dq, wcs, band and exposure, with None for those it lacks."""
    asdf = optional_import("asdf", "roman")
    optional_import("gwcs", "roman")
    with warnings.catch_warnings():
        # Roman's own tags need no reader of their own: what they mark are plain mappings.
        warnings.simplefilter("ignore", asdf.exceptions.AsdfWarning)
        try:
            with asdf.open(path, memmap=False) as file:
                return _parts(file.tree)
        except (ValueError, OSError):
            raise
        except Exception as error:  # asdf lets the errors of its parsers through
            raise ValueError(f"it is not a whole ASDF file ({str(error)[:200]})") from None


def _parts(tree: Mapping[str, Any]) -> dict[str, Any]:
    image = tree.get("roman", {})
    if "data" not in image:
        raise ValueError("it is an ASDF file, but holds no Roman image under roman.data")
    planes = {key: np.array(image[key]) if key in image else None for key in ("data", "err", "dq")}
    if len(image["data"].shape) != 2:
        raise ValueError("it holds a ramp of reads, and not a calibrated image or a mosaic")
    meta = image.get("meta", {})
    exposure = str(meta.get("observation", {}).get("observation_id") or "").strip("?")
    band = meta.get("instrument", {}).get("optical_element")
    return planes | {
        "wcs": meta.get("wcs"),
        "band": band and str(band),
        "exposure": exposure or None,
    }
