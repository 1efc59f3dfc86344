"""What each image in a survey's file is."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

_ROLES = {
    "mask": "MASK MSK DQ DQMASK FLG FLAG FLAGS BMASK BPM MASKBITS",
    "weight": "WEIGHT WGT WHT WTMAP INVVAR IVAR",
    "variance": "VARIANCE VAR",
    "sigma": "ERR ERROR RMS SIGMA UNCERT",
    "psf": "PSF",
    "noise": "NOISE",
    "other": "CTX CON SAMP TIME D2IMARR WCSDVARR BKG BACKGROUND SEG SEGMAP MFRAC AREA EXPMAP "
    "ORMASK POISSON RNOISE FLAT WISEM",
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words.split()}
WEIGHTS = ("weight", "variance", "sigma")

# Rubin's cell coadds name these planes by their first word, as in NOISE_REALIZATIONS/0.
_FOLDERS = {"MASK_FRACTIONS": "other", "NOISE_REALIZATIONS": "noise", "BACKGROUNDS": "other"}


@dataclass(eq=False)
class Plane:
    """Anything that `belonging` can place, as it can an HDU."""

    header: Mapping[str, Any]


def plane_name(header: Mapping[str, Any]) -> str:
    """Return an HDU's name: its EXTNAME, unless only its EXTTYPE or PRODTYPE says what it is."""
    names = [str(header.get(key, "")).strip().upper() for key in ("EXTNAME", "EXTTYPE", "PRODTYPE")]
    return next((name for name in names if role_of(name) != "science"), names[0] or names[1])


def role_of(name: str) -> str:
    """Tell a plane's role by the last word of its name, as in CCD1.SCI or ccd1/mask."""
    return _FOLDERS.get(name.upper().split("/")[0]) or _ROLE_OF.get(_split(name)[1], "science")


def belonging(hdus: Sequence[Any], science: Any, roles: Sequence[str]) -> list[Any]:
    """Return the planes of these roles that go with one image, the best role first.

    They share its EXTVER or the stem of its name; failing that, they follow it in the file.
    """
    images = [hdu for hdu in hdus if role_of(plane_name(hdu.header)) == "science" or hdu is science]
    stem, found = _split(plane_name(science.header))[0], []
    place = {id(hdu): i for i, hdu in enumerate(hdus)}
    later = [place[id(hdu)] for hdu in images if place[id(hdu)] > place[id(science)]]
    for role in roles:
        alike = [
            hdu for hdu in hdus if role_of(plane_name(hdu.header)) == role and hdu is not science
        ]
        if len(images) > 1:
            names = {stem, plane_name(science.header)}
            alike = [hdu for hdu in alike if _split(plane_name(hdu.header))[0] in names]
            if "EXTVER" in science.header and all("EXTVER" in hdu.header for hdu in alike):
                alike = [
                    hdu for hdu in alike if hdu.header["EXTVER"] == science.header["EXTVER"]
                ] or _between(alike, place, science, later)
            elif len(alike) > 1 or not stem:
                alike = _between(alike, place, science, later)
        found += alike[:1]
    return found


def role_in_file_name(name: str) -> str | None:
    """Return the kind of weight that a word of a file's name says it is, if any says."""
    roles = {_ROLE_OF.get(word) for word in re.split("[^A-Z]+", name.upper())}
    if re.search("INV(ERSE)?[^A-Z]?VAR", name.upper()):
        return "weight"
    return next((role for role in WEIGHTS if role in roles), None)


def _between(hdus: list[Any], place: dict[int, int], science: Any, later: list[int]) -> list[Any]:
    return [
        hdu for hdu in hdus if place[id(science)] < place[id(hdu)] < min(later, default=len(place))
    ]


def _split(name: str) -> tuple[str, str]:
    stem, word = re.fullmatch(r"(?:(.*)[-._/ ])?(.*?)\d*", name.upper(), re.DOTALL).groups()  # type: ignore[union-attr]
    return stem or "", word
