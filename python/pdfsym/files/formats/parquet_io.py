"""Parquet files: astropy's own, and those of pandas, Spark and the archives."""

import io
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from pdfsym._base.checks import optional_import

from .blocks import BLOCK_ROWS, Blocks, is_plain
from .parts import ALL, Part


def read_table(path: Path, part: Part = ALL) -> Table:
    """Read a table. Nulls are masked, and categories become their values."""
    parquet = optional_import("pyarrow.parquet", "parquet")
    is_astropys = b"table_meta_yaml" in (parquet.read_schema(path).metadata or {})
    if is_astropys and part == ALL:
        return Table.read(path, format="parquet")
    with parquet.ParquetFile(path) as file:
        stored = file.read_row_groups(range(file.num_row_groups)[part.of(file.num_row_groups)])
    if is_astropys:
        parquet.write_table(stored, few := io.BytesIO(), compression="none", use_dictionary=False)
        return Table.read(io.BytesIO(few.getvalue()), format="parquet")
    return Table(
        {field.name: _column(field, stored[i]) for i, field in enumerate(stored.schema)}, copy=False
    )


def _column(field: Any, values: Any) -> Column:
    arrow = optional_import("pyarrow", "parquet")
    is_ = arrow.types
    if is_.is_dictionary(values.type):
        values = values.cast(values.type.value_type)
    if is_.is_decimal(values.type) or is_.is_null(values.type):
        values = values.cast(arrow.float64())
    mask = values.is_null().to_numpy()
    dtype: type | None = None
    if is_.is_integer(values.type) or is_.is_boolean(values.type):
        values = values.fill_null(arrow.scalar(0).cast(values.type))
    elif "string" in str(values.type).split("<")[0]:
        values, dtype = values.cast(arrow.large_string()).fill_null(""), str
    elif "binary" in str(values.type).split("<")[0]:
        values, dtype = values.cast(arrow.large_binary()).fill_null(b""), bytes
    data = np.array(values.to_numpy(), dtype)
    if (
        data.dtype == object
        and len(data)
        and not mask.any()
        and len({np.shape(x) for x in data}) == 1
        and np.ndim(data[0])
    ):
        data = np.stack(list(data))
    unit = (field.metadata or {}).get(b"unit", b"").decode() or None
    return MaskedColumn(data, mask=mask, unit=unit) if mask.any() else Column(data, unit=unit)


def write_table(table: Table, path: Path) -> None:
    """Write a table that is in memory."""
    if is_plain(table) and len(table) > BLOCK_ROWS:
        return write_blocks(Blocks.of(table), path)
    _by_astropy(table, path)


def write_blocks(blocks: Blocks, path: Path) -> None:
    """Let astropy make the schema from one row, and then write a row group for each block."""
    arrow, parquet = (optional_import(name, "parquet") for name in ("pyarrow", "pyarrow.parquet"))
    _by_astropy(blocks.example, path)
    schema = parquet.read_schema(path)
    with parquet.ParquetWriter(path, schema, use_dictionary=False) as writer:
        for columns in blocks.fields(schema.names):
            arrays = [
                arrow.array(x, kind)
                if x.ndim == 1
                else arrow.FixedSizeListArray.from_arrays(x.ravel(), kind.list_size)
                for x, kind in zip(columns, schema.types, strict=True)
            ]
            writer.write_table(arrow.Table.from_arrays(arrays, schema=schema))


def _by_astropy(table: Table, path: Path) -> None:
    if names := [name for name in table.colnames if table[name].dtype.kind == "c"]:
        raise ValueError(f"column {names[0]} is complex, which Parquet cannot hold")
    native = [c.astype(c.dtype.newbyteorder("="), copy=False) for c in table.itercols()]
    Table(native, meta=table.meta, copy=False).write(path, format="parquet")
