"""Which file or HDU holds which band."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from pdfsym.io import fits_files
from pdfsym.io.errors import FileError, PathLike, reading
from pdfsym.io.inputs import sniff, split_member, unzipped

from .bands import check_names
from .files import hdu_label, hdu_role, read_frame
from .frame import Frame
from .layouts import WEIGHTS, MaskBits, plane_name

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
    """Refuse a frame whose header says that it is of another of the bands."""
    named = [band for band in bands if _names_band(frame.band or "", band)]
    if named and band not in named:
        raise ValueError(
            f"the frame that is given for band {band} has the filter {frame.band}: list the files "
            "in the order of the bands"
        )


def grouped_inputs(inputs: list[str], bands: list[str]) -> list[dict[str, str]]:
    """Return each band's file for each part of the sky."""
    named = _by_name(inputs, bands)
    if named is not None:
        if len({len(files) for files in named.values()}) > 1:
            counts = ", ".join(f"{len(files)} for {band}" for band, files in named.items())
            raise ValueError(f"each band needs as many files, but their names give {counts}")
        return [dict(zip(bands, files, strict=True)) for files in zip(*named.values(), strict=True)]
    if len(inputs) % len(bands) or _holds_all(inputs[0], bands):
        return [dict.fromkeys(bands, name) for name in inputs]
    starts = range(0, len(inputs), len(bands))
    return [dict(zip(bands, inputs[start:], strict=False)) for start in starts]


def grouped_companions(
    role: str, names: list[str], inputs: list[str], groups: list[dict[str, str]]
) -> list[dict[str, str]]:
    """Share out the files that go with the inputs, as those were. A band may have none."""
    bands = list(groups[0])
    if (len(names) > 1 or role == "psf") and (named := _by_name(names, bands)) is not None:
        if all(len(files) in (0, 1, len(groups)) for files in named.values()):
            return [
                {band: files[i % len(files)] for band, files in named.items() if files}
                for i in range(len(groups))
            ]
    elif len(names) in (1, len(inputs)):
        of_input = {name: names[i % len(names)] for i, name in enumerate(inputs)}
        return [{band: of_input[name] for band, name in group.items()} for group in groups]
    elif len(names) == len(bands):
        return [dict(zip(bands, names, strict=True))] * len(groups)
    raise ValueError(
        f"give one {role} file, one for each band or one for each input, not {len(names)}"
    )


def _by_name(names: list[str], bands: list[str]) -> dict[str, list[str]] | None:
    """Sort files into bands, if a word of each one's name or folder is just one of them."""
    root = os.path.commonpath([Path(name).parent for name in names])
    by_band: dict[str, list[str]] = {band: [] for band in bands}
    for name in names:
        in_name = [band for band in bands if _names_band(os.path.relpath(name, root), band)]
        if len(in_name) != 1:
            return None
        by_band[in_name[0]].append(name)
    return by_band


def _holds_all(name: str, bands: list[str]) -> bool:
    try:
        return all(member_for(name, band, "image") != name for band in bands)
    except FileError:  # its job reports it
        return False


def _band_text(header: Any) -> str:
    return str(header.get("BAND") or header.get("FILTER") or plane_name(header))


def _names_band(text: str, band: str) -> bool:
    return bool(re.search(rf"(?<![a-z0-9]){re.escape(band)}(?![a-z0-9])", text, re.IGNORECASE))
