"""Lists of positions: lenses, stars and sources."""

from astropy.table import Table

from .access import PathLike
from .tables import read_table


def read_positions(name: PathLike) -> Table:
    """Read a table with ra dec or zero-based x y, in any case, or with SExtractor's columns."""
    table = read_table(name, ("x", "y", "ra", "dec"))
    lower = {column.lower(): column for column in table.colnames}
    for name in {"x", "y", "ra", "dec", "z"} & lower.keys() - set(table.colnames):
        table.rename_column(lower[name], name)
    for ours, theirs, origin in (
        ("x", "x_image", 1),
        ("y", "y_image", 1),
        ("ra", "alpha_j2000", 0),
        ("dec", "delta_j2000", 0),
    ):
        if ours not in lower and theirs in lower:
            table[ours] = table[lower[theirs]] - origin
    return table
