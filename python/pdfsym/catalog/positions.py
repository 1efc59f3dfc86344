"""Positions: their many names and notations, and directions on the sky."""

import re
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array, Floats, filled, in_unit, real_array, warn
from pdfsym._base.columns import as_table, column_names, raw_columns, settings_of
from pdfsym.io.errors import PathLike, reading
from pdfsym.io.inputs import split_member
from pdfsym.io.tables import read_table

from .rows import failed

_KINDS = ("", "win", "psf", "model", "peak")
# What SExtractor and the archives call each coordinate, in lower case and in order of preference.
_PIXELS = {axis: [f"{axis}{kind}_image" for kind in _KINDS] for axis in "xy"}
_ENDS = ("j2000", "_j2000", "_icrs", "deg", "_deg", "2000", "j2000.0")
_ANGLES = {
    ours: [f"{greek}{kind}_j2000" for kind in _KINDS]
    + [stem + end for stem in stems for end in _ENDS]
    + others
    for ours, greek, stems, others in (
        ("ra", "alpha", ("ra", "_ra"), ["coord_ra", "s_ra", "ramean", "right_ascension"]),
        (
            "dec",
            "delta",
            ("dec", "de", "_de"),
            ["coord_dec", "s_dec", "decmean", "declination", "decl"],
        ),
    )
}
_SEXAGESIMAL = re.compile(
    r"([-+−]?)(\d+)[:hd° ]\s*(\d+(?:\.\d*)?)(?:[:m′' ]\s*(\d+(?:\.\d*)?))?[sm″\"]?"
)
_SPLIT = {"ra": ("rah", "ram", "ras"), "dec": ("ded", "dem", "des")}
_ANGLE_NAMES = {"de-"}.union(_ANGLES, *_ANGLES.values(), *_SPLIT.values())
_WITH_UNIT = re.compile(r"(\w+) *[\[(](.+)[\])]")
_TOTALS = ("total", "totals", "sum", "mean", "average")
ARCMINUTE = np.pi / (180 * 60)


def read_positions(name: PathLike) -> Table:
    """Read a table with ra dec or zero-based x y, under any of their usual names."""
    table = read_table(name, ("x", "y"))
    with reading(split_member(name)[0]):
        return with_usual_names(without_totals(table))


def with_usual_names(catalog: Any) -> Table:
    """Return a list of positions with the columns x y, ra dec in degrees and z, if it has
    them.
    """
    table = as_table(catalog)
    lower = {column.lower(): column for column in table.colnames}
    for name in {"x", "y", "ra", "dec", "z"} & lower.keys() - set(table.colnames):
        table.rename_column(lower[name], name)
    for ours, names in _PIXELS.items():
        if ours not in lower and (theirs := next((n for n in names if n in lower), None)):
            table[ours] = table[lower[theirs]] - 1
    if "z" not in lower and "redshift" in lower:
        table["z"] = table[lower["redshift"]]
    find_angles(table)
    return table


def has_angles_to_find(catalog: Any) -> bool:
    """Say whether `find_angles` may have something to do."""
    names = column_names(catalog)
    if {"ra", "dec"} <= set(names):
        kinds = (getattr(catalog[name], "dtype", None) for name in ("ra", "dec"))
        first = (next(iter(catalog[name]), 0) for name in ("ra", "dec") if np.ndim(catalog[name]))
        return any(getattr(k, "kind", "f") in "SU" for k in kinds) or str in map(type, first)
    return any(may_be_angle(name) for name in map(str, names) if name not in ("ra", "dec"))


def may_be_angle(name: str) -> bool:
    """Say whether `find_angles` looks at a column of this name."""
    with_unit = _WITH_UNIT.fullmatch(name)
    return (with_unit[1] if with_unit else name).lower() in _ANGLE_NAMES


def find_angles(table: Table, convert: bool = True) -> None:
    """Give a table the columns ra and dec, if it has them by any name or notation.

    They are in degrees, but without `convert` numbers keep their unit.
    """
    lower = {column.lower(): column for column in table.colnames}
    stated = {
        match[1]: (lower[name], match[2]) for name in lower if (match := _WITH_UNIT.fullmatch(name))
    }
    for ours, names in _ANGLES.items():
        theirs = (
            ours
            if ours in table.colnames
            else next((lower[n] for n in (ours, *names) if n in lower), None)
        )
        if theirs:
            column = table[theirs]
        elif name := next((name for name in (ours, *names) if name in stated), None):
            column = table[stated[name][0]].copy()
            column.unit = None if stated[name][1] in ("j2000", "icrs") else stated[name][1]
        elif set(_SPLIT[ours][:2]) <= lower.keys():
            column = _joined(
                table,
                [lower[name] for name in _SPLIT[ours] if name in lower],
                lower.get("de-"),
                ours,
            )
        else:
            continue
        if column.dtype.kind in "SUO":
            table[ours] = _degrees(column, ours)
        elif convert and getattr(column, "unit", None) is not None:
            table[ours] = in_unit(ours, column, "deg")
            table[ours].unit = "deg"
        elif theirs != ours:
            table[ours] = column


def _joined(table: Table, parts: list[str], sign: str | None, name: str) -> Floats:
    """Add up hours or degrees, minutes and seconds, which CDS gives as columns of their own."""
    first, *rest = (filled(table[part].data) for part in parts)
    angle = np.abs(first) + sum(part / 60 ** (i + 1) for i, part in enumerate(rest))
    if name == "ra":
        return 15 * angle
    south = (
        np.signbit(first)
        if sign is None
        else np.char.strip(np.ma.filled(table[sign].astype(str), "+")) == "-"
    )
    return np.where(south, -angle, angle)


def _degrees(column: Any, name: str) -> Floats:
    """Read text: decimal degrees, or sexagesimal with ra in hours unless it is marked as
    degrees.
    """
    degrees = np.full(len(column), np.nan)
    for row in np.flatnonzero(~np.ma.getmaskarray(column)):
        value = column[row]
        text = (value.decode() if isinstance(value, bytes) else str(value)).strip()
        match = _SEXAGESIMAL.fullmatch(text)
        if match:
            whole, minutes, seconds = (float(part or 0) for part in match.groups()[1:])
            in_hours = name == "ra" and not re.search("[d°]", text)
            if max(minutes, seconds) > 60 or (in_hours and whole >= 24):
                raise ValueError(
                    f"{name} in row {row + 1} is {text!r}, which is out of range for hours, "
                    "minutes and seconds"
                )
            degrees[row] = (whole + minutes / 60 + seconds / 3600) * (15 if in_hours else 1)
            degrees[row] *= -1 if match[1] in ("-", "−") else 1
        elif text:
            try:
                degrees[row] = float(text.replace("−", "-").removesuffix("°"))
            except ValueError:
                raise ValueError(
                    f"{name} in row {row + 1} is {text!r}, which is no angle"
                ) from None
    return degrees


def without_totals(table: Any) -> Any:
    """Drop a last row in which a spreadsheet sums the others, from a Table or a DataFrame."""
    if not (isinstance(table, Table) or hasattr(table, "iloc")) or len(table) < 2:
        return table
    if {"format_version", "PDFSYM"} & settings_of(table).keys():
        return table
    if isinstance(table, Table):
        texts = (x for x in table.itercols() if getattr(x, "dtype", np.dtype(float)).kind in "SUO")
        cells = [column[-1] for column in texts]
    else:
        cells = [cell for cell in table.iloc[-1] if isinstance(cell, str)]
    words = [
        (x.decode(errors="replace") if isinstance(x, bytes) else str(x)).strip(" :").lower()
        for x in cells
    ]
    word = next((word for word in words if word in _TOTALS), None)
    if word:
        warn(
            f"the last row of a table is its {word}, as a spreadsheet adds one, so that row was "
            "left out"
        )
        return table[:-1]
    return table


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
    angles = []
    for name, limit in (("ra", 360), ("dec", 90)):
        values = filled(real_array(name, in_unit(name, catalog[name], "deg"))[rows])
        inside = np.abs(values) <= limit
        if not inside.all():
            bad = ~inside & ~(gaps & failed(given[name][rows]))
            if bad.any():
                row = np.arange(len(given[name]))[rows][bad.argmax()]
                raise ValueError(
                    f"{name} of {what} must be finite and within ±{limit} degrees, but "
                    f"{bad.sum()} values are not, such as {values[bad][0]} in row {row + 1}"
                )
            values = np.where(inside, values, np.nan)
        angles.append(values)
    return angles[0], angles[1]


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
