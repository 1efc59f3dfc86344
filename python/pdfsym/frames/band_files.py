"""Which file or HDU holds which band."""

import itertools
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pdfsym._base.checks import collected_warnings
from pdfsym.io import fits_files
from pdfsym.io.errors import FileError, PathLike, reading
from pdfsym.io.inputs import sniff, split_member, unzipped

from .bands import check_names
from .cards import filter_of, usual_band
from .files import hdu_label, hdu_role, open_images, read_frame
from .frame import Frame
from .identity import are_comparable
from .layouts import WEIGHTS, MaskBits, plane_name
from .pairing import Listed, Slot, paired

# The roles of the HDUs that may hold each kind of companion.
_ROLES = {"image": (), "psf": ("psf",), "mask": ("mask",), "weight": WEIGHTS}


def read_bands(
    name: PathLike,
    bands: str | Sequence[str],
    *,
    mask_bits: MaskBits = None,
    weight_type: str | None = None,
) -> dict[str, Frame]:
    """Read a FITS file that holds a frame in each of several bands.

    Parameters
    ----------
    name
        The file. An HDU's band is a word of its card FILTER or BAND, or else of its name.
    bands
        Their names, such as ["VIS", "Y"]; or a letter for each, such as "gri".
    mask_bits, weight_type
        As for `read_frame`.

    Returns
    -------
    dict
        A Frame for each band, as `measure_scene` takes them.

    Examples
    --------
    >>> from astropy.io import fits
    >>> mock = pdfsym.mocks.Bands(pdfsym.mocks.Sky(size=128), "ri").draw(seed=0)
    >>> hdus = [fits.ImageHDU(frame.image, name=band) for band, frame in mock.items()]
    >>> fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("tile.fits")
    >>> list(pdfsym.read_bands("tile.fits", "ri"))
    ['r', 'i']
    """
    bands = list(bands)
    check_names(bands)
    with reading(split_member(name)[0]):
        images = images_of(dict.fromkeys(bands, os.fspath(name)))
    return {
        band: read_frame(image, mask_bits=mask_bits, weight_type=weight_type)
        for band, image in images.items()
    }


def images_of(files: dict[str, str]) -> dict[str, str]:
    """Name each band's HDU, where a file holds several bands."""
    by_band = {band: member_for(name, band, "image") for band, name in files.items()}
    for band, name in files.items():
        shared = list(files.values()).count(name) > 1
        if shared and (by_band[band] == name or list(by_band.values()).count(by_band[band]) > 1):
            raise ValueError(
                f"it has no frame of its own for band {band}: an HDU's band must be a word of its "
                "card FILTER or BAND, or of its name"
            )
    return by_band


def member_for(name: str, band: str, role: str) -> str:
    """Add the HDU of one band to a file's name, if the file has one."""
    path, member = split_member(name)
    if member is not None or role not in _ROLES:
        return name
    with reading(path), unzipped(path) as plain:
        if sniff(plain) != "fits":
            return name
        with fits_files.open_fits(plain) as hdus:
            images = fits_files.image_hdus(hdus)
            of_band = [hdu for hdu in images if _names_band(_band_text(hdu.header), band)]
            matching = [hdu for hdu in of_band if hdu_role(hdu) in _ROLES[role]]
            matching = matching or [hdu for hdu in of_band if hdu_role(hdu) == "science"]
            if len(images) == 1 or not matching:
                return name
            if len(matching) > 1:
                listed = ", ".join(hdu_label(hdus, hdu) for hdu in matching[:8])
                raise ValueError(f"it holds {len(matching)} images of band {band}: {listed}")
            return f"{name}[{next(i for i, hdu in enumerate(hdus) if hdu is matching[0])}]"


def check_band(frame: Frame, band: str, bands: Sequence[str]) -> None:
    """Refuse a frame whose header says that it is of another band."""
    named, stated = _bands_of_filter(frame.band or "", bands), usual_band(frame.band)
    if band not in named and (named or are_comparable(stated, usual_band(band))):
        raise ValueError(f"the frame that is given for band {band} has the filter {frame.band}")


def fields_of(inputs: Listed, bands: list[str]) -> list[dict[str, str]]:
    """Return each band's file for each part of the sky. Frames of other bands are left out."""
    held = _bands_held(inputs.names, bands)
    unknown = [name for name, of_file in held.items() if of_file is None]
    if unknown:
        if not inputs.is_typed or len(inputs.names) % len(bands):
            raise ValueError(
                f"neither the name nor the header of {unknown[0]} says which of the bands "
                f"{' '.join(bands)} it is. Type out the files in the order of the bands"
            )
        return _in_order(held, bands)
    whole = [dict.fromkeys(bands, name) for name in inputs.names if held[name] == bands]
    by_band = {b: [name for name in inputs.names if held[name] == [b] != bands] for b in bands}
    first, *others = bands
    if len({len(names) for names in by_band.values()}) > 1 or not (whole or by_band[first]):
        counts = ", ".join(f"{len(names)} for {band}" for band, names in by_band.items())
        raise ValueError(f"each band needs as many files, but names and headers give {counts}")
    slots = [
        Slot(name, turn=i if inputs.is_typed else None) for i, name in enumerate(by_band[first])
    ]
    for band in others if len(slots) > 1 else ():
        matched = paired(slots, Listed(by_band[band], inputs.is_typed), "frame", ignored=bands)
        if len(set(matched)) < len(slots):
            raise ValueError(f"the files of the bands {first} and {band} do not pair one to one")
        by_band[band] = list(map(str, matched))
    rows = zip(*by_band.values(), strict=True)
    return whole + [dict(zip(bands, names, strict=True)) for names in rows]


def _in_order(held: dict[str, list[str] | None], bands: list[str]) -> list[dict[str, str]]:
    names = list(held)
    for name, band in zip(names, itertools.cycle(bands)):
        if held[name] not in (None, [band], bands):
            raise ValueError(f"{name} is typed in the place of band {band}, but is of another")
    starts = range(0, len(names), len(bands))
    return [dict(zip(bands, names[start:], strict=False)) for start in starts]


def companions_of(
    fields: list[dict[str, str]], inputs: Listed, files: Listed, role: str
) -> list[dict[str, str]]:
    """Return the file of each field's bands. A typed list may follow the inputs, or the bands."""
    bands, turns = list(fields[0]), {name: i for i, name in enumerate(inputs.names)}
    if len(files.names) == 1 and role in ("psf", "weight"):
        named = [band for band in bands if _names_band(Path(files.names[0]).name, band)]
        if len(named) == 1:
            fields = [{named[0]: field[named[0]]} for field in fields]

    def turn(band: str, name: str) -> int | None:
        if len(files.names) == len(inputs.names):
            return turns[name] if inputs.is_typed else None
        return bands.index(band) if len(files.names) == len(bands) else None

    slots = [Slot(name, b, turn(b, name)) for field in fields for b, name in field.items()]
    matched = iter(paired(slots, files, role))
    return [{band: name for band in field if (name := next(matched))} for field in fields]


def _bands_held(names: list[str], bands: list[str]) -> dict[str, list[str] | None]:
    """Return one band of each file, or all, or none if it is of another; None if nothing tells."""
    root = os.path.commonpath([Path(name).parent for name in names])
    paths = {name: os.path.relpath(name, root).lower() for name in names}
    in_name = {name: [b for b in bands if _names_band(paths[name], b)] for name in names}
    forms = {
        tuple(_word(found[0]).split(paths[name]))
        for name, found in in_name.items()
        if len(found) == 1
    }

    def held(name: str) -> list[str] | None:
        if len(in_name[name]) == 1:
            return in_name[name]
        by_header = _bands_in_headers(name, bands)
        words = filter(usual_band, re.findall(r"[^\W_]+", paths[name]))
        is_other = any(tuple(_word(word).split(paths[name])) in forms for word in words)
        return [] if by_header is None and is_other else by_header

    return {name: held(name) for name in names}


def _bands_in_headers(name: str, bands: list[str]) -> list[str] | None:
    """A file that cannot be read counts as all bands, so that it fails alone."""
    try:
        with collected_warnings(), open_images(name) as (hdus, named):
            images = [hdu for hdu in fits_files.image_hdus(hdus) if hdu_role(hdu) == "science"]
            if named is None and len(images) != 1:
                return bands
            stated = filter_of({**hdus[0].header, **(named or images[0]).header}) or ""
    except FileError:
        return bands
    found = _bands_of_filter(stated, bands)
    if len(found) == 1 or (len(bands) == 1 and not stated):
        return found or bands
    is_other = all(are_comparable(usual_band(stated), usual_band(band)) for band in bands)
    return [] if is_other and not found else None


def _bands_of_filter(name: str, bands: Sequence[str]) -> list[str]:
    """A band that the filter's name has as a word comes before one that only means the same."""
    usual = usual_band(name)
    alike = [band for band in bands if usual and usual == usual_band(band)]
    return [band for band in bands if _names_band(name, band)] or alike


def _band_text(header: Any) -> str:
    return filter_of(header) or plane_name(header)


def _names_band(text: str, band: str) -> bool:
    return bool(_word(band).search(text))


def _word(text: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![a-z0-9]){re.escape(text)}(?![a-z0-9])", re.IGNORECASE)
