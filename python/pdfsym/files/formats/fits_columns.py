"""Names, types and units that FITS lacks: what is stored for them, and the way back."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import quote, unquote_to_bytes

import numpy as np
from astropy import units
from astropy.table import Column, Table

from pdfsym._base.checks import Array
from pdfsym.catalogs.columns import SHAPES, STANDARD, with_gaps

from .blocks import codes_of, holds_zeros, recoded
from .fits_io import header_text

CARD = "PDFSYMCO"
"""For each column that is stored otherwise, its own name, type or unit, as JSON.

It goes by the stored names, so it stays true when another tool moves or drops a column.
"""

# What a card can hold as it is.
_PLAIN = re.compile(r"(?! )[ -%(-~]{1,68}(?<! )")
# A cell may hold only printable ASCII, so a column with anything else is escaped as a URL is.
_ESCAPED, _KEPT = "escaped", bytes(range(32, 127)).replace(b"%", b"")
_OURS = {*STANDARD, *SHAPES}


def as_stored(table: Table) -> tuple[Table, dict[str, Any]]:
    """Return the columns to store, and the cards of their units, their nulls and their changes."""
    columns, changes, cards = {}, {}, dict[str, Any]()
    names = _stored_names(table.colnames)
    for i, (name, column) in enumerate(recoded(table, "S").items(), 1):
        stored, null = _storable(column)
        change = {"name": name} if names[name] != name else {}
        if column.dtype.kind == "S" and not _is_printable(stored):
            stored = _each(lambda cell: quote(cell, _KEPT).encode(), stored)
            change |= {"type": _ESCAPED, "stored": "text"}
        elif stored.dtype.str[1:] != column.dtype.str[1:]:
            change |= {"type": column.dtype.name, "stored": _type_of(stored)}
        if str(_read_as(unit := _unit_card(column.unit))) != str(column.unit):
            change |= {"unit": str(column.unit), "card": unit}
        columns[names[name]], changes[names[name]] = stored, change
        cards |= {f"TNULL{i}": null, f"TUNIT{i}": unit or None}
    changes = {name: change for name, change in changes.items() if change}
    cards[CARD] = header_text(changes) if changes else None
    return Table(columns, copy=False), {key: x for key, x in cards.items() if x is not None}


def as_written(table: Table, header: Any) -> Table:
    """Undo what `as_stored` did, in the columns that are still as it left them."""
    changes = json.loads(header.get(CARD, "{}")) or _numbered_changes(table, header)
    names = []
    for i, name in enumerate(table.colnames, 1):
        change = changes.get(name, {})
        if change.get("stored") == _type_of(table[name]):
            table[name] = _narrowed(table[name], change["type"])
        if change.get("card") == header.get(f"TUNIT{i}", ""):
            table[name].unit = change["unit"]
        own = change.get("name", name)
        names.append(name if own in table.colnames and own not in changes else own)
    if names == table.colnames:
        return table
    return Table(list(table.itercols()), names=names, copy=False)


def _unit_card(unit: Any) -> str:
    """Return the value of TUNIT: in the standard's notation, or else as near as a card allows."""
    if unit is None:
        return ""
    with suppress(ValueError, TypeError):
        if _PLAIN.fullmatch(text := unit.to_string("fits")) and _read_as(text) == unit:
            return text
    return text if _PLAIN.fullmatch(text := str(unit)) else ""


def _read_as(card: str) -> Any:
    return units.Unit(card, format="fits", parse_strict="silent") if card else None


def _stored_names(names: list[str]) -> dict[str, str]:
    """FITS compares names without their case. Of two such, pdfsym's own or the first is kept."""
    found: dict[str, str] = {}
    taken: set[str] = set()
    for name in sorted(names, key=lambda name: name not in _OURS):
        if _PLAIN.fullmatch(name) and name.upper() not in taken:
            found[name] = name
            taken.add(name.upper())
    for i, name in enumerate(names, 1):
        if name not in found:
            stored = name if _PLAIN.fullmatch(name) and len(name) < 40 else f"column{i}"
            while stored.upper() in taken:
                stored += "_external"
            found[name] = stored
            taken.add(stored.upper())
    return found


def _storable(column: Column) -> tuple[Array, int | None]:
    """Return a column's values in a type that FITS has, and any TNULL. Booleans keep a mask."""
    kind, size = column.dtype.kind, column.dtype.itemsize
    data, mask = np.asarray(np.ma.getdata(column)), np.asarray(np.ma.getmaskarray(column))
    if kind == "b" and mask.any():
        return np.ma.masked_array(data, mask), None
    if kind in "iu" and mask.any():
        return _with_null(data, mask)
    if kind == "m":
        return _with_null(data.astype(np.int64), np.isnat(data))
    if kind == "M":
        return np.where(np.isnat(data), b"", data.astype("S")), None
    # Astropy would write signed bytes as booleans.
    wider = {("i", 1): np.int16, ("f", 2): np.float32}.get((kind, size))
    return data.astype(wider) if wider else data, None


def _with_null(data: Array, mask: Array) -> tuple[Array, int]:
    """Give integers a signed type, and fill their gaps with a value that they lack."""
    values = set(np.unique(data[~mask]).tolist())
    for dtype in (np.dtype(f"i{n}") for n in (2, 4, 8) if n >= data.dtype.itemsize):
        limits = np.iinfo(dtype)
        free = next((x for x in range(limits.min, limits.max + 1) if x not in values), None)
        if free is not None and max(values, default=0) <= limits.max:
            return np.where(mask, dtype.type(free), data.astype(dtype)), free
    raise AssertionError("check_holds refuses such a column")


def _is_printable(text: Array) -> bool:
    codes = codes_of(text)
    return not (holds_zeros(text) or ((codes > 126) | ((codes < 32) & (codes > 0))).any())


def _each(change: Callable[[bytes], bytes], text: Array) -> Array:
    words, places = np.unique(text, return_inverse=True)
    return np.array(list(map(change, words.tolist())), "S")[places].reshape(text.shape)


def _type_of(column: Array) -> str:
    return "text" if column.dtype.kind in "SU" else column.dtype.name


def _narrowed(column: Column, dtype: str) -> Column:
    """Return a column in its own type, unless an edit has put values there that it cannot hold."""
    data, mask = np.asarray(np.ma.getdata(column)), np.ma.getmaskarray(column)
    if dtype == _ESCAPED:
        return Column(_each(unquote_to_bytes, np.char.rstrip(data)), unit=column.unit)
    try:
        with np.errstate(all="ignore"):
            found = data.astype(dtype)
    except ValueError:
        return column
    if found.dtype.kind in "iuf" and not np.array_equal(found[~mask], data[~mask], equal_nan=True):
        return column
    return with_gaps(found, mask, unit=column.unit)


def _numbered_changes(table: Table, header: Any) -> dict[str, dict[str, str]]:
    """Read the cards TNAMEn and TKINDn of pdfsym 0.2, whose numbers an edit may have shifted."""
    changes: dict[str, dict[str, str]] = {name: {} for name in table.colnames}
    for i, (name, column) in enumerate(table.items(), 1):
        stored_at = re.fullmatch(r"column(\d+)(_external)*", name)
        if stored_at and (own := header.get(f"TNAME{stored_at[1]}")):
            changes[name]["name"] = json.loads(own)
        kind = header.get(f"TKIND{i}")
        if kind and column.dtype.kind == np.dtype(kind).kind.replace("u", "i"):
            changes[name] |= {"type": kind, "stored": _type_of(column)}
    return {name: change for name, change in changes.items() if change}
