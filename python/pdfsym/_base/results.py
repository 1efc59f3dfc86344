"""Results that are a table: arrays with a row for each bin or group, and a few settings."""

import math
from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from astropy.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class Columns:
    """Its 1-D arrays are the columns, and its fields that are not arrays the settings."""

    shown: ClassVar[tuple[str, ...]] = ()
    """The columns that `repr` prints, unless they say nothing."""
    rounded: ClassVar[tuple[str, ...]] = ()
    """The settings that are measured numbers, which it prints to a few digits."""

    def to_table(self) -> Table:
        """Return a row for each bin or group, with the settings in meta."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: x for name, x in values.items() if isinstance(x, np.ndarray)}
        meta = {name: x for name, x in values.items() if name not in arrays and x is not None}
        return Table({name: x for name, x in arrays.items() if x.ndim == 1}, meta=meta)

    def __eq__(self, other: Any) -> bool:
        return type(other) is type(self) and all(
            _same(getattr(self, field.name), getattr(other, field.name)) for field in fields(self)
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
