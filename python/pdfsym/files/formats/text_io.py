"""Tables read from text, however a person, a spreadsheet or an archive saved it."""

import json
import re
import warnings
from collections.abc import Collection
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from astropy.io import ascii
from astropy.table import Column, MaskedColumn, Table
from astropy.utils.exceptions import AstropyWarning

from pdfsym._base.checks import warn
from pdfsym.catalogs.columns import distinct_names
from pdfsym.catalogs.kinds import Kind, one_kind

from . import archives, own_text
from .text_layout import Layout, decode, find_layout, split

_MISSING = {"", "na", "n/a", "#n/a", "null", "none", "--", "-", "?", "\\n"}
_DECIMAL_COMMA = re.compile(r"[-+]?\d*,\d+([eE][-+]?\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_FORTRAN_EXPONENT = re.compile(r"(?<=[\d.])[dD](?=[-+]?\d+$)|(?<=\.\d\d)(\d*)(?=[-+]\d{3}$)")
_SETTINGS = re.compile(r"#\s*pdfsym\b.*?settings=([\w%.~-]*)")


def read_table(path: Path, numeric: Collection[str], member: str | None = None) -> Table:
    """Read a table. Columns whose lower-case names are in `numeric` must hold numbers."""
    text = decode(path.read_bytes())
    lines = text.split("\n")
    if text.lstrip().startswith("# %ECSV"):
        table = Table.read(lines, format="ascii.ecsv")
        _check_rows(path, text, len(table), table.meta.pop("pdfsym_rows", 0))
        return table
    record = _recorded(lines)
    table = (
        own_text.read_as_written(lines, record)
        if record
        else archives.read_table(text, path, member)
    )
    if table is not None:
        return table
    layout = find_layout(lines)
    if record:
        layout = replace(
            layout,
            names=[
                name.removeprefix("'") if name not in record["columns"] else name
                for name in layout.names
            ],
        )
    _check_rows(path, text, len(layout.rows), record.get("rows", 0))
    kinds = record.get("columns", {})
    table = _parse(layout, [name for name, (dtype, _) in kinds.items() if dtype == "text"])
    for name in table.colnames:
        dtype, unit = kinds.get(name, (None, None))
        if dtype == "text":
            table[name][:] = np.ma.array(
                [x.removeprefix("'") for x in table[name].data.data], mask=table[name].mask
            )
        elif table[name].dtype.kind == "U":
            table[name] = _numbers(table, name, layout, required=name.lower() in numeric)
        if dtype not in (None, "text") and table[name].dtype.kind != "U":
            narrowed = table[name].astype(dtype)
            if narrowed.dtype.kind == "f" or (narrowed == table[name]).all():
                table[name] = narrowed
        table[name].unit = unit
    for name in table.colnames:
        if not np.ma.is_masked(table[name]):
            table.replace_column(name, Column(table[name]))
    table.meta = record.get("meta", {})
    return table


def _check_rows(path: Path, text: str, found: int, written: int) -> None:
    if found < written:
        if not text.endswith("\n"):
            raise ValueError(f"truncated: it ends within row {found} of {written}")
        warn(
            f"{path} was written with {written} rows, and now has {found}. Unless you edited it, "
            "the file is damaged"
        )


def _recorded(lines: list[str]) -> dict[str, Any]:
    """Return what `write_table` recorded, for all the files that were joined into these lines."""
    found = (_SETTINGS.search(line) for line in lines if line.lstrip('"').startswith("#"))
    try:
        records = [json.loads(unquote(match[1])) for match in found if match]
    except json.JSONDecodeError:
        raise ValueError("truncated or corrupt: its line of settings is damaged") from None
    if records:
        one_kind(Kind.of(record["columns"], record["meta"]) for record in records)
        if any(record["columns"].keys() != records[0]["columns"].keys() for record in records):
            raise ValueError("it joins catalogues whose columns differ")
    return records[0] if records else {}


def _parse(layout: Layout, text_columns: list[str]) -> Table:
    """Read the rows."""
    names = distinct_names([name or f"col{index}" for index, name in enumerate(layout.names)])
    if not layout.rows:
        return Table(
            names=names, dtype=[str if n in text_columns else float for n in names], masked=True
        )
    rows = layout.rows
    if layout.delimiter == " ":
        rows = [row.replace("\t", " ").strip() for row in rows]
    separators = len(names) - 1
    for row, number in zip(rows, layout.line_numbers, strict=True):
        if row.count('"') % 2 and f'{layout.delimiter}"' in f"{layout.delimiter}{row}":
            raise ValueError(f"line {number} ends inside quotes; text may not hold line breaks")
        quick = len(row.split()) - 1 if layout.delimiter == " " else row.count(layout.delimiter)
        if (quick != separators or '"' in row) and len(split(row, layout.delimiter)) != len(names):
            raise ValueError(
                f"line {number} has {len(split(row, layout.delimiter))} fields, but the header "
                f"has {len(names)}: {row[:60]!r}"
            )
    options: dict[str, Any] = {"fast_reader": all(map(str.isascii, rows))}
    # Astropy would take a row that starts with # for a comment.
    if text_columns or layout.delimiter == "\t" or any(row.lstrip()[:1] == "#" for row in rows):
        rows = [layout.delimiter.replace("\t", ";").join(_quoted(row, layout)) for row in rows]
    if text_columns:
        options = {"fast_reader": False, "converters": dict.fromkeys(text_columns, str)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", AstropyWarning)
        table = ascii.read(
            rows,
            format="no_header",
            names=names,
            delimiter=layout.delimiter.replace("\t", ";"),
            guess=False,
            **options,
        )
    table = Table(table, masked=True, copy=False)
    unnamed = [name for name, given in zip(names, layout.names, strict=True) if not given]
    table.remove_columns([name for name in unnamed if table[name].mask.all()])
    return table


def _quoted(row: str, layout: Layout) -> list[str]:
    return ['"' + field.replace('"', '""') + '"' for field in split(row, layout.delimiter)]


def _numbers(table: Table, name: str, layout: Layout, required: bool) -> Any:
    """Convert a column that astropy left as text, or return it as it is if it may be text."""
    cells = [cell.strip().replace("−", "-") for cell in table[name].filled("").tolist()]
    missing = np.array([cell.lower() in _MISSING for cell in cells])
    if {cell.lower() for cell in cells} <= {"true", "false"}:
        return MaskedColumn([cell.lower() == "true" for cell in cells])
    values = np.full(len(cells), np.nan)
    for row in np.flatnonzero(~missing):
        try:
            values[row] = _number(cells[row])
        except ValueError:
            if not required:
                return table[name]
            where = f"line {layout.line_numbers[row]}"
            raise ValueError(f"{where}: {cells[row]!r} in column {name} is not a number") from None
    if any("," in cell for cell in cells) and not _commas_are_decimal(layout):
        if not required:
            return table[name]
        example = next(cell for cell in cells if "," in cell)
        raise ValueError(
            f"the comma of {example!r} in column {name} may mark decimals or thousands: save the "
            "file with one decimal mark and no thousands separators"
        )
    return MaskedColumn(values, mask=missing) if required or not missing.all() else table[name]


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
