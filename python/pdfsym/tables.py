"""Tables made without astropy's per-column checks, which cost more than measuring a stamp."""

from typing import Any

from astropy.table import Column, Table

from .checks import Array


def quick_table(columns: dict[str, Array], meta: dict[str, Any]) -> Table:
    """Wrap plain 1-D arrays of one length, without copying them."""
    table = Table()
    for name, values in columns.items():
        column = values.view(Column)
        column._name = name
        column.parent_table = table
        column.indices = []
        table.columns.__setitem__(name, column, validated=True)
    table.meta = meta
    return table
