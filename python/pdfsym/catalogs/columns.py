"""The names of a catalogue's columns, what happens when two clash, and their missing values."""

from collections.abc import Container, Iterable, Sequence
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from pdfsym import _core
from pdfsym._base.checks import Array

STANDARD = tuple(_core.COLUMNS)
ESTIMATORS = STANDARD[:5]
SHAPES = ("e1", "e2", "R")
SURVEY_WEIGHT, Z_BIN = "survey_weight", "z_bin"
"""What a survey's recipe adds: weights that apply unless others are named, and bins from 0."""

SPINS = dict(_core.EXTENDED_SPINS)
"""The further quantities of extended=True, each with its spin. docs/score.md defines them."""
EXTENDED = tuple(name + end for name, spin in SPINS.items() for end in ("12" if spin else [""]))
"""Their columns. A quantity with a spin is complex, and takes the two columns NAME1 and NAME2."""


def holds_shapes(names: Iterable[str]) -> bool:
    """Say whether a catalogue with these columns has e1 e2 R in place of the estimators."""
    present = set(names)
    return present >= set(SHAPES) and not present >= set(ESTIMATORS)


def is_extended(names: Iterable[str]) -> bool:
    """Say whether a catalogue with these columns has all that joint symmetrisation needs."""
    return set(names) >= {*ESTIMATORS, "beta", *EXTENDED}


def is_scene(names: Iterable[str]) -> bool:
    """Say whether these are the columns of `measure_scene`, whose rows are peaks."""
    return set(names) >= {*SHAPES, "x", "y", "snr", "psf_e1"}


def free_name(name: str, taken: Container[str]) -> str:
    """Return the name for a user's column: its own, with _external added until it is free."""
    while name in taken:
        name += "_external"
    return name


def distinct_names(given: Sequence[str]) -> list[str]:
    """Return a file's names, each once. A repeated one belongs to its last column."""
    names: list[str] = []
    for name in reversed(given):
        names.insert(0, free_name(name, names))
    return names


def put_column(table: Table, name: str, values: Any) -> None:
    """Add one of pdfsym's columns. A user's column of that name is renamed, and never lost."""
    if name in table.colnames:
        table.rename_column(name, free_name(name, table.colnames))
    table[name] = values


def with_gaps(data: Array, mask: Array, **about: Any) -> Column:
    """Return a column of these values, which is a masked one only if some are missing."""
    if mask.any():
        return MaskedColumn(data, mask=mask, copy=False, **about)
    return Column(data, copy=False, **about)


def blanked(column: Any) -> Any:
    """Return a column with nothing under its mask that could be taken for a value.

    Tools that know no masks then see NaN, NaT, empty text, False, or the far end of the integers.
    """
    if not isinstance(column, np.ma.MaskedArray) or column.dtype.names or not column.mask.any():
        return column
    dtype = column.dtype
    null = {"f": np.nan, "c": complex(np.nan, np.nan), "M": "NaT", "m": "NaT", "O": None}
    if dtype.kind in "iu":
        null = {"i": np.iinfo(dtype).min, "u": np.iinfo(dtype).max}
    found = column.copy()
    np.asarray(np.ma.getdata(found))[np.asarray(column.mask)] = null.get(
        dtype.kind, np.zeros((), dtype)
    )
    return found


def attributes_of(column: Any) -> dict[str, Any]:
    """Return the keywords that give a new column the unit and description of this one."""
    return {key: getattr(column, key) for key in ("unit", "description", "meta")}
