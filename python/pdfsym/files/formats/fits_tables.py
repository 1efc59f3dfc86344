"""FITS tables, with their nulls as section 7 of the standard has them."""

import json
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table

from pdfsym._base.checks import Array
from pdfsym.catalogs.columns import free_name

from .blocks import BLOCK_ROWS, recoded
from .fits_io import BLOCK_BYTES, describe, find_hdu, header_text, open_fits
from .parts import ALL, Part

_AS_STORED = re.compile(r".(f[48]|i[248]|S[1-9]\d*)")
# A name that a card can hold as it is. Any other goes into TNAMEn, as JSON.
_PLAIN_NAME = re.compile(r"(?! )[ -%(-~]{1,68}(?<! )")
_OBJECTS = ("LDAC_OBJECTS", "OBJECTS")  # as SExtractor and the LDAC tools name their catalogues
_MOST_COLUMNS, _ASTROPY_NULL = 999, 999999


def read_table(path: Path, member: str | None, part: Part = ALL) -> Table:
    """Read the named table, or else the only one or the first with estimators."""
    with open_fits(path) as hdus:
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
                raise ValueError("it holds several tables: name one, as in file.fits[1]")
        hdu = tables[0] if part == ALL else _part_of(tables[0], path, part)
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
            own = table[name]
            table[name] = MaskedColumn(
                np.asarray(np.ma.getdata(own)),
                mask=mask,
                unit=own.unit,
                description=own.description,
            )
    if "PDFSYM" in table.meta:
        table.meta = json.loads(table.meta["PDFSYM"])
        for i, name in enumerate(hdu.columns.names, 1):
            if kind := hdu.header.get(f"TKIND{i}"):
                table[name] = table[name].astype(kind)
        names = [
            json.loads(hdu.header.get(f"TNAME{i}", "null")) or name
            for i, name in enumerate(table.colnames, 1)
        ]
        if names != table.colnames:
            table = Table(list(table.itercols()), names=names, meta=table.meta, copy=False)
    return table


def _part_of(hdu: Any, path: Path, part: Part) -> Any:
    """Return a table of some rows, without reading the others. It keeps all of any heap."""
    header = hdu.header.copy()
    width, count, rows = header["NAXIS1"], header["NAXIS2"], part.of(header["NAXIS2"])
    header["NAXIS2"] = rows.stop - rows.start
    if "THEAP" in header:
        header["THEAP"] -= width * (count - header["NAXIS2"])
    with path.open("rb") as file:
        file.seek((start := hdu.fileinfo()["datLoc"]) + width * rows.start)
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
    """Write a table, with its settings as JSON and its text as UTF-8."""
    if len(table.colnames) > _MOST_COLUMNS:
        raise ValueError(
            f"FITS holds {_MOST_COLUMNS} columns, not {len(table.colnames)}: write HDF5 or Parquet"
        )
    plain, cards = recoded(table, "S"), {}
    plain.meta = {}
    for i, name in enumerate(table.colnames, 1):
        if isinstance(column := plain[name], Column):
            plain[name] = _storable(column)
            if plain[name].dtype.str[1:] != column.dtype.str[1:]:
                cards[f"TKIND{i}"] = column.dtype.name
        if not _PLAIN_NAME.fullmatch(name):
            cards[f"TNAME{i}"] = header_text(name)
            plain.rename_column(name, free_name(f"column{i}", plain.colnames))
    # Astropy copies a table several times over, so rows that need no scaling are written here.
    direct = all(
        type(column) is Column and column.ndim == 1 and _AS_STORED.fullmatch(column.dtype.str)
        for column in plain.itercols()
    )
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "It is strongly recommended that column names")
        hdu = fits.table_to_hdu(plain[:0] if direct else plain, character_as_bytes=True)
    hdu.header.update(cards)
    describe(hdu.header, table.meta)
    if not direct:
        fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(path)
        return _write_null_booleans(plain, path)
    hdu.header["NAXIS2"] = len(plain)
    stored = plain.dtype.newbyteorder(">")
    blocks = (plain[i : i + BLOCK_ROWS] for i in range(0, len(plain), BLOCK_ROWS))
    _write_rows(path, hdu.header, (np.rec.fromarrays(list(b.itercols()), stored) for b in blocks))


def _storable(column: Column) -> Column:
    """Give a column a type that FITS has and, if it is of masked integers, a null that it lacks."""
    kind, size = column.dtype.kind, column.dtype.itemsize
    if kind == "f":
        return column.astype(np.float32) if size == 2 else column
    if kind not in "iu":
        return column
    if not np.ma.is_masked(column):
        plain = Column(column, copy=False) if isinstance(column, MaskedColumn) else column
        return (
            plain.astype(np.int16) if (kind, size) == ("i", 1) else plain
        )  # else it is written as booleans
    values = np.unique(np.ma.array(column.data, subok=False).compressed()).tolist()
    for dtype in (np.dtype(f"i{n}") for n in (2, 4, 8) if n >= size):
        limits, taken = np.iinfo(dtype), set(values)
        free = next((x for x in range(limits.min, limits.max + 1) if x not in taken), None)
        if free is not None and max(values, default=0) <= limits.max:
            found = column.astype(dtype)
            found.fill_value = free
            return found
    raise ValueError(
        f"column {column.name} is masked and passes 2⁶³, which FITS cannot hold: write HDF5 or "
        "Parquet"
    )


def _write_null_booleans(table: Table, path: Path) -> None:
    """A null is a zero byte, which astropy does not write."""
    if not (
        names := [n for n in table.colnames if table[n].dtype == bool and np.ma.is_masked(table[n])]
    ):
        return
    with open_fits(path) as hdus:
        layout, start = hdus[1].data.view(np.ndarray).dtype, hdus[1].fileinfo()["datLoc"]
    rows = np.memmap(path, layout, "r+", start, len(table))
    for name in names:
        rows[name][table[name].mask.reshape(rows[name].shape)] = 0
    rows.flush()


def _write_rows(path: Path, header: fits.Header, blocks: Iterable[Array]) -> None:
    with path.open("wb") as file:
        file.write((fits.PrimaryHDU().header.tostring() + header.tostring()).encode())
        for block in blocks:
            file.write(np.ascontiguousarray(block).view(np.uint8).data)
        file.write(bytes(-file.tell() % BLOCK_BYTES))


def can_join(chunks: Sequence[Path]) -> bool:
    """Say whether files from `write_table` have the same columns, but for the width of the last."""
    layouts = set()
    for chunk in chunks:
        header = fits.getheader(chunk, 1)
        last = f"TFORM{header['TFIELDS']}"
        header[last] = (
            header[last].lstrip("0123456789") if header[last][-1] == "A" else header[last]
        )
        layouts.add(tuple((key, value) for key, value in header.items() if key.startswith("T")))
        if header["PCOUNT"] or len(layouts) > 1:
            return False
    return True


def join_tables(chunks: Sequence[Path], path: Path, meta: dict[str, Any]) -> None:
    """Join the rows of files that `can_join`, holding one of them at a time."""
    spans, header = [], None
    for chunk in chunks:
        with fits.open(chunk) as hdus:
            own = hdus[1].header
            spans.append((hdus[1].fileinfo()["datLoc"], own["NAXIS2"], own["NAXIS1"]))
        header = own if header is None or own["NAXIS1"] > header["NAXIS1"] else header
    assert header is not None
    header["NAXIS2"] = sum(rows for _, rows, _ in spans)
    describe(header, meta)
    widest = header["NAXIS1"]

    def padded(chunk: Path, span: tuple[int, int, int]) -> Array:
        start, rows, width = span
        data = np.fromfile(chunk, np.uint8, rows * width, offset=start).reshape(rows, width)
        return np.pad(data, [(0, 0), (0, widest - width)]) if width < widest else data

    _write_rows(path, header, map(padded, chunks, spans))
