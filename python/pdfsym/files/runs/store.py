"""Records sorted into numbered bundles, in memory or in a scratch folder."""

from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pdfsym._base.checks import Array, number
from pdfsym._base.threads import ordered_map
from pdfsym.catalogs.labels import scrambled
from pdfsym.files.scratch import remove_abandoned, scratch_folder

MAX_MEMORY = 2000.0
_BUCKET_ROWS = 1 << 18
# Sorting is bound by memory, and each thread holds a piece.
_MOST_THREADS = 4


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

    def __init__(self, max_memory: float = MAX_MEMORY, threads: int = 1) -> None:
        super().__init__()
        self.threads = min(threads, _MOST_THREADS)
        self.memory = 1e6 * number("max_memory, in MB,", max_memory, 1, 1e8)
        self._room = self.memory / 4
        remove_abandoned()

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
        whole = ordered_map(joined, map(kept.pop, keys := list(kept)), self.threads)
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
