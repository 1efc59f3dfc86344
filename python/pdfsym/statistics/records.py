"""Galaxies as NumPy records, which are sorted, merged by id, and kept in memory or on disk."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym._base.tasks import ordered_map
from pdfsym.catalog.rows import Shapes, scrambled
from pdfsym.io.outputs import scratch_folder

_BUCKET_ROWS = 1 << 18
# Sorting is bound by memory, and each thread holds a piece.
_MOST_THREADS = 4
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


def packed(**columns: Array | None) -> Array:
    """Make a record of each row of the columns that are not None."""
    given = {name: column for name, column in columns.items() if column is not None}
    dtype = np.dtype([(name, x.dtype, x.shape[1:]) for name, x in given.items()], align=True)
    records = np.zeros(len(next(iter(given.values()))), dtype)
    for name, column in given.items():
        if column.ndim == 2 and column.shape[1] < 8:  # NumPy's inner loop would be that short
            for i in range(column.shape[1]):
                records[name][:, i] = column[:, i]
        else:
            records[name] = column
    return records


def has(records: Array, field: str) -> bool:
    """Say whether records have a field."""
    return field in (records.dtype.names or ())


def field_of(records: Array, name: str) -> Array | None:
    """Return a field, if the records have it."""
    return records[name] if has(records, name) else None


def stacked(shapes: Shapes) -> Array:
    """Return (galaxy, e1 e2 R, and U V if there are any)."""
    return np.stack(shapes.columns(), axis=1)


def unstacked(values: Array) -> Shapes:
    """Undo `stacked`."""
    e1, e2, R, *W = np.ascontiguousarray(values.T, float)
    return Shapes(e1, e2, R, (W[0], W[1]) if len(W) == 2 else None)


def merged(records: Array, galaxies: Galaxies, *fields: str) -> Array:
    """Return each galaxy's first record, with those of the fields that exist averaged."""
    firsts = records.take(galaxies.first)
    for field in (field for field in fields if has(records, field)):
        firsts[field] = np.transpose([galaxies.mean(column) for column in records[field].T])
    return firsts


@dataclass(frozen=True)
class Spilled:
    """A bundle on disk."""

    path: Path
    dtype: np.dtype


Bundle = Array | Spilled


def records_of(bundle: Bundle) -> Array:
    """Return a bundle's records."""
    if not isinstance(bundle, Spilled):
        return bundle
    if not bundle.path.exists():
        raise OSError(
            f"the scratch file {bundle.path} cannot be seen from here: set TMPDIR to a folder that "
            "all workers share, or raise max_memory"
        )
    return np.fromfile(bundle.path, bundle.dtype)


class Store(ExitStack):
    """Room for records: a quarter of `max_memory` MB, and then scratch folders until it closes."""

    def __init__(self, max_memory: float, threads: int = 1) -> None:
        super().__init__()
        self.threads = min(threads, _MOST_THREADS)
        self.memory = 1e6 * max_memory
        self._room = self.memory / 4

    def sort(self, pieces: Iterable[tuple[Array, Array]], rows: int) -> dict[int, Bundle]:
        """Bundle up to `rows` records, given in pieces with their bundles' numbers.

        Order is kept.
        """
        kept: dict[int, list[Array]] = defaultdict(list)
        spilled: dict[int, Bundle] = {}
        folder, decided = None, False
        for records, parts in ordered_map(_in_parts, pieces, self.threads):
            if not decided and rows * records.itemsize > self._room:
                folder = self.enter_context(scratch_folder())
            elif not decided:
                self._room -= rows * records.itemsize
            decided = True
            for key, part in parts:
                if folder is None:
                    kept[key].append(part)
                else:
                    spilled[key] = _append(folder / str(key), part)
        keys = list(kept)
        whole = ordered_map(joined, map(kept.pop, keys), self.threads)
        bundles = spilled or dict(zip(keys, whole, strict=True))
        return dict(sorted(bundles.items()))

    def buckets(self, pieces: Iterable[Array], field: str, rows: int) -> Iterator[Array]:
        """Yield the records in buckets of a bounded size. Equal values of `field` share one."""
        count = rows // _BUCKET_ROWS + 1
        bundles = self.sort(((piece, scrambled(piece[field]) % count) for piece in pieces), rows)
        for key in list(bundles):
            yield records_of(bundles.pop(key))


def _in_parts(piece: tuple[Array, Array]) -> tuple[Array, list[tuple[int, Array]]]:
    """Return none of a piece's records, for their type, and those that have each number."""
    records, numbers = piece
    if not numbers.size:
        return records[:0], []
    order = np.argsort(numbers.astype(np.min_scalar_type(numbers.max())), kind="stable")
    # As bytes they are taken outside the GIL.
    stored = np.ascontiguousarray(records).view(np.uint8).reshape(len(records), -1)
    return records[:0], [
        (int(numbers[rows[0]]), stored.take(rows, axis=0).view(records.dtype).ravel())
        for rows in np.split(order, np.flatnonzero(np.diff(numbers.take(order))) + 1)
    ]


def joined(parts: list[Array]) -> Array:
    """Join records as bytes, which NumPy does many times as fast as field by field."""
    return np.concatenate([part.view(np.uint8) for part in parts]).view(parts[0].dtype)


def _append(path: Path, records: Array) -> Spilled:
    try:
        with path.open("ab") as file:
            file.write(records.view(np.uint8).data)
    except OSError as error:
        raise OSError(
            f"cannot write scratch files in {path.parent}: {error.strerror}. Set TMPDIR to a "
            "folder with more room, or raise max_memory"
        ) from error
    return Spilled(path, records.dtype)
