"""CSV, plain text and ECSV as pdfsym writes them, and reads them back exactly."""

import csv
import json
import re
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from astropy.io import ascii
from astropy.table import Table

from pdfsym._base.checks import Array
from pdfsym.catalogs.columns import with_gaps

from .blocks import BLOCK_ROWS, recoded

# Text that starts so would be taken for a formula or a comment, and is written after a quote.
_NEEDS_QUOTE = tuple("=+-@#%/!' \t")
_SPLITS = re.compile(r'[\s,;"#]')


def write_table(table: Table, path: Path, form: str) -> None:
    """Write "ecsv", "csv" or "basic" text. The last two start with a comment of settings."""
    plain = recoded(table, "U")
    with path.open("w", encoding="utf-8", newline="") as file:
        if form == "ecsv":
            for column in plain.itercols():
                column.info.format = None
            plain.meta = {**table.meta, "pdfsym_rows": len(table)}
            return ascii.write(plain, file, format=form, fast_writer=False)
        kinds = {
            name: [
                "text" if c.dtype.kind == "U" else c.dtype.name,
                None if c.unit is None else str(c.unit),
            ]
            for name, c in plain.columns.items()
        }
        # The settings are percent-encoded, so that a spreadsheet finds nothing in them to split.
        record = quote(json.dumps({"meta": table.meta, "columns": kinds, "rows": len(table)}), "")
        about = f"format={table.meta['format_version']} frame={quote(str(table.meta.get('frame')))}"
        delimiter = "," if form == "csv" else " "
        blank = "" if form == "csv" and len(kinds) > 1 else '""'
        file.write(f"# pdfsym {about} settings={record}\n{delimiter.join(map(_as_text, kinds))}\n")
        for start in range(0, len(plain), BLOCK_ROWS):
            columns = [_cells(c[start : start + BLOCK_ROWS], blank) for c in plain.itercols()]
            file.writelines(f"{delimiter.join(row)}\n" for row in zip(*columns, strict=True))


def read_as_written(lines: list[str], record: dict[str, Any]) -> Table | None:
    """Read what `write_table` wrote; None if anything else has since changed its layout."""
    kinds, rows = record.get("columns", {}), lines[2:-1]
    header = list(map(_as_text, kinds))
    delimiter = next((d for d in ", " if lines[1:2] == [d.join(header)]), None)
    if delimiter is None or len(rows) != record["rows"] or lines[-1]:
        return None
    try:
        starts = range(0, max(len(rows), 1), BLOCK_ROWS)
        blocks = [_parsed(rows[i : i + BLOCK_ROWS], delimiter, kinds) for i in starts]
    except (ValueError, OverflowError, KeyError, csv.Error):
        return None
    columns = []
    for parts, (_, unit) in zip(zip(*blocks, strict=True), kinds.values(), strict=True):
        data, mask = map(np.concatenate, zip(*parts, strict=True))
        columns.append(with_gaps(data, mask, unit=unit))
    if len(columns[0]) != len(rows):
        return None
    return Table(columns, names=list(kinds), meta=record["meta"], copy=False)


def _parsed(rows: list[str], delimiter: str, kinds: dict[str, Any]) -> list[tuple[Array, Array]]:
    """Return each column's values, and which of them are missing."""
    reader = csv.reader(rows, delimiter=delimiter, strict=True)
    fields = list(zip(*reader, strict=True)) or [()] * len(kinds)
    return [_values(cells, kind) for cells, (kind, _) in zip(fields, kinds.values(), strict=True)]


def _as_text(cell: str) -> str:
    cell = f"'{cell}" if not cell or cell.startswith(_NEEDS_QUOTE) else cell
    return '"' + cell.replace('"', '""') + '"' if _SPLITS.search(cell) else cell


def _cells(column: Any, blank: str) -> list[str]:
    cells = np.asarray(np.ma.getdata(column)).astype(str).tolist()
    if column.dtype.kind == "U":
        cells = list(map(_as_text, cells))
    for row in np.flatnonzero(np.ma.getmaskarray(column)):
        cells[row] = blank
    return cells


def _values(cells: tuple[str, ...], kind: str) -> tuple[Array, Array]:
    mask = np.array([not cell for cell in cells], bool)
    if kind in ("text", "object"):
        data = np.array([cell.removeprefix("'") for cell in cells], str)
    elif kind == "bool":
        data = np.array([{"True": True, "False": False, "": False}[cell] for cell in cells], bool)
    else:
        parse = {"i": int, "u": int, "f": float, "c": complex}.get(np.dtype(kind).kind, str)
        data = np.array([parse(cell or "0") for cell in cells], kind)
    return data, mask
