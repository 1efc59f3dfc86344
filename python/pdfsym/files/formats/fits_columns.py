"""Names, types and units that FITS lacks: what is stored for them, and the way back."""

import json
import re
from collections.abc import Callable
from contextlib import suppress
from typing import Any
from urllib.parse import quote, unquote_to_bytes

import numpy as np
from astropy import units
from astropy.table import Column, MaskedColumn, Table

from pdfsym._base.checks import Array
from pdfsym.catalogs.columns import SHAPES, STANDARD

from .blocks import codes_of, holds_zeros, recoded

CARD = "PDFSYMCO"
"""For each column that is stored otherwise, its own name, type or unit, as JSON.

It goes by the stored names, so it stays true when another tool moves or drops a column.
"""

# What a card can hold as it is.
_PLAIN = re.compile(r"(?! )[ -%(-~]{1,68}(?<! )")
# A cell may hold only printable ASCII, so a column with anything else is escaped as a URL is.
_ESCAPED, _KEPT = "escaped", bytes(range(32, 127)).replace(b"%", b"")
_OURS = {*STANDARD, *SHAPES}


def as_stored(table: Table) -> tuple[Table, dict[str, dict[str, str]]]:
    """Return the columns to store, without their units, and the value of CARD."""
    columns, changes = [], {}
    names = _stored_names(table.colnames)
    for name, column in recoded(table, "S").items():
        columns.append(stored := _storable(column))
        change = {"name": name} if names[name] != name else {}
        if column.dtype.kind == "S" and not _is_printable(stored.data):
            columns[-1] = Column(_each(lambda x: quote(x, _KEPT).encode(), stored.data))
            change |= {"type": _ESCAPED, "stored": "text"}
        elif stored.dtype.str[1:] != column.dtype.str[1:]:
            change |= {"type": column.dtype.name, "stored": _type_of(stored)}
        if str(_read_as(unit_card(column.unit))) != str(column.unit):
            change |= {"unit": str(column.unit), "card": unit_card(column.unit)}
        if change:
            changes[names[name]] = change
    plain = Table(columns, names=list(map(names.get, table.colnames)), copy=False)
    for column in plain.itercols():
        column.unit = column.format = None
    return plain, changes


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


def unit_card(unit: Any) -> str:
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


def _storable(column: Column) -> Column:
    """Give a column a type that FITS has. Only integers and booleans keep a mask."""
    kind, size = column.dtype.kind, column.dtype.itemsize
    if kind in "iub" and np.ma.is_masked(column):
        return MaskedColumn(column, copy=False) if kind == "b" else _with_null(column)
    data = np.asarray(np.ma.getdata(column))
    if kind == "M":
        data = np.where(np.isnat(data), b"", data.astype("S")).astype("S")
    elif kind == "m":
        return _with_null(MaskedColumn(data.astype(np.int64), mask=np.isnat(data)))
    elif (kind, size) == ("i", 1):  # or it would be written as booleans
        data = data.astype(np.int16)
    elif (kind, size) == ("f", 2):
        data = data.astype(np.float32)
    return Column(data, copy=False)


def _with_null(column: MaskedColumn) -> MaskedColumn:
    """Give masked integers a signed type with a value that they lack."""
    values = set(np.unique(np.ma.array(column.data, subok=False).compressed()).tolist())
    for dtype in (np.dtype(f"i{n}") for n in (2, 4, 8) if n >= column.dtype.itemsize):
        limits = np.iinfo(dtype)
        free = next((x for x in range(limits.min, limits.max + 1) if x not in values), None)
        if free is not None and max(values, default=0) <= limits.max:
            break
    found = column.astype(dtype)
    found.fill_value = free
    return found


def _is_printable(text: Array) -> bool:
    codes = codes_of(text)
    return not (holds_zeros(text) or ((codes > 126) | ((codes < 32) & (codes > 0))).any())


def _each(change: Callable[[bytes], bytes], text: Array) -> Array:
    words, places = np.unique(text, return_inverse=True)
    return np.array(list(map(change, words.tolist())), "S")[places].reshape(text.shape)


def _type_of(column: Column) -> str:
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
    if not mask.any():
        return Column(found, unit=column.unit, copy=False)
    return MaskedColumn(found, mask=mask, unit=column.unit, copy=False)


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
