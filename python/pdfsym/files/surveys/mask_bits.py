"""Which bits of a survey's mask mark defects, and which only describe good pixels."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

MaskBits = int | str | Sequence[int | str] | None
Cards = Mapping[str, Any]

# Bits that mark sources, or pixels that were put right or only lie near something.
NOT_DEFECTS = (
    # Rubin and HSC
    *("DETECTED", "DETECTED_NEGATIVE", "NOT_DEBLENDED", "CROSSTALK", "FAKE"),
    *("INJECTED", "INJECTED_CORE", "INJECTED_TEMPLATE", "INJECTED_CORE_TEMPLATE"),
    *("CLIPPED", "REJECTED", "INEXACT_PSF", "SENSOR_EDGE", "PARTLY_VIGNETTED"),
    # Euclid's VIS
    *("OBJECTS", "STARSIGNAL", "EXTOBJ", "CTICORRECTION", "STITCHBLOCK"),
    # The Legacy Surveys
    *("NPRIMARY", "WISEM1", "WISEM2", "BAILOUT", "MEDIUM", "SUB_BLOB"),
)
# The names of bits 0, 1, 2 and so on, where a header need not give them. A dash is unused.
_EUCLID_VIS = (
    "INVALID HOT COLD SAT COSMIC GHOST QUADEDGE BAD_COLUMN BAD_CLUSTER CR_REGION - - OVRCOL EXTOBJ "
    "SCATLIGHT CHARINJ - SATXTALKGHOST STARSIGNAL SATURATEDSTAR CTICORRECTION ADCMAX NO_DATA "
    "STITCHBLOCK OBJECTS"
)
_LEGACY = (
    "NPRIMARY BRIGHT SATUR_G SATUR_R SATUR_Z ALLMASK_G ALLMASK_R ALLMASK_Z WISEM1 WISEM2 BAILOUT "
    "MEDIUM GALAXY CLUSTER SATUR_I ALLMASK_I SUB_BLOB"
)
# JWST's and Roman's pipelines sum up their other bits in these.
_UNUSABLE = {"DO_NOT_USE": 1, "NON_SCIENCE": 512}


def defect_bits(cards: Cards, chosen: MaskBits, band: str | None = None) -> int:
    """Return the bits that make a pixel bad: those chosen, or all that may be defects.

    `cards` are the mask's own, with those of its file's first header and the file's FILENAME.
    """
    named = _named_bits(cards)
    if chosen is None:
        if _is_summed_up(cards):
            return sum(_UNUSABLE.values())
        return ~sum(bit for name, bit in named.items() if _is_harmless(name, band))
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


def _named_bits(cards: Cards) -> dict[str, int]:
    named = {}
    for key in cards:
        if found := re.fullmatch(r"(?:MSKN|MBIT_)(\d+)", key):
            named[_word(cards, key)] = int(cards.get(f"MSKM{found[1]}", 1 << int(found[1])))
    named = named or {key[3:]: 1 << int(cards[key]) for key in cards if key.startswith("MP_")}
    if "MASKBITS" in (_word(cards, "EXTNAME"), _word(cards, "IMTYPE")):
        return _in_order(_LEGACY) | named
    if named:
        return named
    origin = " ".join(_word(cards, k) for k in ("TELESCOP", "INSTRUME", "FILTER", "FILENAME"))
    if re.search(r"EUCLID|\bEUC_", origin) and re.search(r"(?<![A-Z])VIS(?![A-Z])", origin):
        return _in_order(_EUCLID_VIS)
    return _UNUSABLE if _is_summed_up(cards) else {}


def _is_summed_up(cards: Cards) -> bool:
    return _word(cards, "TELESCOP") in ("JWST", "ROMAN") and _word(cards, "EXTNAME") == "DQ"


def _is_harmless(name: str, band: str | None) -> bool:
    """The Legacy Surveys have one mask for all their bands."""
    of_band = re.fullmatch(r"(?:SATUR|ALLMASK)_([A-Z])", name)
    return name in NOT_DEFECTS or bool(of_band and band and of_band[1] != band[0].upper())


def _in_order(names: str) -> dict[str, int]:
    return {name: 1 << bit for bit, name in enumerate(names.split()) if name != "-"}


def _word(cards: Cards, key: str) -> str:
    return str(cards.get(key, "")).strip().upper()
