"""A large file's rows, in parts that are read one at a time."""

import os
import re
from dataclasses import dataclass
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
    """Cut a FITS, HDF5 or Parquet file into parts of up to about this size. Others stay whole."""
    path = split_member(name)[0]
    if not (path.is_file() and os.access(path, os.R_OK)):  # its reader says why
        return [ALL]
    count = int(path.stat().st_size // most_bytes) + 1
    count = count if count > 1 and sniff(path) in ("fits", "hdf5", "parquet") else 1
    return [Part(index, count) for index in range(count)]
