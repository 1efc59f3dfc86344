"""The base class of results."""

import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np
from astropy.table import Table

from .plots import with_error


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """By default its 1-D arrays are the columns of its table, and its other fields the settings."""

    shown: ClassVar[tuple[str, ...]] = ()
    """The columns that `repr` prints, unless they say nothing."""
    rounded: ClassVar[tuple[str, ...]] = ()
    """The settings that are measured numbers, which it prints to a few digits."""

    def to_table(self) -> Table:
        """Return a row for each bin or group, with the settings in meta."""
        values = {each.name: getattr(self, each.name) for each in fields(self)}
        arrays = {name: x for name, x in values.items() if isinstance(x, np.ndarray)}
        meta = {name: x for name, x in values.items() if name not in arrays and x is not None}
        return Table({name: x for name, x in arrays.items() if x.ndim == 1}, meta=meta)

    @classmethod
    def from_table(cls, table: Table) -> Self:
        """Return the result that a table from `to_table` holds."""
        values: dict[str, Any] = {}
        for each in fields(cls):
            if each.name in table.meta:
                setting = table.meta[each.name]
                values[each.name] = tuple(setting) if isinstance(setting, list) else setting
            elif each.name in table.colnames:
                column = _plain(table[each.name])
                values[each.name] = column.item() if each.type in (int, float, str) else column
        return cls(**values)

    def _with_errors(self, *names: str) -> str:
        pairs = {name: (getattr(self, name), getattr(self, f"{name}_err")) for name in names}
        return ", ".join(f"{name}={with_error(*pair)}" for name, pair in pairs.items())

    def __eq__(self, other: object) -> bool:
        names = (each.name for each in fields(self) if each.compare)
        return type(other) is type(self) and all(
            _same(getattr(self, name), getattr(other, name)) for name in names
        )

    def __repr__(self) -> str:
        table = self.to_table()
        shown = [name for name in self.shown if name in table.colnames]
        telling = [name for name in shown if table[name].dtype.kind != "U" or any(table[name])]
        for name in telling:
            if table[name].dtype.kind == "f":
                table[name].format = ".2g" if name.endswith("_err") else ".5g"
        settings = ", ".join(
            f"{k}={v:.4g}" if k in self.rounded else f"{k}={v!r}"
            for k, v in table.meta.items()
            if not isinstance(v, tuple)
        )
        lines = table[telling].pformat(max_lines=45, max_width=-1)
        return "\n".join([f"{type(self).__name__}({settings})", *lines])


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class CatalogResult(Result):
    """A result that says how its catalogue was calibrated."""

    survey: str | None = None
    """The survey whose recipe was applied."""
    calibration: str | None = None
    """How the shapes of another code's catalogue were brought to shear."""


def for_json(value: Any) -> Any:
    """Convert to what strict JSON can hold, with None for NaN and infinity."""
    if isinstance(value, Table):
        return [{name: for_json(row[name]) for name in value.colnames} for row in value]
    if isinstance(value, dict):
        return {key: for_json(item) for key, item in value.items()}
    if value is np.ma.masked:
        return None
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [for_json(item) for item in value]
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _same(a: Any, b: Any) -> bool:
    return np.array_equal(a, b, equal_nan=np.asarray(a).dtype.kind == "f")


def _plain(column: Any) -> Any:
    values = np.ma.filled(column.data, np.nan if column.dtype.kind == "f" else column.dtype.type())
    if values.dtype.kind == "S":
        return np.char.decode(values)
    return np.array(values, values.dtype.newbyteorder("="))
