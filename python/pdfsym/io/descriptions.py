"""The description that astropy keeps beside a table in HDF5 and Parquet.

Other tools carry it along unchanged when they add, drop or join columns and rows. So the stored
columns decide what the table holds, and the description only adds to those that are still there.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table, meta, serialize
from astropy.utils.data_info import serialize_context_as

from pdfsym._base.checks import warn
from pdfsym._base.columns import UNREAD, Keep, blank_of

_COMPOSITE = "__serialized_columns__"
MASK = ".mask"
"""The ending of a column that says which values of another are missing."""


def decomposed(table: Table) -> Table:
    """Return a table in which times, coordinates and their like are ordinary columns."""
    with serialize_context_as("parquet"):
        return serialize.represent_mixins_as_columns(table, exclude_classes=(MaskedColumn,))


def description_of(table: Table) -> list[str]:
    """Return the lines of YAML for a table of ordinary columns."""
    return meta.get_yaml_from_table(table)


def described(table: Table, lines: Sequence[str], *, with_units: bool = True) -> Table:
    """Give stored columns their settings, units, masks and classes. There may be no lines."""
    try:
        header = meta.get_header_from_yaml(lines) if lines else {"datatype": []}
    except meta.YamlParseError:
        raise ValueError(
            "truncated or corrupt: its description of the columns is damaged"
        ) from None
    table.meta.update(header.get("meta") or {})
    entries = {entry["name"]: entry for entry in header["datatype"]}
    for name in entries.keys() & set(table.colnames):
        for key in entries[name].keys() & {"description", "format", "meta", *["unit"] * with_units}:
            try:
                setattr(table[name], key, entries[name][key])
            except ValueError:  # a format that does not suit the column's new type
                continue
    recipes = table.meta.pop(_COMPOSITE, {})
    masked = {
        name for name, recipe in recipes.items() if recipe["__class__"].endswith(".MaskedColumn")
    }
    for name in table.colnames:
        if name in masked or name + MASK not in entries:
            _apply_mask(table, name, is_expected=name in masked and name + MASK in entries)
    whole = {
        name: recipe
        for name, recipe in recipes.items()
        if name not in masked and set(_stored_names(recipe)) <= set(table.colnames)
    }
    if not whole:
        return table
    table.meta[_COMPOSITE] = whole
    return serialize._construct_mixins_from_columns(table)


def kept_names(stored: Collection[str], keep: Keep) -> list[str]:
    """Return the stored columns to read, with their masks and parts. There is at least one."""
    names = [name for name in stored if keep(name) or keep(name.partition(".")[0])]
    return names or list(stored)[:1]


def with_unread(table: Table, stored: Collection[str], keep: Keep) -> Table:
    """Record the columns that `kept_names` left out."""
    kept = set(kept_names(stored, keep))
    unread = [name for name in stored if name not in kept and not name.endswith(MASK)]
    if unread:
        table.meta[UNREAD] = unread
    return table


def _apply_mask(table: Table, name: str, is_expected: bool) -> None:
    column, mask = table.columns.get(name), table.columns.get(name + MASK)
    if mask is not None and column is not None and (mask.dtype, mask.shape) == (bool, column.shape):
        missing = np.ma.getmaskarray(column) | np.ma.filled(mask.data, False)
        table.replace_column(name, MaskedColumn(column, mask=missing, copy=False), copy=False)
        table.remove_column(name + MASK)
    elif is_expected and isinstance(column, Column) and not _shows_gaps(column):
        missing = column.dtype.kind in "iu" and column.data == blank_of(column.dtype)
        if np.any(missing):
            table.replace_column(name, MaskedColumn(column, mask=missing, copy=False), copy=False)
        else:
            warn(
                f"column {name} had missing values, but the column {name}{MASK}, which marked "
                "them, is gone. Any such rows that remain now show values that mean nothing"
            )


def _shows_gaps(column: Column) -> bool:
    return np.ma.is_masked(column) or (column.dtype.kind == "f" and bool(np.isnan(column).any()))


def _stored_names(recipe: Mapping[str, Any]) -> Iterator[str]:
    for part in recipe.values():
        if isinstance(part, serialize.SerializedColumn):
            yield from [part["name"]] if isinstance(part.get("name"), str) else _stored_names(part)
