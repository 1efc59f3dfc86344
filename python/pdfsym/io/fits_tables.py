"""FITS tables, with their nulls as section 7 of the standard has them."""

import json
import re
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote_to_bytes

import numpy as np
from astropy import units
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table

from pdfsym._base.checks import Array, known_unit
from pdfsym._base.columns import SHAPES, STANDARD, with_gaps

from .blocks import codes_of, holds_zeros, recoded
from .checksums import ROOM, Failure, failures, first_header, seal
from .errors import SeveralTablesError, damaged
from .fits_files import BLOCK_BYTES, describe, find_hdu, header_text, open_fits
from .inputs import ALL, Share

_OBJECTS = ("LDAC_OBJECTS", "OBJECTS")  # as SExtractor and the LDAC tools name their catalogues
_ASTROPY_NULL = 999999
CARD = "PDFSYMCO"
"""For each column that is stored otherwise, its own name, type or unit, as JSON.

It goes by the stored names, so it stays true when another tool moves or drops a column.
"""

# What a card can hold as it is.
_PLAIN = re.compile(r"(?! )[ -%(-~]{1,68}(?<! )")
# A cell may hold only printable ASCII, so a column with anything else is escaped as a URL is.
_ESCAPED, _KEPT = "escaped", bytes(range(32, 127)).replace(b"%", b"")
_OURS = {*STANDARD, *SHAPES}


def read_table(path: Path, member: str | None, share: Share, verify: bool) -> Table:
    """Read the named table, or else the only one or the first with estimators."""
    with open_fits(path, warns=False) as hdus:
        tables = [
            h for h in hdus if isinstance(h, fits.BinTableHDU | fits.TableHDU) and not h.is_image
        ]
        if member is not None:
            tables = [hdu for hdu in tables if hdu is find_hdu(hdus, member)]
        if not tables:
            raise ValueError("it holds no table; `pdfsym measure` turns images into one")
        if len(tables) > 1:
            tables = [h for h in tables if "G1" in h.columns.names or h.name in _OBJECTS]
            if len(tables) != 1:
                raise SeveralTablesError(
                    "it holds several tables: name one, as in file.fits[1]", [h.name for h in hdus]
                )
        if verify and Failure(hdus.index(tables[0]), is_resaved=False) in failures(path):
            raise damaged("its table fails its checksum")
        hdu = tables[0] if share == ALL else _part_of(tables[0], path, share)
        masks = {column.name: _nulls(hdu, column) for column in hdu.columns}
        for column in hdu.columns:
            if column.null is not None and masks[column.name] is not None:
                hdu.data.field(column.name)  # converted while its null is known
                column.null = None  # or astropy would look for it among the scaled values
        table = Table.read(
            hdu, mask_invalid=False, character_as_bytes=True, unit_parse_strict="silent"
        )
    for name, mask in masks.items():
        if mask is not None and isinstance(table.columns.get(name), Column):
            unmasked = table[name]
            table[name] = MaskedColumn(
                np.asarray(np.ma.getdata(unmasked)),
                mask=mask,
                unit=unmasked.unit,
                description=unmasked.description,
            )
    card = table.meta.get("PDFSYM")
    if isinstance(card, str):
        table = as_written(table, hdu.header)
        table.meta = json.loads(card)
    table.meta = {key: value for key, value in table.meta.items() if key not in ROOM}
    for column in table.itercols():
        if isinstance(getattr(column, "unit", None), units.UnrecognizedUnit):
            column.unit = _read_as(str(column.unit))
    return table


def _part_of(hdu: Any, path: Path, share: Share) -> Any:
    """Return a table of some rows, without reading the others. It keeps all of any heap."""
    header = hdu.header.copy()
    width, count, rows = header["NAXIS1"], header["NAXIS2"], share.of(header["NAXIS2"])
    header["NAXIS2"] = rows.stop - rows.start
    if "THEAP" in header:
        header["THEAP"] -= width * (count - header["NAXIS2"])
    with path.open("rb") as file:
        start = hdu.fileinfo()["datLoc"]
        file.seek(start + width * rows.start)
        data = file.read(width * header["NAXIS2"])
        file.seek(start + width * count)
        heap = file.read(header["PCOUNT"])
    padding = bytes(-(len(data) + len(heap)) % BLOCK_BYTES)
    return type(hdu).fromstring(
        b"".join([header.tostring().encode(), data, heap, padding]), uint=True
    )


def _nulls(hdu: Any, column: Any) -> Array | None:
    """Find a column's undefined values, from what is stored, before TSCAL and TZERO."""
    stored = hdu.data.view(np.ndarray)[column.name]
    if isinstance(hdu, fits.TableHDU):
        return (
            None if column.null is None else np.char.strip(stored) == column.null.strip().encode()
        )
    if column.format.endswith("L"):
        return stored == 0 if (stored == 0).any() else None
    if column.null is None or stored.dtype.kind not in "iu" or column.format.format in "PQ":
        return None
    # For unsigned integers astropy, and so pdfsym 0.1, wrote the value after TZERO.
    half = 1 << 8 * stored.dtype.itemsize - 1
    by_astropy = (
        "PDFSYM" in hdu.header or column.null >= half or column.null == _ASTROPY_NULL % (2 * half)
    )
    null = column.null - half if column.bzero == half and by_astropy else column.null
    return (stored == null).reshape(hdu.data[column.name].shape)


def write_table(table: Table, path: Path) -> None:
    """Write a table, with its settings as JSON and substitutes for what FITS lacks."""
    plain, cards = as_stored(table)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "It is strongly recommended that column names")
        hdu = fits.table_to_hdu(plain, character_as_bytes=True)
    hdu.header.update(cards)
    describe(hdu.header, table.meta)
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path)
    with path.open("rb+") as file:
        file.write(first_header())
    seal(path)


def can_join(chunks: Sequence[Path]) -> bool:
    """Say whether files from `write_table` have the same columns, but for the widths of text."""
    layouts = set()
    for chunk in chunks:
        header = fits.getheader(chunk, 1)
        for key in (key for key in header if key[:5] == "TFORM" and header[key][-1] == "A"):
            header[key] = "A"
        layouts.add(
            tuple((key, value) for key, value in header.items() if key[:1] == "T" or key == CARD)
        )
        if header["PCOUNT"] or len(layouts) > 1:
            return False
    return True


def join_tables(chunks: Sequence[Path], path: Path, meta: dict[str, Any]) -> None:
    """Join the rows of files that `can_join`, holding one of them at a time."""
    starts, headers, widths = [], [], []
    for chunk in chunks:
        with fits.open(chunk) as hdus:
            starts.append(hdus[1].fileinfo()["datLoc"])
            headers.append(hdus[1].header)
            widths.append([field[0].itemsize for field in hdus[1].columns.dtype.fields.values()])
    header, widest = headers[0].copy(), np.max(widths, axis=0)
    for i, roomiest in enumerate(np.argmax(widths, axis=0), 1):
        header[f"TFORM{i}"] = headers[roomiest][f"TFORM{i}"]
    header["NAXIS1"], header["NAXIS2"] = (
        int(widest.sum()),
        sum(header["NAXIS2"] for header in headers),
    )
    describe(header, meta)

    def padded(chunk: Path, start: int, of_chunk: fits.Header, sizes: list[int]) -> Array:
        shape = of_chunk["NAXIS2"], of_chunk["NAXIS1"]
        data = np.fromfile(chunk, np.uint8, shape[0] * shape[1], offset=start).reshape(shape)
        narrow = np.flatnonzero(widest > sizes)
        parts = np.split(data, np.cumsum(sizes)[narrow], axis=1)
        for k, gap in enumerate((widest - sizes)[narrow]):
            parts.insert(2 * k + 1, np.zeros((len(data), gap), np.uint8))
        return np.hstack(parts) if len(narrow) else data

    with path.open("wb") as file:
        file.write(first_header() + header.tostring().encode())
        for rows in map(padded, chunks, starts, headers, widths):
            file.write(rows.data)
        file.write(bytes(-file.tell() % BLOCK_BYTES))
    seal(path)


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
        unit = _unit_card(column.unit)
        if str(_read_as(unit)) != str(column.unit):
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
        original = change.get("name", name)
        names.append(name if original in table.colnames and original not in changes else original)
    if names == table.colnames:
        return table
    return Table(list(table.itercols()), names=names, copy=False)


def _unit_card(unit: Any) -> str:
    """Return the value of TUNIT: in the standard's notation, or else as near as a card allows."""
    if unit is None:
        return ""
    with suppress(ValueError, TypeError):
        text = unit.to_string("fits")
        if _PLAIN.fullmatch(text) and _read_as(text) == unit:
            return text
    text = str(unit)
    return text if _PLAIN.fullmatch(text) else ""


def _read_as(card: str) -> Any:
    """The standard lacks many units that files have, such as nJy, mag(AB) or "degrees"."""
    for notation in ("fits", "generic") if card else ():
        with suppress(ValueError), warnings.catch_warnings(action="ignore"):
            return units.Unit(card, format=notation)
    return known_unit(units.UnrecognizedUnit(card), "deg") if card else None


def _stored_names(names: list[str]) -> dict[str, str]:
    """FITS compares names without their case. Of two such, pdfsym's own or the first is kept."""
    stored_names: dict[str, str] = {}
    taken: set[str] = set()
    for name in sorted(names, key=lambda name: name not in _OURS):
        if _PLAIN.fullmatch(name) and name.upper() not in taken:
            stored_names[name] = name
            taken.add(name.upper())
    for i, name in enumerate(names, 1):
        if name not in stored_names:
            stored = name if _PLAIN.fullmatch(name) and len(name) < 40 else f"column{i}"
            while stored.upper() in taken:
                stored += "_external"
            stored_names[name] = stored
            taken.add(stored.upper())
    return stored_names


def _storable(column: Column) -> tuple[Array, int | None]:
    """Return a column's values in a type that FITS has, and any TNULL."""
    kind, size = column.dtype.kind, column.dtype.itemsize
    data, mask = np.asarray(np.ma.getdata(column)), np.asarray(np.ma.getmaskarray(column))
    if kind in "biu" and mask.any():
        return _with_null(data, mask)
    if kind == "m":
        return _with_null(data.astype(np.int64), np.isnat(data))
    if kind == "M":
        return np.where(np.isnat(data), b"", data.astype("S")), None
    # Astropy would write signed bytes as booleans.
    wider = {("i", 1): np.int16, ("f", 2): np.float32}.get((kind, size))
    return data.astype(wider) if wider else data, None


def _with_null(data: Array, mask: Array) -> tuple[Array, int]:
    """Give integers and booleans a signed type, and fill their gaps with a value that they lack."""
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
            narrowed = data.astype(dtype)
    except ValueError:
        return column
    if narrowed.dtype.kind in "biuf" and not np.array_equal(
        narrowed[~mask], data[~mask], equal_nan=True
    ):
        return column
    return with_gaps(narrowed, mask, unit=column.unit)


def _numbered_changes(table: Table, header: Any) -> dict[str, dict[str, str]]:
    """Read the cards TNAMEn and TKINDn of pdfsym 0.2, whose numbers an edit may have shifted."""
    changes: dict[str, dict[str, str]] = {name: {} for name in table.colnames}
    for i, (name, column) in enumerate(table.items(), 1):
        stored_at = re.fullmatch(r"column(\d+)(_external)*", name)
        if stored_at and (original := header.get(f"TNAME{stored_at[1]}")):
            changes[name]["name"] = json.loads(original)
        kind = header.get(f"TKIND{i}")
        if kind and column.dtype.kind == np.dtype(kind).kind.replace("u", "i"):
            changes[name] |= {"type": kind, "stored": _type_of(column)}
    return {name: change for name, change in changes.items() if change}
