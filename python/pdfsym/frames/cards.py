"""What a header says of a frame: its filter, exposure, CCD, gain and zero point."""

import re
from collections.abc import Mapping
from math import log10
from typing import Any

from astropy import units

from .wcs import pixel_scale

Cards = Mapping[str, Any]

# The cards that name an exposure. The first set counts whose first card is there. JWST and Euclid
# count exposures within an observation, so their OBS_ID must come before EXPNUM.
EXPOSURE_CARDS = (
    ("OBS_ID", "DITHOBS", "EXPOSURE", "EXPNUM"),
    ("LSST BUTLER DATAID VISIT",),
    ("EXPNUM",),
    ("EXP-ID",),
    ("ROOTNAME",),
    ("OBSID", "EXPID"),
)
# The Legacy Surveys put a brick's band in FILTERX, and the camera's name for it in FILTER. HST's
# ACS has two wheels, of which one is clear.
_FILTER_CARDS = ("BAND", "FILTERX", "FILTER", "FILTER1", "FILTER2", "ESO INS FILT1 NAME")
_USUAL_BAND = re.compile(r"[ugrizybvjhk]|ks|vis|f\d{3,4}(w|m|n|lp)?")
_BAND_OF_FILTER = {"bokr": "r", "zd": "z", "r2": "r", "i2": "i", "ks": "k"}

# Spellings that astropy does not read, in lower case.
_FLUX_UNITS = {"njy": "nJy", "ujy": "uJy", "nanomaggy": "nmgy", "nanomaggies": "nmgy"}
_COUNTS = re.compile(r"(electrons?|e-?|counts?|dn)(?P<rate> ?/ ?s(ec(ond)?)?| s-1)?", re.IGNORECASE)
# González-Fernández et al. 2018, MNRAS 474, 5459.
_AB_LESS_VEGA = {"z": 0.502, "y": 0.600, "j": 0.916, "h": 1.366, "k": 1.827}
# VISTA's zero points for one second are near 24. A higher one was set when the pixels were scaled.
_MOST_OF_VISTA = 26


def cards_of(header: Cards, wcs: Any, shape: tuple[int, ...]) -> dict[str, Any]:
    """Return a frame's saturation, gain, band, exposure and zero point; None if it lacks one."""
    cards = next((keys for keys in EXPOSURE_CARDS if word_of(header, keys[0])), ())
    return {
        "saturation": _positive(header, "SATURATE"),
        "gain": _positive(header, "GAIN"),
        "band": filter_of(header),
        "exposure": " ".join(filter(None, (word_of(header, key) for key in cards))) or None,
        "zero_point": _zero_point(header, wcs, shape),
    }


def word_of(header: Cards, key: str) -> str:
    """Return a card as text; nothing, if it is missing or blank."""
    return str(header.get(key) or "").strip()


def filter_of(header: Cards) -> str | None:
    """Return the filter's name, as the header has it."""
    in_pupil = re.findall(r"^F\d{3}[WMN]$", word_of(header, "PUPIL"))  # JWST's narrower ones
    names = (*in_pupil, *(word_of(header, key) for key in _FILTER_CARDS))
    return next((name for name in names if name and not name.startswith("CLEAR")), None)


def usual_band(name: str | None) -> str | None:
    """Return the band in a filter's name, such as r for "bokr"; None if it is unclear."""
    words = (_BAND_OF_FILTER.get(word, word) for word in re.findall(r"[^\W_]+", str(name).lower()))
    bands = set(filter(_USUAL_BAND.fullmatch, words))
    return bands.pop() if len(bands) == 1 else None


def _zero_point(header: Cards, wcs: Any, shape: tuple[int, ...]) -> float | None:
    """Return the AB magnitude of a source whose pixels sum to 1."""
    of_unit = _of_flux_unit(header, wcs, shape)
    if of_unit is not None:
        return of_unit
    flux = _positive(header, "FLUXMAG0")
    if flux:
        return 2.5 * log10(flux)
    return _of_hst(header) or _positive(header, "MAGZERO") or _of_eso(header)


def _of_flux_unit(header: Cards, wcs: Any, shape: tuple[int, ...]) -> float | None:
    """BUNIT may be a flux density by frequency or by wavelength, in a pixel or a solid angle."""
    text = word_of(header, "BUNIT")
    unit = units.Unit(_FLUX_UNITS.get(text.lower(), text), parse_strict="silent")
    if not text or not isinstance(unit, units.UnitBase) or isinstance(unit, units.UnrecognizedUnit):
        return None
    sizes = [1, units.pix]
    if _positive(header, "PIXAR_SR"):
        sizes.append(header["PIXAR_SR"] * units.sr)
    elif wcs is not None and len(shape) == 2 and units.rad in unit.decompose().bases:
        sizes.append((pixel_scale(wcs, shape) * units.arcsec) ** 2)
    conversions = units.zero_point_flux(1 * units.ABmag.physical_unit)
    if _positive(header, "PHOTPLAM"):
        conversions += units.spectral_density(header["PHOTPLAM"] * units.AA)
    for flux in (1 * unit * size for size in sizes):
        if flux.unit.is_equivalent(units.Jy, conversions):
            return round(float(flux.to(units.Jy, conversions).to_value(units.ABmag)), 4)
    return None


def _of_hst(header: Cards) -> float | None:
    """PHOTFLAM is the flux of one count in a second. Only drizzled images are in that unit."""
    flux, pivot = _positive(header, "PHOTFLAM"), _positive(header, "PHOTPLAM")
    counts = _COUNTS.fullmatch(word_of(header, "BUNIT"))
    seconds = counts and (1 if counts["rate"] else _positive(header, "EXPTIME"))
    if not (flux and pivot and seconds):
        return None
    density = flux / seconds * units.erg / units.s / units.cm**2 / units.AA
    return float(density.to_value(units.ABmag, units.spectral_density(pivot * units.AA)))


def _of_eso(header: Cards) -> float | None:
    """Read PHOTZP of ESO's archive, or VISTA's MAGZPT. Other cameras' MAGZPT have many meanings."""
    names = " ".join(word_of(header, key) for key in ("TELESCOP", "INSTRUME", "ORIGFILE"))
    is_vista = bool(re.search("VISTA|VIRCAM", names))
    to_ab = _AB_LESS_VEGA.get(usual_band(filter_of(header)) or "") if is_vista else None
    archived, zero = _positive(header, "PHOTZP"), _positive(header, "MAGZPT")
    seconds = _positive(header, "EXPTIME") or 1
    if archived and word_of(header, "PHOTSYS").upper() == "VEGA":
        return to_ab and archived + to_ab
    if archived or zero is None or not is_vista:
        return archived
    if zero > _MOST_OF_VISTA:
        return zero
    airmass = _positive(header, "ESO TEL AIRM START") or _positive(header, "AIRMASS") or 1
    extinction = (_positive(header, "EXTINCT") or 0) * (airmass - 1)
    return to_ab and zero + 2.5 * log10(seconds) - extinction + to_ab


def _positive(header: Cards, key: str) -> float | None:
    card = header.get(key)
    return card if isinstance(card, int | float) and card > 0 else None
