"""Tables of columns that pdfsym has just made."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from pdfsym._base.checks import Array


def table_of(columns: Mapping[str, Array], meta: dict[str, Any] | None = None) -> Table:
    """Return a table that shares some arrays of one length.

    It takes a third of the time of `Table`, which first asks what kind of data each column is.
    """
    table = Table(meta=meta, copy=False)
    for name, values in columns.items():
        masked = isinstance(values, np.ma.MaskedArray)
        column = MaskedColumn(values, copy=False) if masked else values.view(Column)
        column.name = name
        column.parent_table = table
        table.columns[name] = column
    return table
