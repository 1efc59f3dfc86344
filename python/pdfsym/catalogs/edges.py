"""Which side of an edge a value lies on, when rounding may have moved either."""

from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, integer, rising_edges

MAX_GROUPS = 1 << 22
ROUNDING = 2 * float(np.finfo(np.float32).eps)
"""Values this near, for their size, are equal: a column may have been in single precision."""
_MOST_OF_WIDTH = 1e-3


def bin_indices(values: Floats, edges: Any, upper: bool = False) -> tuple[Floats, Array]:
    """Return the edges and each value's bin, or −1 outside them.

    A value on an edge is in the bin above it, and the last bin holds both its edges. With `upper`,
    it is in the bin below. A number of bins gives them equal counts.
    """
    if is_count := np.ndim(edges) == 0:
        shares = np.linspace(0, 1, integer("edges", edges, 1, MAX_GROUPS) + 1)
        edges = np.unique(np.quantile(values, shares))
    limits = rising_edges("edges", edges)
    widths = np.diff(limits)
    nearest = np.minimum(np.append(widths, np.inf), np.append(np.inf, widths))
    slack = np.minimum(ROUNDING * np.maximum(np.abs(limits), nearest), _MOST_OF_WIDTH * nearest)
    slack *= not is_count
    moved = limits + slack if upper else limits - slack
    moved[-1] = np.nextafter(limits[-1] + slack[-1], np.inf)
    index = np.searchsorted(moved, values, "right") - 1
    return limits, np.where(index < limits.size - 1, index, -1)


def snapped(values: Array, to: Array) -> Array:
    """Return values with those that equal others, to the precision of either, made the same."""
    kinds = [np.finfo(x.dtype).eps for x in (values, to) if x.dtype.kind == "f" and x.ndim]
    if not kinds:
        return values
    return np.where(np.abs(values - to) <= 2 * float(max(kinds)) * np.abs(values), to, values)
