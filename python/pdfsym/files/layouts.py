"""What each image in a survey's file is, and which of a mask's bits mark defects."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

_ROLES = {
    "mask": "MASK MSK DQ DQMASK FLG FLAG FLAGS BMASK BPM",
    "weight": "WEIGHT WGT WHT WTMAP INVVAR IVAR",
    "variance": "VARIANCE VAR",
    "sigma": "ERR ERROR RMS SIGMA UNCERT",
    "psf": "PSF",
    "noise": "NOISE",
    "other": "CTX CON SAMP TIME D2IMARR WCSDVARR BKG BACKGROUND SEG SEGMAP MFRAC AREA EXPMAP "
    "ORMASK POISSON RNOISE FLAT",
}
_ROLE_OF = {word: role for role, words in _ROLES.items() for word in words.split()}
WEIGHTS = ("weight", "variance", "sigma")

# Planes of Rubin's and HSC's masks that mark sources, or pixels that were put right.
NOT_DEFECTS = (
    *("DETECTED", "DETECTED_NEGATIVE", "NOT_DEBLENDED", "CROSSTALK", "FAKE"),
    *("INJECTED", "INJECTED_CORE", "INJECTED_TEMPLATE"),
    *("CLIPPED", "REJECTED", "INEXACT_PSF", "SENSOR_EDGE"),
)
MaskBits = int | str | Sequence[int | str] | None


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
    return _ROLE_OF.get(_split(name)[1], "science")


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


def defect_bits(header: Mapping[str, Any], chosen: MaskBits) -> int:
    """Return the bits that make a pixel bad: those chosen, or all that may be defects."""
    named = {key[3:]: 1 << int(header[key]) for key in header if key.startswith("MP_")}
    if chosen is None:
        return ~sum(named.get(name, 0) for name in NOT_DEFECTS)
    bits = 0
    for item in [chosen] if isinstance(chosen, int | str) else chosen:
        if (word := str(item).strip().upper()).isdecimal():
            bits |= int(word)
        elif word in named:
            bits |= named[word]
        else:
            raise ValueError(
                f"the mask has no bit named {item}, only {' '.join(named) or 'numbers'}"
            )
    return bits


def defects(mask: Any, bits: int) -> Any:
    """Return True where a mask has any of these bits."""
    if bits == -1:
        return mask != 0
    return (mask.astype("i8") & (bits if bits < 0 else bits & (1 << 63) - 1)) != 0


def _between(hdus: list[Any], place: dict[int, int], science: Any, later: list[int]) -> list[Any]:
    return [
        hdu for hdu in hdus if place[id(science)] < place[id(hdu)] < min(later, default=len(place))
    ]


def _split(name: str) -> tuple[str, str]:
    stem, word = re.fullmatch(r"(?:(.*)[-._/ ])?(.*?)\d*", name.upper(), re.DOTALL).groups()  # type: ignore[union-attr]
    return stem or "", word
