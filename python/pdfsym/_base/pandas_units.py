"""The units of angles on their way through pandas, which keeps only a data frame's attrs."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units
from astropy.table import Table

from .checks import filled, known_unit

UNITS_IN_ATTRS, _SIZES_IN_ATTRS = "pdfsym_units", "pdfsym_sizes"


def units_as_attrs(table: Table) -> dict[str, Any]:
    """Return what a data frame must keep for `restore_angles`, as its columns have no units."""
    named = {name: str(c.unit) for name, c in table.items() if str(getattr(c, "unit", "") or "")}
    sizes = {name: _size(table[name]) for name, unit in named.items() if _degrees_in(unit) != 1}
    return {UNITS_IN_ATTRS: named, **({_SIZES_IN_ATTRS: sizes} if sizes else {})}


def restore_angles(table: Table, attrs: Mapping[str, Any]) -> None:
    """Give angles that have been through pandas their units, unless they may have been converted.

    Those in doubt get a unit that nothing converts, and those past a full turn stay in degrees.
    """
    for name, unit in attrs.get(UNITS_IN_ATTRS, {}).items():
        degrees = _degrees_in(unit)
        if degrees == 1 or name not in table.colnames or table[name].unit is not None:
            continue
        size, written = _size(table[name]), attrs.get(_SIZES_IN_ATTRS, {}).get(name)
        # A cut on the rows lowers the size. Converting a unit over a degree would raise it.
        if written is not None and (size == written or (size < written and degrees > 1)):
            table[name].unit = unit
        elif degrees < 1 or _largest(table[name]) * degrees <= 360:
            table[name].unit = units.UnrecognizedUnit(f"{unit} or deg")


def _degrees_in(unit: str) -> float:
    """Return 1 for what is no angle."""
    parsed = known_unit(units.Unit(unit, parse_strict="silent"), "deg")
    return float(parsed.to("deg")) if parsed.is_equivalent("deg") else 1


def _size(column: Any) -> int:
    """Return the power of 8 over all values. It is coarse, as pandas joins only equal attrs."""
    return int(np.ceil(np.log(max(_largest(column), 1e-30)) / np.log(8)))


def _largest(column: Any) -> float:
    """Failure codes such as −999 do not count."""
    values = filled(np.ma.asarray(column)) if column.dtype.kind in "fiu" else np.zeros(0)
    return float(np.abs(values[np.isfinite(values) & (values > -99)]).max(initial=0))
