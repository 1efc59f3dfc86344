"""Parquet files: ours, and those of astropy, pandas, Spark and the archives."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, Table

from pdfsym._base.checks import optional_import, warn
from pdfsym.catalogs.columns import distinct_names
from pdfsym.catalogs.rows import IN_ATTRS

from .arrow_columns import array_of, column_of, field_of
from .blocks import Blocks
from .descriptions import decomposed, described, description_of
from .parts import ALL, Part

_UNITS = "pdfsym_units"
_DESCRIPTION, _ATTRS = b"table_meta_yaml", b"PANDAS_ATTRS"


def _parquet() -> Any:
    return optional_import("pyarrow.parquet", "parquet")


def read_table(path: Path, part: Part = ALL) -> Table:
    """Read a table, or a share of its row groups."""
    groups = range(count := row_groups(path))
    return read_groups(path, groups[part.of(count)])


def row_groups(path: Path) -> int:
    """Count a file's groups of rows."""
    return _parquet().read_metadata(path).num_row_groups


def read_groups(path: Path, groups: Sequence[int]) -> Table:
    """Read some groups of rows."""
    with _parquet().ParquetFile(path) as file:
        stored, notes = file.read_row_groups(groups), file.metadata.metadata or {}
    names = distinct_names(stored.schema.names)
    table = Table(list(map(column_of, stored.schema, stored.columns)), names=names, copy=False)
    notes = {**(stored.schema.metadata or {}), **notes}
    attrs, lines = _attrs(notes), notes.get(_DESCRIPTION, b"").decode().splitlines()
    for name, unit in attrs.get(_UNITS, {}).items():
        if name in names and table[name].unit is None and unit != "deg":
            warn(
                f"column {name} of {path.name} was written in {unit}, and has lost its unit since. "
                "Check its values, as a position without a unit is taken to be in degrees"
            )
    table.meta = dict(attrs.get(IN_ATTRS, {}))
    return described(table, lines, with_units=_UNITS not in attrs)


def _attrs(notes: dict[bytes, bytes]) -> dict[str, Any]:
    """Return what pandas keeps in `DataFrame.attrs`, from either of the places that it writes."""
    with suppress(ValueError, TypeError, AttributeError):
        of_arrow = json.loads(notes.get(b"pandas", "{}")).get("attributes") or {}
        return dict(of_arrow) | json.loads(notes.get(_ATTRS, "{}"))
    return {}


def write_table(table: Table, path: Path) -> None:
    """Write a table that is in memory."""
    write_blocks(Blocks.of(decomposed(table)), path, table.meta)


def write_blocks(blocks: Blocks, path: Path, settings: Any = None) -> None:
    """Write a row group for each block."""
    arrow, example = optional_import("pyarrow", "parquet"), blocks.example
    fields = list(map(field_of, example.itercols()))
    schema = arrow.schema(fields, _notes(example, example.meta if settings is None else settings))
    texts = [own.name for own in fields if own.type == arrow.string()]
    with _parquet().ParquetWriter(path, schema, use_dictionary=texts) as writer:
        for columns in blocks.columns():
            arrays = list(map(array_of, columns, fields))
            writer.write_table(arrow.Table.from_arrays(arrays, schema=schema))


def _notes(example: Table, settings: Any) -> dict[bytes, str]:
    """Describe a table to pandas, which keeps its attrs through edits, and to astropy."""
    units = {name: str(c.unit) for name, c in example.items() if str(c.unit or "")}
    attrs = {IN_ATTRS: settings, _UNITS: units}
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
