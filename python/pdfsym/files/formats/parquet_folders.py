"""A folder of Parquet files as one table, as pyarrow, Spark and Dask partition them."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import unquote

import numpy as np
from astropy.table import MaskedColumn, Table

from pdfsym.catalogs.kinds import Kind, one_kind
from pdfsym.files.access import reading, sniff

from . import parquet_io
from .blocks import joined_tables, shared_settings
from .parts import ALL, Part, files_in

_NULL = "__HIVE_DEFAULT_PARTITION__"
_INTEGER, _DECIMAL = re.compile(r"0|-?[1-9]\d{0,17}"), re.compile(r"-?\d+(\.\d+)?([eE][-+]?\d+)?")


def read_table(folder: Path, part: Part = ALL) -> Table:
    """Read its rows, or a share of them. A folder named KEY=VALUE gives its rows that column."""
    files = _parquet_files(folder)
    groups = []
    for index, file in enumerate(files):
        with reading(file):
            groups += [(index, group) for group in range(parquet_io.row_groups(file))]
    # Each part takes the first file's columns, so that it is checked against the other parts.
    wanted: dict[int, list[int]] = {0: []}
    for index, group in groups[part.of(len(groups))]:
        wanted.setdefault(index, []).append(group)
    keys, tables = _keys(folder, files), []
    for index, own in wanted.items():
        with reading(files[index]):
            tables.append(table := parquet_io.read_groups(files[index], own))
        for name in (name for name in keys if name not in table.colnames):
            table[name] = keys[name][np.full(len(table), index)]
        _check_alike(tables[0], table, files[0], files[index], folder)
    whole = joined_tables([table for table in tables if len(table)] or tables[:1])
    whole.meta = shared_settings([table.meta for table in tables])
    return whole


def _parquet_files(folder: Path) -> list[Path]:
    if (folder / "_delta_log").exists():
        raise ValueError("it is a Delta table, whose files may repeat rows: export it as Parquet")
    files = [
        file
        for file in files_in(folder)
        if file.suffix.lower() in (".parquet", ".parq", ".pq") or sniff(file) == "parquet"
    ]
    if not files:
        raise ValueError("it is a directory, and holds no Parquet files")
    return files


def _keys(folder: Path, files: Sequence[Path]) -> dict[str, MaskedColumn]:
    """Return a column for each key of the folders' names, with a row for each file."""
    each = []
    for file in files:
        pairs = (name.split("=", 1) for name in file.relative_to(folder).parts[:-1] if "=" in name)
        each.append({unquote(key): unquote(value) for key, value in pairs})
    names = dict.fromkeys(name for keys in each for name in keys)
    return {name: _typed([keys.get(name, _NULL) for keys in each]) for name in names}


def _typed(words: list[str]) -> MaskedColumn:
    mask, given = [word == _NULL for word in words], {*words} - {_NULL}
    if given and given <= {"true", "false", "True", "False"}:
        return MaskedColumn([word.lower() == "true" for word in words], mask=mask)
    kind: type = str
    if all(map(_INTEGER.fullmatch, given)):
        kind = int
    elif all(map(_DECIMAL.fullmatch, given)) and any("." in word for word in given):
        kind = float
    return MaskedColumn([kind() if word == _NULL else kind(word) for word in words], mask=mask)


def _check_alike(first: Table, table: Table, one: Path, other: Path, folder: Path) -> None:
    both = " and ".join(os.path.relpath(path, folder) for path in (one, other))
    if odd := sorted({*first.colnames} ^ {*table.colnames}):
        raise ValueError(f"{both} are not of one table, as only one has the column {odd[0]}")
    for name in first.colnames:
        units = [str(own[name].info.unit) for own in (first, table)]
        if units[0] != units[1]:
            raise ValueError(f"{both} give column {name} the units {' and '.join(units)}")
    try:
        one_kind(Kind.of(own.colnames, own.meta) for own in (first, table))
    except ValueError as error:
        raise ValueError(f"{both} differ, and {error}") from None
