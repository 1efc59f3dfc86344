"""A large file's rows, in parts that are read one at a time."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from pdfsym.files.access import sniff, split_member


@dataclass(frozen=True)
class Part:
    """One of several runs of a table's rows, of about equal length."""

    index: int = 0
    count: int = 1

    def of(self, size: int) -> slice:
        """Return its share of so many rows, or groups of rows."""
        return slice(size * self.index // self.count, size * (self.index + 1) // self.count)

    def __str__(self) -> str:
        return f"part {self.index + 1} of {self.count}"

    def placed(self, message: str) -> str:
        """Say where the rows that a message numbers are counted from."""
        numbers_rows = self.count > 1 and re.search(r"\brow \d", message)
        return (
            f"{message} (counting from the start of {self} of the file)"
            if numbers_rows
            else message
        )


ALL = Part()


def parts_of(name: Any, most_bytes: float) -> list[Part]:
    """Cut FITS, HDF5 or Parquet into parts of up to about this size. Other formats stay whole."""
    path = split_member(name)[0]
    try:
        count = int(sum(file.stat().st_size for file in files_in(path)) // most_bytes) + 1
        if count > 1 and (path.is_dir() or sniff(path) in ("fits", "hdf5", "parquet")):
            return [Part(index, count) for index in range(count)]
    except OSError:
        pass  # its reader says why
    return [ALL]


def files_in(path: Path) -> list[Path]:
    """Return a file, or all those under a folder, with part.2 before part.10.

    Names that start with . or _ are a tool's own notes.
    """
    if not path.is_dir():
        return [path]
    entries = [entry for entry in path.iterdir() if not entry.name.startswith((".", "_"))]
    entries.sort(key=lambda entry: (re.sub(r"\d+", lambda n: n[0].zfill(20), entry.name), entry))
    return [file for entry in entries for file in files_in(entry)]
