"""Results that are a table: arrays with a row for each bin or group, and a few settings."""

from dataclasses import dataclass, fields
from typing import Any, ClassVar

import numpy as np
from astropy.table import Table


@dataclass(frozen=True, eq=False, repr=False)
class Columns:
    """Its 1-D arrays are the columns, and its fields that are not arrays the settings."""

    shown: ClassVar[tuple[str, ...]] = ()
    """The columns that `repr` prints, unless they say nothing."""

    def to_table(self) -> Table:
        """Return a row for each bin or group, with the settings in meta."""
        values = {field.name: getattr(self, field.name) for field in fields(self)}
        arrays = {name: x for name, x in values.items() if isinstance(x, np.ndarray)}
        meta = {name: x for name, x in values.items() if name not in arrays and x is not None}
        return Table({name: x for name, x in arrays.items() if x.ndim == 1}, meta=meta)

    def matrices(self) -> dict[str, Any]:
        """Return the arrays that have several axes, which `to_table` leaves out."""
        values = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {name: x for name, x in values if isinstance(x, np.ndarray) and x.ndim > 1}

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
            f"{k}={v!r}" for k, v in table.meta.items() if not isinstance(v, tuple)
        )
        lines = table[telling].pformat(max_lines=45, max_width=-1)
        return "\n".join([f"{type(self).__name__}({settings})", *lines])


def _same(a: Any, b: Any) -> bool:
    return np.array_equal(a, b, equal_nan=np.asarray(a).dtype.kind == "f")
