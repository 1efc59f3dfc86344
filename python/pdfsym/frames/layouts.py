"""Surveys' files: what each image is, and which bits of a mask mark defects."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from .cards import Cards, usual_band, word_of

_WORDS_OF_ROLE = {
    "mask": "MASK MSK DQ DQMASK FLG FLAG FLAGS BMASK BPM MASKBITS",
    "weight": "WEIGHT WGT WHT WTMAP INVVAR IVAR",
    "variance": "VARIANCE VAR",
    "sigma": "ERR ERROR RMS SIGMA UNCERT",
    "psf": "PSF",
    "noise": "NOISE",
    "other": "CTX CON SAMP TIME D2IMARR WCSDVARR BKG BACKGROUND SEG SEGMAP MFRAC AREA EXPMAP "
    "ORMASK POISSON RNOISE FLAT WISEM",
}
_ROLE_OF = {word: role for role, words in _WORDS_OF_ROLE.items() for word in words.split()}
WEIGHTS = ("weight", "variance", "sigma")

# Rubin's cell coadds name these planes by their first word, as in NOISE_REALIZATIONS/0.
_FOLDERS = {"MASK_FRACTIONS": "other", "NOISE_REALIZATIONS": "noise", "BACKGROUNDS": "other"}
MaskBits = int | str | Sequence[int | str] | None

# Bits that mark sources, or pixels that were put right or only lie near something.
NOT_DEFECTS = (
    # Rubin and HSC
    *("DETECTED", "DETECTED_NEGATIVE", "NOT_DEBLENDED", "CROSSTALK", "FAKE"),
    *("INJECTED", "INJECTED_CORE", "INJECTED_TEMPLATE", "INJECTED_CORE_TEMPLATE"),
    *("CLIPPED", "REJECTED", "INEXACT_PSF", "SENSOR_EDGE", "PARTLY_VIGNETTED"),
    # Euclid's VIS
    *("OBJECTS", "STARSIGNAL", "EXTOBJ", "CTICORRECTION", "STITCHBLOCK"),
    # The Legacy Surveys
    *("NPRIMARY", "WISEM1", "WISEM2", "WISE_GAIA", "BAILOUT", "MEDIUM", "SUB_BLOB"),
)
# The names of bits 0, 1, 2 and so on, where a header need not give them. A dash is unused.
_EUCLID_VIS = (
    "INVALID HOT COLD SAT COSMIC GHOST QUADEDGE BAD_COLUMN BAD_CLUSTER CR_REGION - - OVRCOL EXTOBJ "
    "SCATLIGHT CHARINJ - SATXTALKGHOST STARSIGNAL SATURATEDSTAR CTICORRECTION ADCMAX NO_DATA "
    "STITCHBLOCK OBJECTS"
)
_LEGACY = (
    "NPRIMARY BRIGHT SATUR_G SATUR_R SATUR_Z ALLMASK_G ALLMASK_R ALLMASK_Z WISEM1 WISEM2 BAILOUT "
    "MEDIUM GALAXY CLUSTER SATUR_I ALLMASK_I SUB_BLOB RESOLVED MCLOUDS WISE_GAIA"
)
# JWST's and Roman's pipelines sum up their other bits in these.
_UNUSABLE = {"DO_NOT_USE": 1, "NON_SCIENCE": 512}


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
    stem, matching = _split(plane_name(science.header))[0], []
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
        matching += alike[:1]
    return matching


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


def defect_bits(cards: Cards, chosen: MaskBits, band: str | None = None) -> int:
    """Return the bits that make a pixel bad: those chosen, or all that may be defects.

    `cards` are the mask's own, with those of its file's first header and the file's FILENAME.
    """
    named = _named_bits(cards)
    if chosen is None:
        if _is_summed_up(cards):
            return sum(_UNUSABLE.values())
        return ~sum(bit for name, bit in named.items() if _is_harmless(name, band, named))
    bits = 0
    for item in [chosen] if isinstance(chosen, int | str) else chosen:
        word = str(item).strip().upper()
        if word.isdecimal():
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


def _named_bits(cards: Cards) -> dict[str, int]:
    named = {}
    for key in cards:
        match = re.fullmatch(r"(?:MSKN|MBIT_)(\d+)", key)
        if match:
            named[_word(cards, key)] = int(cards.get(f"MSKM{match[1]}", 1 << int(match[1])))
    named = named or {key[3:]: 1 << int(cards[key]) for key in cards if key.startswith("MP_")}
    if "MASKBITS" in (_word(cards, "EXTNAME"), _word(cards, "IMTYPE")):
        usual = {name: bit for name, bit in _in_order(_LEGACY).items() if bit not in named.values()}
        return usual | named
    if named:
        return named
    origin = " ".join(_word(cards, k) for k in ("TELESCOP", "INSTRUME", "FILTER", "FILENAME"))
    if re.search(r"EUCLID|\bEUC_", origin) and re.search(r"(?<![A-Z])VIS(?![A-Z])", origin):
        return _in_order(_EUCLID_VIS)
    return _UNUSABLE if _is_summed_up(cards) else {}


def _is_summed_up(cards: Cards) -> bool:
    return _word(cards, "TELESCOP") in ("JWST", "ROMAN") and _word(cards, "EXTNAME") == "DQ"


def _is_harmless(name: str, band: str | None, named: dict[str, int]) -> bool:
    """The Legacy Surveys have one mask for all their bands. If a frame's is unclear, all count."""
    of_band = re.fullmatch(r"(?:SATUR|ALLMASK)_(\w+)", name)
    if of_band and band:
        own = (usual_band(band) or band.split()[0]).upper()
        return own != of_band[1] and bool({f"SATUR_{own}", f"ALLMASK_{own}"} & named.keys())
    return name in NOT_DEFECTS


def _in_order(names: str) -> dict[str, int]:
    return {name: 1 << bit for bit, name in enumerate(names.split()) if name != "-"}


def _word(cards: Cards, key: str) -> str:
    return word_of(cards, key).upper()
