"""Directions on the sky."""

from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, filled, in_unit, real_array

from .rows import raw_columns
from .values import failed

ARCMINUTE = np.pi / (180 * 60)


def unit_vectors(ra: Floats, dec: Floats) -> Floats:
    """Return (3, n) directions of coordinates in degrees."""
    a, d = np.radians(ra), np.radians(dec)
    across = np.cos(d)
    return np.array([across * np.cos(a), across * np.sin(a), np.sin(d)])


def local_axes(ra: Floats, dec: Floats) -> Floats:
    """Return (2, 3, n) directions of west and of north."""
    a, d = np.radians(ra), np.radians(dec)
    sine, cosine, up = np.sin(a), np.cos(a), np.sin(d)
    return np.array([[sine, -cosine, np.zeros_like(a)], [-up * cosine, -up * sine, np.cos(d)]])


def coordinates(
    catalog: Any, what: str, rows: Array | slice = slice(None), gaps: bool = False
) -> tuple[Floats, Floats]:
    """Return ra and dec of some rows in degrees, having checked them.

    With `gaps`, a missing value or a failure code is NaN, and is not refused.
    """
    given = raw_columns(catalog, ("ra", "dec"), what)
    found = []
    for name, limit in (("ra", 360), ("dec", 90)):
        values = filled(real_array(name, in_unit(name, catalog[name], "deg"))[rows])
        if not (inside := np.abs(values) <= limit).all():
            if (bad := ~inside & ~(gaps & failed(given[name][rows]))).any():
                row = np.arange(len(given[name]))[rows][bad.argmax()]
                raise ValueError(
                    f"{name} of {what} must be finite and within ±{limit} degrees, but "
                    f"{bad.sum()} values are not, such as {values[bad][0]} in row {row + 1}"
                )
            values = np.where(inside, values, np.nan)
        found.append(values)
    return found[0], found[1]


def directions(xyz: Floats) -> tuple[Floats, Floats]:
    """Return ra and dec in degrees of (3, n) vectors of any length."""
    x, y, z = xyz
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


def turn_to(ra: Floats, dec: Floats, other_ra: Floats, other_dec: Floats) -> Floats:
    """Return the angle from each point's axes to those of a point nearby, carried over to it."""
    (west, north), (other_west, other_north) = local_axes(ra, dec), local_axes(other_ra, other_dec)
    cosine = (west * other_west + north * other_north).sum(axis=0)
    return np.arctan2((north * other_west - west * other_north).sum(axis=0), cosine)


def chord(angle: Any) -> Any:
    """Return the straight distance between directions that are this many radians apart."""
    return 2 * np.sin(np.minimum(angle, np.pi) / 2)
