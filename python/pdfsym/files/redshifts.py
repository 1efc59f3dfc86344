"""Redshift distributions, as arrays, tables or files."""

import os
import re
from collections.abc import Sized
from typing import Any

import numpy as np

from pdfsym._base.checks import Floats, finite_array
from pdfsym.catalogs.rows import column_names, raw_columns

from .access import reading, split_member
from .formats.tables import read_table

Distribution = tuple[Floats, Floats]
"""Rising redshifts z, and n(z) in any normalisation."""

_Z, _N = ("z_mid", "z", "redshift"), re.compile(r"(n|nz|n_z|pz|p_z|dndz|bin)_?(\d*)")
_MOST_Z = 20


def distributions(given: Any, name: str) -> list[Distribution]:
    """Return n(z) for each tomographic bin, from (z, n), a list of those, a table or a file."""
    if isinstance(given, str | os.PathLike):
        table = read_table(given)
        with reading(split_member(given)[0]):
            return distributions(table, name)
    if hasattr(given, "keys") or getattr(getattr(given, "dtype", None), "names", None):
        pairs = _of_table(given, name)
    elif _is_pair(given):
        pairs = [given]
    elif _length(given) and all(map(_is_pair, given)):
        pairs = list(given)
    else:
        raise ValueError(f"{name} must be (z, n), a list of those, a table or a file")
    return [_checked(z, n, name) for z, n in pairs]


def _length(given: Any) -> int:
    return len(given) if isinstance(given, Sized) and np.iterable(given) else 0


def _is_pair(given: Any) -> bool:
    return _length(given) == 2 and all(_length(x) and np.ndim(x[0]) == 0 for x in given)


def _of_table(table: Any, name: str) -> list[tuple[Any, Any]]:
    names = column_names(table)
    lower = {str(column).lower(): column for column in names}
    z = next((lower[column] for column in _Z if column in lower), None)
    found = [(int(m[2] or -1), lower[key]) for key in lower if (m := _N.fullmatch(key))]
    if z is not None and not found and len(names) == 2:
        found = [(0, next(column for column in names if column != z))]
    if z is None or not found:
        raise ValueError(
            f"{name} needs a column z or Z_MID, and n or BIN1 BIN2 …; it has "
            f"{' '.join(map(str, names))}"
        )
    raw_columns(table, [z])
    numbered = [each for each in found if each[0] >= 0] or found[:1]
    columns = [finite_array(f"column {own}", table[own]) for _, own in sorted(numbered)]
    return [(table[z], n) for column in columns for n in np.atleast_2d(column.T)]


def _checked(z: Any, n: Any, name: str) -> Distribution:
    z, n = finite_array(f"z of {name}", z), finite_array(f"n of {name}", n)
    if z.ndim != 1 or z.shape != n.shape or z.size < 2:
        raise ValueError(
            f"z and n of {name} must have one length of 2 or more, not {z.shape} and {n.shape}"
        )
    if (np.diff(z) <= 0).any() or z[0] < 0 or z[-1] > _MOST_Z:
        raise ValueError(f"z of {name} must rise strictly, from 0 or more to at most {_MOST_Z}")
    if not n.sum() > -10 * n.clip(max=0).sum():
        raise ValueError(f"n of {name} is no distribution, as it is zero or largely negative")
    return z, n
