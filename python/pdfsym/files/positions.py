"""Lists of positions: lenses, stars and sources."""

from astropy.table import Table

from .access import PathLike
from .tables import read_table

_KINDS = ("", "win", "psf", "model", "peak")
_SEXTRACTOR = {
    "x": ([f"x{kind}_image" for kind in _KINDS], 1),
    "y": ([f"y{kind}_image" for kind in _KINDS], 1),
    "ra": ([f"alpha{kind}_j2000" for kind in _KINDS], 0),
    "dec": ([f"delta{kind}_j2000" for kind in _KINDS], 0),
}


def read_positions(name: PathLike) -> Table:
    """Read a table with ra dec or zero-based x y, in any case, or with SExtractor's columns."""
    table = read_table(name, ("x", "y", "ra", "dec"))
    lower = {column.lower(): column for column in table.colnames}
    for name in {"x", "y", "ra", "dec", "z"} & lower.keys() - set(table.colnames):
        table.rename_column(lower[name], name)
    for ours, (names, origin) in _SEXTRACTOR.items():
        if ours not in lower and (theirs := next((n for n in names if n in lower), None)):
            table[ours] = table[lower[theirs]] - origin
    return table
