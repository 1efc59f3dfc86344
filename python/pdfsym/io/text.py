"""Tables as text: as pdfsym writes them, as people save them, and as the archives serve them."""

import csv
import json
import re
from collections.abc import Collection
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import quote, unquote

import numpy as np
from astropy.io import ascii
from astropy.table import Column, Table

from pdfsym._base.checks import Array
from pdfsym._base.columns import UNREAD, Keep, Kind, distinct_names, one_kind, with_gaps

from . import archives
from .blocks import BLOCK_ROWS, recoded
from .errors import damaged
from .text_layout import Layout, find_layout, split

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "--", "-", "?", "\\n"}
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d+$)|(?<=\.\d\d)(\d*)(?=[-+]\d{3}$)")
_SETTINGS = re.compile(r"#\s*pdfsym\b.*?settings=([\w%.~-]*)")
# A tool that parses a table and saves it again drops the blank that ends the settings, and the
# comment of ECSV that has the number of rows. That number then no longer holds.
_SEALED = re.compile(r"settings=\S* \n")
_ECSV_ROWS = re.compile(r"^#[#\s-]*\{?pdfsym_rows: (\d+)", re.MULTILINE)
# Text that starts so would be taken for a formula or a comment, and is written after a quote.
_NEEDS_QUOTE = tuple("=+-@#%/!' \t")
_SPLITS = re.compile(r'[\s,;"#]')
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", "cp1252"]


def read_table(
    path: Path, numeric: Collection[str], member: str | None, keep: Keep, verify: bool
) -> Table:
    """Read a table. Columns whose lower-case names are in `numeric` must hold numbers."""
    text = _decoded(path)
    lines = text.split("\n")
    if text.lstrip().startswith("# %ECSV"):
        return _read_ecsv(text, lines, verify)
    record = _recorded(lines)
    table = None if record else archives.read_table(text, path, member, verify)
    if table is not None:
        return table
    kinds = record.get("columns", {})
    layout = _layout_as_written(lines, record) or find_layout(lines)
    is_resaved = record.get("sealed") and not _SEALED.search(text)
    if _ends_within_row(text, len(layout.rows), 0 if is_resaved else record.get("rows", 0), verify):
        layout.rows.pop()
    given = [_as_recorded(name, kinds, layout.names) for name in layout.names]
    names = distinct_names([name or f"col{index}" for index, name in enumerate(given)])
    every_cell = _cells_of(layout)
    table = Table(meta=record.get("meta", {}))
    for index, name in enumerate(names):
        cells = every_cell[index :: len(names)]
        if not (given[index] or name in kinds or any(cells)):
            continue
        # A word in the last row may show that it holds a spreadsheet's totals.
        if not (keep(name) or "".join(cells[-1:])[:1].isalpha()):
            table.meta.setdefault(UNREAD, []).append(name)
            continue
        kind, unit = kinds.get(name, (None, layout.units and layout.units[index]))
        column = _column(name, cells, kind, layout, name.lower() in numeric)
        column.unit = unit
        table.add_column(column, name=name, copy=False)
    return table


def _as_recorded(name: str, recorded: Collection[str], present: list[str]) -> str:
    """Undo our own leading quote, and a change of letter case since the file was written."""
    if name in recorded or not recorded:
        return name
    name = name.removeprefix("'")
    alike = [each for each in recorded if each.lower() == name.lower() and each not in present]
    return alike[0] if len(alike) == 1 else name


def _read_ecsv(text: str, lines: list[str], verify: bool) -> Table:
    noted = _ECSV_ROWS.search(text)
    present = sum(bool(line.strip()) and line[0] != "#" for line in lines) - 1
    is_cut = _ends_within_row(text, present, int(noted[1]) if noted else 0, verify)
    table = Table.read(lines[:-1] if is_cut else lines, format="ascii.ecsv")
    table.meta.pop("pdfsym_rows", None)
    return table


def _decoded(path: Path) -> str:
    from charset_normalizer import from_path

    best = from_path(path, cp_isolation=_ENCODINGS, threshold=1).best()
    text = str(best).replace("\ufeff", "").rstrip("\x1a")
    if best is None or "\0" in text:
        raise ValueError("it is not FITS, HDF5, Parquet or text, or is corrupt")
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _layout_as_written(lines: list[str], record: dict[str, Any]) -> Layout | None:
    """Return None if pdfsym did not write the file, or anything has since changed its layout."""
    names, rows = list(record.get("columns", {})), lines[2:-1]
    for delimiter in ", " if record else "":
        header = delimiter.join(map(_as_text, names))
        if lines[1:2] == [header] and len(rows) == record["rows"] and not lines[-1]:
            return Layout(delimiter, names, rows, list(range(3, len(lines))))
    return None


def _cells_of(layout: Layout) -> list[str]:
    """Return the cells of one row after another."""
    reader = csv.reader(layout.rows, delimiter=layout.delimiter, skipinitialspace=True)
    cells: list[str] = []
    for index, row in enumerate(reader):
        number = layout.line_numbers[index]
        if reader.line_num > index + 1:
            raise ValueError(f"line {number} ends inside quotes; text may not hold line breaks")
        if len(row) != len(layout.names):
            raise ValueError(
                f"line {number} has {len(row)} fields, but the header has {len(layout.names)}: "
                f"{layout.rows[index][:60]!r}"
            )
        cells += row
    return cells


def _column(
    name: str, cells: list[str], kind: str | None, layout: Layout, required: bool
) -> Column:
    """Convert a column's cells. `kind` is the type that pdfsym recorded for it, if any."""
    if kind in ("text", "object"):
        return with_gaps(np.array([cell.removeprefix("'") for cell in cells], str), _empty(cells))
    column = _plain_numbers(cells, kind)
    if column is None:
        cells = [cell.strip() for cell in cells]
        column = _spelled_numbers(name, cells, layout, required)
    if column is None:
        return with_gaps(np.array(cells, str), _empty(cells))
    if kind is None:
        return column
    narrowed = column.astype(kind)
    return narrowed if narrowed.dtype.kind in "fcM" or np.ma.allequal(narrowed, column) else column


def _empty(cells: list[str]) -> Array:
    return np.zeros(len(cells), bool) if all(cells) else np.array([not cell for cell in cells])


def _plain_numbers(cells: list[str], kind: str | None) -> Column | None:
    """Convert cells as NumPy reads them; None if it cannot."""
    missing = _empty(cells)
    given = [cell or "0" for cell in cells] if missing.any() else cells
    dtypes: list[Any] = [np.int64, np.uint64, float] if cells else [float]
    if kind is not None and np.dtype(kind).kind in "fcM":
        dtypes = [float if np.dtype(kind).kind == "f" else kind]
    for dtype in [] if "_" in "".join(cells) else dtypes:
        with suppress(ValueError, OverflowError):
            return with_gaps(np.array(given, dtype), missing)
    return None


def _spelled_numbers(name: str, cells: list[str], layout: Layout, required: bool) -> Column | None:
    """Take words for gaps and truth, decimal commas and Fortran's exponents; None for text."""
    words = [cell.lower().replace("−", "-") for cell in cells]
    if set(words) <= {"true", "false", ""}:
        return with_gaps(np.array(words) == "true", _empty(cells))
    missing = np.array([word in _MISSING for word in words])
    values = np.full(len(cells), np.nan)
    for row in np.flatnonzero(~missing):
        try:
            values[row] = _number(words[row])
        except ValueError:
            if not required:
                return None
            where = f"line {layout.line_numbers[row]}"
            raise ValueError(f"{where}: {cells[row]!r} in column {name} is not a number") from None
    example = next((cell for cell in cells if "," in cell), None)
    if example and not _commas_are_decimal(layout):
        if not required:
            return None
        raise ValueError(
            f"the comma of {example!r} in column {name} may mark decimals or thousands: save the "
            "file with one decimal mark and no thousands separators"
        )
    return with_gaps(values, missing) if required or not missing.all() else None


def _ends_within_row(text: str, present: int, written: int, verify: bool) -> bool:
    """Refuse a file that has lost rows. If it is read anyway, say whether its last is a stump."""
    if present < written and verify:
        raise damaged(f"it was written with {written} rows, and is truncated to {max(present, 0)}")
    return 0 < present < written and not text.endswith("\n")


def _recorded(lines: list[str]) -> dict[str, Any]:
    """Return what `write_table` recorded, for all the files that were joined into these lines."""
    matches = (_SETTINGS.search(line) for line in lines if line.lstrip('"').startswith("#"))
    try:
        records = [json.loads(unquote(match[1])) for match in matches if match]
    except json.JSONDecodeError:
        raise ValueError("truncated or corrupt: its line of settings is damaged") from None
    if records:
        one_kind(Kind.of(record["columns"], record["meta"]) for record in records)
        if any(record["columns"].keys() != records[0]["columns"].keys() for record in records):
            raise ValueError("it joins catalogues whose columns differ")
    return records[0] | {"rows": sum(record["rows"] for record in records)} if records else {}


def _number(cell: str) -> float:
    if "_" in cell:
        raise ValueError(cell)
    cell = _FORTRAN_EXPONENT.sub(lambda match: f"{match[1] or ''}e", cell)
    return float(cell.replace(",", ".") if _DECIMAL_COMMA.fullmatch(cell) else cell)


def _commas_are_decimal(layout: Layout) -> bool:
    """Say whether some comma must be a decimal mark, while no point is one."""
    rows = layout.rows[:: max(len(layout.rows) // 2000, 1)]
    cells = [
        cell.lower().replace("d", "e") for row in rows for cell in split(row, layout.delimiter)
    ]
    commas = [cell for cell in cells if _DECIMAL_COMMA.fullmatch(cell)]
    points = any(_DECIMAL_COMMA.fullmatch(cell.replace(".", ",")) for cell in cells if "." in cell)
    return not points and not all(map(_THOUSANDS.fullmatch, commas))


def write_table(table: Table, path: Path, form: str) -> None:
    """Write "ecsv", "csv" or "basic" text. The last two start with a comment of settings."""
    plain = recoded(table, "U")
    with path.open("w", encoding="utf-8", newline="") as file:
        if form == "ecsv":
            for column in plain.itercols():
                column.info.format = None
            lines = ascii.get_writer(ascii.Ecsv, fast_writer=False).write(plain)
            lines.insert(2, f"# # pdfsym_rows: {len(table)}")
            return file.writelines(f"{line}\n" for line in lines)
        kinds = {
            name: [
                "text" if c.dtype.kind == "U" else c.dtype.name,
                None if c.unit is None else str(c.unit),
            ]
            for name, c in plain.columns.items()
        }
        # The settings are percent-encoded, so that a spreadsheet finds nothing in them to split.
        facts = {"meta": table.meta, "columns": kinds, "rows": len(table), "sealed": True}
        record = quote(json.dumps(facts), "")
        about = f"format={table.meta['format_version']} frame={quote(str(table.meta.get('frame')))}"
        delimiter = "," if form == "csv" else " "
        blank = "" if form == "csv" and len(kinds) > 1 else '""'
        file.write(f"# pdfsym {about} settings={record} \n")
        file.write(f"{delimiter.join(map(_as_text, kinds))}\n")
        for start in range(0, len(plain), BLOCK_ROWS):
            columns = [_cells(c[start : start + BLOCK_ROWS], blank) for c in plain.itercols()]
            file.writelines(f"{delimiter.join(row)}\n" for row in zip(*columns, strict=True))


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
