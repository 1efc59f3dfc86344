"""A user's list of sources, matched to a scene's peaks."""

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Floats, warn
from pdfsym.catalogs.columns import blanked, free_name
from pdfsym.catalogs.cuts import FINGERPRINT, LISTED

_MATCH = 2.5  # in units of β
# Programs for 0.2.0 know a list's columns of these names as their own.
_YIELDING = ("id", "size")


def add_listed(table: Table, given: Table, at: tuple[Floats, Floats], beta: float) -> None:
    """Add the columns of each peak's nearest position, masked where it has none."""
    from scipy.spatial import KDTree

    known = np.flatnonzero(np.isfinite(at[0] + at[1]))
    distance, nearest = KDTree(np.transpose(at)[known]).query(
        np.transpose([table["x"], table["y"]]), distance_upper_bound=_MATCH * beta
    )
    table["matched"] = matched = np.isfinite(distance)
    rows = np.append(known, 0)[np.where(matched, nearest, -1)]
    taken = Table(given[rows] if len(given) else np.zeros(len(rows), given.dtype), masked=True)
    for name in set(_YIELDING) & set(given.colnames):
        table.rename_column(name, free_name(f"peak_{name}", given.colnames))
        table.meta.get(FINGERPRINT, {}).pop(name, None)
    ours = set(table.colnames)
    for name in taken.colnames:
        taken[name].mask[~matched] = True
        table[free_name(name, {*table.colnames, *given.colnames}) if name in ours else name] = (
            blanked(taken[name])
        )
    table.meta[LISTED] = [name for name in table.colnames if name not in ours]
    table.meta["unmatched_rows"] = int(np.count_nonzero(~matched))
    table.meta["unmatched_response"] = float(table["R"][~matched].sum() / (table["R"].sum() or 1))
    if len(table) and not matched.any():
        warn(
            f"none of the {len(given)} positions lies near a peak. Check that they are on this "
            "frame, and that x and y are counted from zero"
        )
