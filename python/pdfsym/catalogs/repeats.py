"""Galaxies that have several rows, such as one for each exposure."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pdfsym._base.checks import Array, Floats, warn

from .labels import scrambled

# Rows are looked for in cells of 8″, each cut in 32 × 32 spots. The low bits of a mark are its
# spot.
_SPOT, _SIDE, _SPOTS = 0.25 / 3600, 32, 1024
_MARKS = 4096
# In degrees. Most exposures of a galaxy put it in one square of this side, and few others do.
_PLACE = 3 / 3600
_MOST_APART = np.radians(10 / 3600)


@dataclass(frozen=True)
class Galaxies:
    """Which rows belong together."""

    first: Array
    """Each galaxy's first row."""
    of_row: Array
    divisors: Array
    """Each galaxy's number of rows; or 1, if its rows are added and not averaged."""

    @classmethod
    def of(cls, ids: Array, xyz: Floats | None = None, added: Array | None = None) -> "Galaxies":
        """Group rows by id. With their (n, 3) directions, refuse an id that names two galaxies.

        Rows that were detected are `added`. Their number depends on the shear, so a mean is biased.
        """
        _, first, of_row, rows = np.unique(
            ids, return_index=True, return_inverse=True, return_counts=True
        )
        if xyz is not None:
            apart = np.linalg.norm(xyz - xyz[first[of_row]], axis=1)
            if (apart > _MOST_APART).any():
                raise ValueError(
                    f"rows that share an id lie up to {np.degrees(np.nanmax(apart)) * 3600:.0f}″ "
                    "apart, so they are not one galaxy: does each file number its rows anew?"
                )
        return cls(first, of_row, rows if added is None else np.where(added[first], 1, rows))

    def mean(self, column: Array) -> Floats:
        """Average or add a column over each galaxy's rows."""
        return np.bincount(self.of_row, column, len(self.first)) / self.divisors


def place_marks(ra: Floats, dec: Floats) -> Array:
    """Return a sample of positions that holds either all rows of a cell or none, in any file."""
    known = np.abs(ra) + np.abs(dec) < 500
    x, y = ((angle[known] / _SPOT + (1 << 24)).astype(np.int64) for angle in (ra, dec))
    cells = scrambled((x // _SIDE << 32) + y // _SIDE)
    return _lowest(cells & -_SPOTS | (x % _SIDE * _SIDE + y % _SIDE))


def place_ids(ra: Floats, dec: Floats, side: float = _PLACE) -> Array:
    """Return the number of the square of sky, of a side in degrees, that holds each position."""
    row = np.floor(dec / side)
    column = np.floor(ra % 360 * np.cos(np.radians((row + 0.5) * side)) / side)
    return scrambled(row.astype(np.int64), column.astype(np.int64))


def id_marks(ids: Array) -> Array:
    """Return the like sample of ids."""
    return _lowest(scrambled(ids))


def repeated_share(samples: Iterable[Array], least: float = 4) -> float:
    """Return the share of the rows that coincide beyond chance; 0 unless `least` more do."""
    marks = _lowest(np.concatenate([np.zeros(0, np.int64), *samples]))
    in_spots, in_cells = (np.unique(x, return_counts=True)[1] for x in (marks, marks // _SPOTS))
    chance = (in_cells * (in_cells - 1)).sum() / 2 / _SPOTS
    excess = marks.size - in_spots.size - chance
    return excess / marks.size if excess > least + 5 * np.sqrt(chance) else 0.0


def warn_of_repeats(samples: Iterable[Array]) -> None:
    """Warn if many more rows coincide than chance would have it."""
    if (share := repeated_share(samples, 10)) > 0.05:
        warn(
            f"{share:.0%} or more of the rows seem to repeat another, as they do when a galaxy has "
            "a row for each exposure. That makes the errors too small. Name the column that "
            "identifies each galaxy with id_column (--id-column)"
        )


def _lowest(marks: Array) -> Array:
    return marks if marks.size <= _MARKS else np.partition(marks, _MARKS)[:_MARKS].copy()
