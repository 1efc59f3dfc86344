"""What the headers of two files say of whether they belong together."""

import warnings
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy.io import fits

from pdfsym._base.checks import Floats, collected_warnings
from pdfsym.catalog.positions import unit_vectors
from pdfsym.io import fits_files
from pdfsym.io.inputs import split_member

from .cards import EXPOSURE_CARDS, filter_of, usual_band, word_of
from .layouts import plane_name, role_of
from .wcs import sky_positions, wcs_of_header

# What a file of each role shares with its frame. A list of stars may come from any image of the
# field, and a mask from any band.
_SHARED = {
    "psf": ("band", "cards"),
    "weight": ("band", "cards", "place"),
    "mask": ("cards", "place"),
    "noise": ("band", "cards"),
    "frame": ("place",),
}
# Of a frame's diagonal. A plane may keep the rough WCS that its frame had at first.
_MOST_SHIFT = 0.1


@dataclass(frozen=True)
class Identity:
    """Any part may be unknown."""

    band: str | None = None
    cards: dict[str, str] = field(default_factory=dict)
    """Those that name its exposure and its CCD."""
    place: Floats | None = None
    """The directions of its first and its last pixel."""

    @classmethod
    def of(cls, name: str) -> "Identity":
        """Read a file's headers. One that cannot be read says nothing, and its reader says why."""
        path, member = split_member(name)
        quiet = warnings.catch_warnings(action="ignore")
        with suppress(Exception), quiet, collected_warnings(), fits.open(path) as hdus:
            hdu = _only_content(hdus) if member is None else fits_files.find_hdu(hdus, member)
            header = {**hdus[0].header, **hdu.header, **_of_rows(hdu)}
            keys = [key for keys in EXPOSURE_CARDS if word_of(header, keys[0]) for key in keys]
            cards = {key: word_of(header, key) for key in (*keys, "CCDNUM") if word_of(header, key)}
            return cls(usual_band(filter_of(header)), cards, _place_of(hdu, hdus))
        return cls()

    def with_band(self, text: str) -> "Identity":
        """Take the band from some text, unless the header has one."""
        return replace(self, band=self.band or usual_band(text))

    def compared(self, frame: "Identity", role: str) -> dict[str, str | None]:
        """For each thing that both files state, return how they differ, or None if they agree."""
        shared, verdicts = _SHARED.get(role, ()), dict[str, str | None]()
        if "band" in shared and are_comparable(self.band, frame.band):
            differs = f"it is of band {self.band}, and the frame of band {frame.band}"
            verdicts["band"] = None if self.band == frame.band else differs
        for key in self.cards.keys() & frame.cards.keys() if "cards" in shared else ():
            differs = f"its {key} is {self.cards[key]}, and the frame's {frame.cards[key]}"
            is_same = self.cards[key].lstrip("0") == frame.cards[key].lstrip("0")
            verdicts[key] = None if is_same else differs
        if "place" in shared and self.place is not None and frame.place is not None:
            shift = np.linalg.norm((self.place - frame.place).mean(axis=0))
            is_same = bool(shift < _MOST_SHIFT * np.linalg.norm(np.diff(frame.place, axis=0)))
            verdicts["place"] = None if is_same else "by its WCS it shows another part of the sky"
        return verdicts


def are_comparable(band: str | None, other: str | None) -> bool:
    """Take two usual bands. A letter may be a user's name for a filter such as F814W."""
    return bool(band and other and band.isalpha() == other.isalpha())


def check_belong(
    files: Mapping[str, str], frame: str, shared: Collection[str] = (), band: str = ""
) -> None:
    """Take a frame's files by their roles, and refuse one whose header contradicts the frame's, or
    the `band` that was named for it.

    Only the band counts for those that are `shared` by several frames, as a flat field may be.
    """
    stated = {role: Identity.of(name) for role, name in files.items() if role in _SHARED}
    if not any(own.band or own.cards or own.place is not None for own in stated.values()):
        return
    of_frame = Identity.of(frame).with_band(band)
    for role, own in stated.items():
        for what, difference in sorted(own.compared(of_frame, role).items()):
            if difference and (what == "band" or files[role] not in shared):
                raise ValueError(f"the {role} file {files[role]} is not this frame's: {difference}")


def _only_content(hdus: Any) -> Any:
    """Return the one image or table that a file is about, or else its first HDU."""
    filled = [hdu for hdu in hdus if hdu.header.get("NAXIS")]
    frames = [
        hdu for hdu in filled if hdu.is_image and role_of(plane_name(hdu.header)) == "science"
    ]
    return next((some[0] for some in (filled, frames) if len(some) == 1), hdus[0])


def _of_rows(hdu: Any) -> dict[str, Any]:
    """The Legacy Surveys' tables of PSFs name their exposure in a column."""
    names = [] if hdu.is_image else [name.upper() for name in hdu.columns.names]
    numbers = set(hdu.data["EXPNUM"].tolist()) if {"EXPNUM", "PSF_MASK"} <= set(names) else set()
    return {"EXPNUM": numbers.pop()} if len(numbers) == 1 else {}


def _place_of(hdu: Any, hdus: Any) -> Floats | None:
    with suppress(ValueError):
        wcs = hdu.is_image and len(hdu.shape) == 2 and wcs_of_header(hdu.header, hdus)
        if wcs:
            y, x = np.outer(hdu.shape, [0.0, 1.0])
            return unit_vectors(*sky_positions(wcs, x, y)).T
    return None
