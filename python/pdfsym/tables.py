"""Tables made without astropy's per-column set-up, which costs more than measuring a stamp."""

import weakref
from typing import Any

import numpy as np
from astropy.table import Column, Table

from .checks import Array

# The attributes of a plain column, as this version of astropy sets them.
_PLAIN = {key: value for key, value in vars(Column([0.0], name="x")).items() if key != "info"}
_OWNED = [key for key, value in _PLAIN.items() if isinstance(value, list | dict)]


def quick_table(columns: dict[str, Array], meta: dict[str, Any]) -> Table:
    """Wrap contiguous 1-D arrays of one length, without copying them."""
    if not {"_name", "_parent_table"} <= _PLAIN.keys():
        return Table(columns, meta=meta, copy=False)
    table = Table()
    parent = weakref.ref(table)
    for name, values in columns.items():
        column = np.ndarray.__new__(Column, values.shape, values.dtype, values)
        attributes = vars(column)
        attributes.update(_PLAIN, _name=name, _parent_table=parent)
        for key in _OWNED:
            attributes[key] = _PLAIN[key].copy()
        table.columns[name] = column
    table.meta = meta
    return table
