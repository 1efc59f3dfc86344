"""Galaxies as NumPy records, which can be sorted, stored and merged by id."""

import numpy as np

from pdfsym._base.checks import Array
from pdfsym.catalogs.repeats import Galaxies
from pdfsym.catalogs.shapes import Shapes


def packed(**columns: Array | None) -> Array:
    """Make a record of each row of the columns that are not None."""
    given = {name: column for name, column in columns.items() if column is not None}
    dtype = np.dtype([(name, x.dtype, x.shape[1:]) for name, x in given.items()], align=True)
    records = np.zeros(len(next(iter(given.values()))), dtype)
    for name, column in given.items():
        if column.ndim == 2 and column.shape[1] < 8:  # NumPy's inner loop would be that short
            for i in range(column.shape[1]):
                records[name][:, i] = column[:, i]
        else:
            records[name] = column
    return records


def has(records: Array, field: str) -> bool:
    """Say whether records have a field."""
    return field in (records.dtype.names or ())


def field_of(records: Array, name: str) -> Array | None:
    """Return a field, if the records have it."""
    return records[name] if has(records, name) else None


def stacked(shapes: Shapes) -> Array:
    """Return (galaxy, e1 e2 R, and U V if there are any)."""
    return np.stack(shapes.columns(), axis=1)


def unstacked(values: Array) -> Shapes:
    """Undo `stacked`."""
    e1, e2, R, *W = np.ascontiguousarray(values.T, float)
    return Shapes(e1, e2, R, (W[0], W[1]) if len(W) == 2 else None)


def merged(records: Array, galaxies: Galaxies, *fields: str) -> Array:
    """Return each galaxy's first record, with those of the fields that exist averaged."""
    found = records.take(galaxies.first)
    for field in (field for field in fields if has(records, field)):
        found[field] = np.transpose([galaxies.mean(column) for column in records[field].T])
    return found
