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

from . import fits_columns
from .blocks import BLOCK_ROWS
from .fits_io import BLOCK_BYTES, describe, find_hdu, open_fits
from .parts import ALL, Part

_AS_STORED = re.compile(r".(f[48]|i[248]|S[1-9]\d*)")
_OBJECTS = ("LDAC_OBJECTS", "OBJECTS")  # as SExtractor and the LDAC tools name their catalogues
_ASTROPY_NULL = 999999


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
    if isinstance(card := table.meta.get("PDFSYM"), str):
        table = fits_columns.as_written(table, hdu.header)
        table.meta = json.loads(card)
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
    """Write a table, with its settings as JSON and what FITS lacks as `fits_columns` has it."""
    plain, cards = fits_columns.as_stored(table)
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
    """Say whether files from `write_table` have the same columns, but for the widths of text."""
    layouts = set()
    for chunk in chunks:
        header = fits.getheader(chunk, 1)
        for key in (key for key in header if key[:5] == "TFORM" and header[key][-1] == "A"):
            header[key] = "A"
        layouts.add(
            tuple(
                (key, value)
                for key, value in header.items()
                if key[:1] == "T" or key == fits_columns.CARD
            )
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
            widths.append([own[0].itemsize for own in hdus[1].columns.dtype.fields.values()])
    header, widest = headers[0].copy(), np.max(widths, axis=0)
    for i, roomiest in enumerate(np.argmax(widths, axis=0), 1):
        header[f"TFORM{i}"] = headers[roomiest][f"TFORM{i}"]
    header["NAXIS1"], header["NAXIS2"] = int(widest.sum()), sum(own["NAXIS2"] for own in headers)
    describe(header, meta)

    def padded(chunk: Path, start: int, own: fits.Header, sizes: list[int]) -> Array:
        shape = own["NAXIS2"], own["NAXIS1"]
        data = np.fromfile(chunk, np.uint8, shape[0] * shape[1], offset=start).reshape(shape)
        narrow = np.flatnonzero(widest > sizes)
        parts = np.split(data, np.cumsum(sizes)[narrow], axis=1)
        for k, gap in enumerate((widest - sizes)[narrow]):
            parts.insert(2 * k + 1, np.zeros((len(data), gap), np.uint8))
        return np.hstack(parts) if len(narrow) else data

    _write_rows(path, header, map(padded, chunks, starts, headers, widths))
