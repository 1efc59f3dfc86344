"""A frame's mask and weight, from its own file or from others."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, warn
from pdfsym.files.access import PathLike, reading, sniff, split_member, unzipped
from pdfsym.files.formats import fits_io
from pdfsym.files.formats.fits_rice import rice_pixels
from pdfsym.pixels.frames.containers import as_weight

from .layouts import WEIGHTS, plane_name, role_in_file_name, role_of
from .mask_bits import MaskBits, defect_bits, defects

ROLES = {"mask": ("mask",), "weight": WEIGHTS}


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
        self, image: Array, science: Any, own: dict[str, StoredPlane], band: str | None
    ) -> tuple[dict[str, Array], list[str]]:
        """Return the planes, from their own files or else the frame's, and where each is from."""
        planes, taken = {}, []
        for key, name in self.files.items():
            with ExitStack() as stack:
                if name is not None:
                    path = split_member(name)[0]
                    hdus, hdu = stack.enter_context(open_images(name))
                    found = StoredPlane.of(path, hdus, hdu or plane_for(hdus, science, ROLES[key]))
                    own = own | {key: replace(found, label=path.name + found.label)}
                if key in own:
                    planes[key], role = self._converted(key, own[key], image, band)
                    taken.append(f"{role} {own[key].label}")
        for chosen, key in ((self.mask_bits, "mask"), (self.weight_role, "weight")):
            if chosen is not None and key not in planes:
                what = "mask bits were" if key == "mask" else "a type of weight was"
                raise ValueError(f"{what} chosen, but it has no {key}")
        return planes, taken

    def _converted(
        self, key: str, plane: StoredPlane, image: Array, band: str | None
    ) -> tuple[Array, str]:
        if (values := plane.read()).shape != image.shape:
            raise ValueError(f"the {key} has shape {values.shape}, but the image has {image.shape}")
        if key == "mask":
            return defects(values, defect_bits(plane.cards, self.mask_bits, band)), key
        role = self.weight_role or (plane.role if plane.role in WEIGHTS else None)
        if (role := role or role_in_file_name(plane.label)) is None:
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
        with fits_io.open_fits(plain) as hdus:
            yield hdus, None if member is None else fits_io.find_hdu(hdus, member)


def hdu_role(hdu: Any) -> str:
    """Return what an HDU is: "science", "mask" and so on."""
    return role_of(plane_name(hdu.header))


def hdu_label(hdus: Any, hdu: Any) -> str:
    """Name an HDU for a user."""
    index = next(i for i, other in enumerate(hdus) if other is hdu)
    return f"[{index}] {plane_name(hdu.header)}".strip()


def only_frame(hdus: Any, found: list[Any]) -> Any:
    """Return the one HDU that was found, or ask the user to name one."""
    if len(found) != 1:
        listed = ", ".join(hdu_label(hdus, hdu) for hdu in (found or fits_io.image_hdus(hdus))[:8])
        advice = f": name one of {listed}, as in file.fits[1]" if listed else ""
        raise ValueError(f"it holds {len(found)} frames{advice}")
    return found[0]


def plane_for(hdus: Any, science: Any, roles: Sequence[str]) -> Any:
    """Find a frame's plane in a file of its own: by its role, then by the frame's name and
    version.
    """
    images = fits_io.image_hdus(hdus)
    found = next(filter(None, ([h for h in images if hdu_role(h) == role] for role in roles)), None)
    found = found or [hdu for hdu in images if hdu_role(hdu) == "science"]
    for key in ("EXTNAME", "EXTVER") if science is not None else ():
        found = [h for h in found if h.header.get(key) == science.header.get(key)] or found
    return only_frame(hdus, found)


def pixels_of(hdu: Any) -> Array:
    """Read an HDU's image, unless it is no frame or is over the limit."""
    shape = getattr(hdu, "shape", ())
    if len(shape) != 2 or math.prod(shape) > fits_io.MAX_PIXELS:
        raise ValueError(f"a frame must be 2-D and within 2³⁰ pixels, not of shape {shape}")
    return hdu.data if (pixels := rice_pixels(hdu)) is None else pixels
