"""Columns to and from Arrow's arrays. A masked value is a null."""

import json
import math
from typing import Any

import numpy as np
from astropy.table import Column

from pdfsym._base.checks import Array, optional_import
from pdfsym.catalogs.columns import blanked, with_gaps

from .blocks import holds_zeros, is_utf8


def _arrow() -> Any:
    return optional_import("pyarrow", "parquet")


def field_of(column: Column) -> Any:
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


def array_of(values: Array, field: Any) -> Any:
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


def column_of(field: Any, values: Any) -> Column:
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
        data[~mask], missing[~mask] = (own.reshape(-1, *shape[1:]) for own in cells)
        return data, missing
    return np.require(values.to_numpy(), requirements="W"), mask


def _one_length(lists: Any) -> int:
    """Return the length of all the lists that are not null; 0 if they differ."""
    if hasattr(lists.type, "list_size"):
        return lists.type.list_size
    compute = optional_import("pyarrow.compute", "parquet")
    lengths = compute.list_value_length(lists).drop_null().unique().to_pylist()
    return lengths[0] if len(lengths) == 1 else 0
