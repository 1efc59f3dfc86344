"""What a survey's recipe is, and what the recipes share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array, Floats, filled
from pdfsym._base.columns import Keep, all_names, as_table, raw_columns
from pdfsym.catalog.rows import FALSE_WORDS, TRUE_WORDS, failed


class SurveyTable:
    """A survey's columns, by any of their names and in any letter case.

    The parts of a column of pairs, such as gauss_g, are named gauss_g_1 and gauss_g_2.
    """

    def __init__(self, table: Table, survey: str) -> None:
        self.table, self._survey = as_table(table), survey
        for name, column in table.items():
            shape = np.shape(column)[1:]
            for index in np.ndindex(shape) if shape in ((2,), (2, 2)) else ():
                part = name + "".join(f"_{i + 1}" for i in index)
                self.table.add_column(
                    column[:, *index], name=part, copy=False, rename_duplicate=True
                )
        self._names = {name.lower(): name for name in reversed(self.table.colnames)}

    def __len__(self) -> int:
        return len(self.table)

    def find(self, *names: str) -> str | None:
        """Return the table's own spelling of the first of these names that it has."""
        for name in names:
            spelling = name if name in self.table.colnames else self._names.get(name.lower())
            if spelling:
                return spelling
        return None

    def raw(self, *names: str) -> Any:
        """Return the first of these columns, as it is."""
        spelling = self.find(*names)
        if spelling is None:
            raise ValueError(
                f"survey={self._survey!r} needs the column {' or '.join(names)}, but the catalogue "
                f"has only {' '.join(all_names(self.table))}"
            )
        return self.table[spelling]

    def numbers(self, *names: str) -> Floats:
        """Return the first of these columns, with NaN where its measurement failed."""
        column = self.raw(*names)
        if column.dtype.kind in "SU":  # as archives write truth values in text files
            words = np.char.lower(np.char.strip(np.ma.filled(column, "").astype(str)))
            if np.isin(words, (*TRUE_WORDS, *FALSE_WORDS, "")).all():
                return np.where(words == "", np.nan, np.isin(words, TRUE_WORDS))
        (values,) = raw_columns({column.info.name: column}, [column.info.name]).values()
        return np.where(failed(values), np.nan, filled(values))

    def passes(self, name: str, test: Callable[[Floats], Array]) -> Array:
        """Say which rows pass a test on a column; all of them, if it is not there."""
        return test(self.numbers(name)) if self.find(name) else np.ones(len(self), bool)

    def bins(self, first: int, *names: str) -> Array | None:
        """Return tomographic bins that start from `first` as ones from 0, with −1 for none."""
        if not self.find(*names):
            return None
        return np.nan_to_num(self.numbers(*names) - first, nan=-1).clip(-1, 1000).astype(np.int16)


@dataclass(frozen=True)
class Calibrated:
    """What a recipe makes of a survey's table."""

    e1: Floats
    e2: Floats
    """In the axes west and north."""
    R: Floats
    weight: Floats
    selected: Array
    z_bin: Array | None
    """From 0; −1 for none."""
    steps: list[str]
    """What was done, for a result to name."""
    more: dict[str, Any] = field(default_factory=dict)
    """Further columns, such as ra dec or z, by their usual names."""


@dataclass(frozen=True)
class Recipe:
    """A survey's published way from its catalogue to shear."""

    name: str
    title: str
    marks: tuple[str, ...]
    """Sets of columns, in lower case, any of which gives the survey's catalogue away."""
    columns: str
    """A pattern for the lower-case names of all that `calibrate` reads, beyond the usual ones."""
    calibrate: Callable[[SurveyTable], Calibrated]
    psf_columns: str = ""
    """The like pattern for what `psf` reads."""
    psf: Callable[[SurveyTable], dict[str, Any]] = lambda _: {}
    """Gives those of psf_e1, psf_e2 and psf_T that the survey has in another form."""
    m: Mapping[str, tuple[float, ...]] = field(default_factory=dict)
    """Each bin's multiplicative bias, where it is published apart from the catalogue. The first
    counts whose key is part of a step that `calibrate` names.
    """
    subtracts_mean: bool = False
    """Whether its two-point statistics are of shapes less their mean in each bin and field."""
    border: float = np.inf
    """The declination between its two fields."""
    upper_edges: bool = False
    """Whether a redshift on an edge belongs to the bin below."""
    is_layout: Callable[[Any], bool] | None = None
    """Says whether an open HDF5 file spreads the catalogue over groups, as the survey's do."""
    read_layout: Callable[[Any, Path, Keep], Table] | None = None
    """Joins those."""


PHOTO_Z = "z from its photometric redshifts"
"""The step that gives a catalogue its column z."""


def with_photo_z(table: SurveyTable, name: str, shapes: Calibrated) -> Calibrated:
    """Add the survey's column of redshifts as z, unless a user has given one."""
    if table.find("z") or not table.find(name):
        return shapes
    return replace(
        shapes, steps=[*shapes.steps, PHOTO_Z], more=shapes.more | {"z": table.raw(name)}
    )


def bin_means(values: Floats, weight: Floats, z_bin: Array | None, bins: int = 0) -> Floats:
    """Return the weighted mean in each of at least so many bins, and after them 0 for no bin."""
    index = np.zeros(len(weight), int) if z_bin is None else z_bin
    used = (index >= 0) & (weight > 0) & np.isfinite(values)
    count = max(bins, index.max(initial=0) + 1) + 1
    sums, total = (np.bincount(index[used], x[used], count) for x in (values * weight, weight))
    return sums / np.where(total > 0, total, np.inf)


def of_rows(means: Floats, z_bin: Array | None) -> Floats:
    """Give each row its bin's value of `bin_means`."""
    return means[:1] if z_bin is None else means[z_bin]
