"""Several catalogues that stand for one, and what they must agree on."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import in_unit, warn
from pdfsym.catalogs.columns import holds_shapes
from pdfsym.catalogs.copies import holds_copies
from pdfsym.catalogs.cuts import FINGERPRINT
from pdfsym.catalogs.rows import as_table, axes_of, column_names, field_distortion, one_axes

from .access import split_member
from .blocks import joined_tables
from .catalogs import read_catalog


@dataclass(frozen=True)
class Settings:
    """What must be alike in all parts of a catalogue."""

    axes: str
    distortion: str
    holds_shapes: bool
    holds_copies: bool = False

    @classmethod
    def of(cls, catalog: Any) -> "Settings":
        """Read a catalogue's."""
        names = column_names(catalog)
        kinds = holds_shapes(names), holds_copies(names)
        return cls(axes_of(catalog), field_distortion(catalog), *kinds)

    @classmethod
    def shared(cls, each: Sequence["Settings"]) -> "Settings":
        """Return those of all the parts, or say how they differ."""
        one_axes(settings.axes for settings in each)
        if len({settings.distortion for settings in each}) > 1:
            raise ValueError("some catalogues include the field distortion, and others do not")
        if len({settings.holds_shapes for settings in each}) > 1:
            raise ValueError("a catalogue of e1 e2 R cannot be mixed with one of estimators")
        if len({settings.holds_copies for settings in each}) > 1:
            raise ValueError("a catalogue with sheared copies cannot be mixed with one without")
        return each[0]


def sources_of(catalog: Any) -> list[Any]:
    """Return the parts of a catalogue: each a table, a file's name, or a function that reads
    one.
    """
    sources = list(catalog) if isinstance(catalog, list | tuple) else [catalog]
    if not sources:
        raise ValueError("the sample is empty: the list of catalogues has none")
    refuse_twice(source for source in sources if isinstance(source, str | os.PathLike))
    return sources


def refuse_twice(names: Iterable[Any]) -> None:
    """Refuse a file that is named twice, by any path."""
    seen = set()
    for name in names:
        path, member = split_member(name)
        if (key := (path.resolve(), member)) in seen:
            raise ValueError(f"a catalogue is given twice, and would be counted twice: {name}")
        seen.add(key)


def load(source: Any) -> Any:
    """Return a part's table."""
    if isinstance(source, str | os.PathLike):
        return read_catalog(source)
    return source() if callable(source) else source


def as_one(catalog: Any) -> Any:
    """Read all parts into one table, in the units of the first."""
    parts = [load(source) for source in sources_of(catalog)]
    if len(parts) == 1:
        return parts[0]
    tables = [as_table(part) for part in parts]
    tables = [table for table in tables if len(table)] or tables[:1]
    Settings.shared([Settings.of(table) for table in tables])
    for table in tables:
        if "flags" not in table.colnames:
            table["flags"] = np.zeros(len(table), np.int32)
    names = [name for name in tables[0].colnames if all(name in t.colnames for t in tables)]
    if lacking := sorted({name for table in tables for name in table.colnames} - set(names)):
        warn(f"not all catalogues have the columns {' '.join(lacking)}, which were left out")
    for name in names:
        _in_one_unit(tables, name)
    whole = joined_tables([table[names] for table in tables])
    whole.meta = {key: value for key, value in tables[0].meta.items() if key != FINGERPRINT}
    return whole


def _in_one_unit(tables: list[Table], name: str) -> None:
    units = [getattr(table[name], "unit", None) for table in tables]
    if len(set(map(str, units))) == 1:
        return
    unit = "deg" if name in ("ra", "dec") else next(str(own) for own in units if own is not None)
    if None in units and name not in ("ra", "dec") and len(set(map(str, units))) > 2:
        raise ValueError(f"column {name} has several units in the catalogues, and in some none")
    for table in tables:
        table[name] = np.ma.array(in_unit(f"column {name}", table[name], unit), subok=False)
        table[name].unit = unit
