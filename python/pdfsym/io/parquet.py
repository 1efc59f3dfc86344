"""Parquet files and folders: ours, and those of astropy, pandas, Spark and the archives."""

import json
import math
import os
import re
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from pdfsym._base.checks import Array, optional_import
from pdfsym._base.columns import (
    IN_ATTRS,
    Keep,
    Kind,
    all_names,
    blanked,
    distinct_names,
    one_kind,
    with_gaps,
)
from pdfsym._base.pandas_units import UNITS_IN_ATTRS, restore_angles, units_as_attrs

from .blocks import Blocks, holds_zeros, is_utf8, joined_tables, shared_settings
from .descriptions import decomposed, described, description_of, kept_names, with_unread
from .errors import reading, refusing_damage
from .inputs import Share, files_in, sniff

_DESCRIPTION, _ATTRS = b"table_meta_yaml", b"PANDAS_ATTRS"
_NULL = "__HIVE_DEFAULT_PARTITION__"
_INTEGER, _DECIMAL = re.compile(r"0|-?[1-9]\d{0,17}"), re.compile(r"-?\d+(\.\d+)?([eE][-+]?\d+)?")


def _parquet() -> Any:
    return optional_import("pyarrow.parquet", "parquet")


def read_table(path: Path, share: Share, keep: Keep, verify: bool) -> Table:
    """Read a share of the row groups of a file."""
    groups = range(_parquet().read_metadata(path).num_row_groups)
    return _read_groups(path, groups[share.of(len(groups))], keep, verify)


def _read_groups(path: Path, groups: Sequence[int], keep: Keep, verify: bool) -> Table:
    with _parquet().ParquetFile(path, page_checksum_verification=verify) as file:
        every = file.schema_arrow.names
        names = kept_names(every, keep)
        distinct = list(dict.fromkeys(names))
        with refusing_damage():
            stored = file.read_row_groups(groups, None if names == every else distinct)
        notes = {**(stored.schema.metadata or {}), **(file.metadata.metadata or {})}
    names = distinct_names(stored.schema.names)
    table = Table(list(map(_column_of, stored.schema, stored.columns)), names=names, copy=False)
    attrs = _attrs(notes)
    restore_angles(table, attrs)
    table.meta = dict(attrs.get(IN_ATTRS, {}))
    lines = notes.get(_DESCRIPTION, b"").decode().splitlines()
    return with_unread(described(table, lines, with_units=UNITS_IN_ATTRS not in attrs), every, keep)


def _attrs(notes: dict[bytes, bytes]) -> dict[str, Any]:
    """Return what pandas keeps in `DataFrame.attrs`, from either of the places that it writes."""
    with suppress(ValueError, TypeError, AttributeError):
        of_arrow = json.loads(notes.get(b"pandas", "{}")).get("attributes") or {}
        return dict(of_arrow) | json.loads(notes.get(_ATTRS, "{}"))
    return {}


def write_table(table: Table, path: Path) -> None:
    """Write a table that is in memory."""
    plain = decomposed(table)
    write_blocks(Blocks.of(plain), path, {IN_ATTRS: table.meta, **units_as_attrs(plain)})


def write_blocks(blocks: Blocks, path: Path, attrs: dict[str, Any] | None = None) -> None:
    """Write a row group for each block."""
    arrow, example = _arrow(), blocks.example
    fields = list(map(_field_of, example.itercols()))
    attrs = attrs or {
        IN_ATTRS: example.meta,
        UNITS_IN_ATTRS: units_as_attrs(example)[UNITS_IN_ATTRS],
    }
    schema = arrow.schema(fields, _notes(example, attrs))
    texts = [field.name for field in fields if field.type == arrow.string()]
    options = {"use_dictionary": texts, "write_page_checksum": True}
    with _parquet().ParquetWriter(path, schema, **options) as writer:
        for columns in blocks.columns():
            arrays = list(map(_array_of, columns, fields))
            writer.write_table(arrow.Table.from_arrays(arrays, schema=schema))


def _notes(example: Table, attrs: dict[str, Any]) -> dict[bytes, str]:
    """Describe a table to pandas, which keeps its attrs through edits, and to astropy."""
    # Without these types, pandas would round integers that have nulls to floats.
    nullable = {"i": "Int{}", "u": "UInt{}", "b": "boolean"}
    columns = [
        {
            "name": name,
            "field_name": name,
            "pandas_type": c.dtype.name,
            "numpy_type": nullable[c.dtype.kind].format(8 * c.dtype.itemsize),
            "metadata": None,
        }
        for name, c in example.items()
        if c.dtype.kind in nullable and c.ndim == 1 and np.ma.is_masked(c)
    ]
    of_pandas = {"index_columns": [], "column_indexes": [], "columns": columns, "attributes": attrs}
    lengths = {
        f"table::len::{name}".encode(): str(_width(c))
        for name, c in example.items()
        if c.dtype.kind in "SU"
    }
    return lengths | {
        _ATTRS: json.dumps(attrs),
        b"pandas": json.dumps(of_pandas),
        _DESCRIPTION: "\n".join(description_of(example)),
    }


def _width(text: Column) -> int:
    """Astropy cuts text to this many characters, and reads a null as the word None."""
    width = text.dtype.itemsize // (4 if text.dtype.kind == "U" else 1)
    return max(width, len("None")) if np.ma.is_masked(text) else width


def read_folder(folder: Path, share: Share, keep: Keep, verify: bool) -> Table:
    """Read its rows, or a share of them. A folder named KEY=VALUE gives its rows that column."""
    files = _parquet_files(folder)
    groups = []
    for index, file in enumerate(files):
        with reading(file):
            groups += [
                (index, group) for group in range(_parquet().read_metadata(file).num_row_groups)
            ]
    # Each part takes the first file's columns, so that it is checked against the other parts.
    wanted: dict[int, list[int]] = {0: []}
    for index, group in groups[share.of(len(groups))]:
        wanted.setdefault(index, []).append(group)
    keys, tables = _keys(folder, files), []
    for index, of_file in wanted.items():
        with reading(files[index]):
            table = _read_groups(files[index], of_file, keep, verify)
            tables.append(table)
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
    return {name: _key_column([keys.get(name, _NULL) for keys in each]) for name in names}


def _key_column(words: list[str]) -> MaskedColumn:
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
    odd = sorted({*all_names(first)} ^ {*all_names(table)})
    if odd:
        raise ValueError(f"{both} are not of one table, as only one has the column {odd[0]}")
    for name in first.colnames:
        units = [str(either[name].info.unit) for either in (first, table)]
        if units[0] != units[1]:
            raise ValueError(f"{both} give column {name} the units {' and '.join(units)}")
    try:
        one_kind(Kind.of(either.colnames, either.meta) for either in (first, table))
    except ValueError as error:
        raise ValueError(f"{both} differ, and {error}") from None


def _arrow() -> Any:
    return optional_import("pyarrow", "parquet")


def _field_of(column: Column) -> Any:
    """Return a column's field. Its notes go with it through edits, and go if it is replaced."""
    arrow, dtype = _arrow(), column.dtype
    notes = {"unit": str(column.unit)} if str(column.unit or "") else {}
    if dtype.kind in "SMmO":  # Arrow has no type that is just the same
        notes["numpy"] = dtype.kind if dtype.kind in "SO" else dtype.name
    if dtype.kind == "O":
        kind = arrow.list_(arrow.from_numpy_dtype(column[0].dtype.newbyteorder("=")))
    elif is_utf8(column):
        kind = arrow.string()
    else:
        kind = arrow.from_numpy_dtype(dtype.newbyteorder("="))
    if column.ndim > 1:
        kind = arrow.list_(kind, math.prod(column.shape[1:]))
        notes["shape"] = json.dumps(column.shape[1:])
    return arrow.field(column.name, kind, metadata=notes or None)


def _array_of(values: Array, field: Any) -> Any:
    """Convert a plain or masked array to a field's type."""
    arrow, mask = _arrow(), np.ma.getmaskarray(values).ravel()
    kind = field.type.value_type if values.ndim > 1 else field.type
    data = np.ma.getdata(values).ravel()
    if data.dtype.kind == "O":
        return arrow.array([cell.astype(cell.dtype.newbyteorder("=")) for cell in data], kind)
    if data.dtype.kind in "SU" and holds_zeros(data):
        data = data.astype(object)
    flat = arrow.array(data, mask=mask if mask.any() else None)
    flat = flat.combine_chunks() if isinstance(flat, arrow.ChunkedArray) else flat
    if values.ndim == 1:
        return flat.cast(kind)
    return arrow.FixedSizeListArray.from_arrays(flat.cast(kind), field.type.list_size)


def _column_of(field: Any, values: Any) -> Column:
    """Convert a chunked array. Categories become their values, and equal lists an axis."""
    notes = {key.decode(): x.decode() for key, x in (field.metadata or {}).items() if key.isascii()}
    wanted = notes.get("numpy", "")
    data, mask = _numpy(values, wanted)
    if data.dtype.kind in "Mm" and wanted[:4] == data.dtype.name[:4]:
        as_written = data.astype(wanted)
        data = as_written if np.array_equal(as_written, data, equal_nan=True) else data
    if data.ndim > 1 and math.prod(shape := json.loads(notes.get("shape", "[0]"))) == data.shape[1]:
        data, mask = data.reshape(-1, *shape), mask.reshape(-1, *shape)
    return blanked(with_gaps(data, mask, unit=notes.get("unit") or None))


def _numpy(values: Any, wanted: str) -> tuple[Array, Array]:
    """Return the values, and which of them are null."""
    arrow = _arrow()
    is_ = arrow.types
    if is_.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if is_.is_decimal(values.type) or is_.is_null(values.type):
        values = values.cast(arrow.float64())
    mask, name = values.is_null().to_numpy(), str(values.type).split("<")[0]
    if is_.is_integer(values.type) or is_.is_boolean(values.type):
        values = values.fill_null(arrow.scalar(0).cast(values.type))
    elif "string" in name or "binary" in name:
        as_bytes = wanted == "S" or "binary" in name
        kind, empty = (arrow.large_binary(), b"") if as_bytes else (arrow.large_string(), "")
        coded = values.cast(kind).fill_null(empty).combine_chunks().dictionary_encode()
        words = np.array(coded.dictionary.to_pylist(), type(empty))
        return words[coded.indices.to_numpy()], mask
    elif "list" in name and wanted != "O" and (length := _one_length(values)):
        cells = _numpy(optional_import("pyarrow.compute", "parquet").list_flatten(values), wanted)
        shape = len(values), length, *cells[0].shape[1:]
        data, missing = np.zeros(shape, cells[0].dtype), np.ones(shape, bool)
        data[~mask], missing[~mask] = (cell.reshape(-1, *shape[1:]) for cell in cells)
        return data, missing
    return np.require(values.to_numpy(), requirements="W"), mask


def _one_length(lists: Any) -> int:
    """Return the length of all the lists that are not null; 0 if they differ."""
    if hasattr(lists.type, "list_size"):
        return lists.type.list_size
    compute = optional_import("pyarrow.compute", "parquet")
    lengths = compute.list_value_length(lists).drop_null().unique().to_pylist()
    return lengths[0] if len(lengths) == 1 else 0
