"""A table to write, a block of rows at a time."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table, vstack

from pdfsym._base.checks import Array

BLOCK_ROWS = 1 << 16


@dataclass(frozen=True)
class Blocks:
    """Tables that follow each other, and can be gone through once."""

    example: Table
    """The whole table's settings, and up to one row of its columns: masked where any row is."""
    rows: int
    tables: Iterable[Table]

    @classmethod
    def of(cls, table: Table) -> "Blocks":
        """Cut a table that is in memory."""
        starts = range(0, len(table), BLOCK_ROWS)
        return cls(example_of(table), len(table), (table[i : i + BLOCK_ROWS] for i in starts))

    def fields(self, names: Sequence[str]) -> Iterator[list[Array]]:
        """Yield each block's columns as astropy stores them, with masks as columns NAME.mask."""

        def field(table: Table, name: str) -> Array:
            own = name if name in self.example.colnames else name.removesuffix(".mask")
            like = self.example[own]
            column = (
                table[own]
                if own in table.colnames
                else np.ma.masked_all((len(table), *like.shape[1:]), like.dtype)
            )
            if own != name:
                return np.ma.getmaskarray(column)
            return np.asarray(np.ma.getdata(column), like.dtype.newbyteorder("="))

        return ([field(table, name) for name in names] for table in self.tables)


def example_of(table: Table) -> Table:
    """Return a table's first row, masked in the columns that have any masked."""
    example = table[:1].copy()
    for name in table.colnames:
        if np.ma.is_masked(table[name]):
            example[name].mask = True
    return example


def is_plain(table: Table) -> bool:
    """Say whether a table has rows, and only ordinary columns of numbers or text."""
    return len(table) > 0 and all(
        type(c) in (Column, MaskedColumn) and c.dtype.kind in "biufcSU" for c in table.itercols()
    )


def recoded(table: Table, kind: str) -> Table:
    """Return a table whose text is all bytes of UTF-8 ("S"), or all Unicode ("U")."""
    found = table.copy(copy_data=False)
    for name in table.colnames:
        column: Any = table[name]
        if getattr(column, "dtype", np.dtype(float)).kind not in set("SU") - {kind}:
            continue
        plain = np.asarray(np.ma.getdata(column))
        try:
            text = plain.astype(kind)
        except UnicodeError:
            text = (
                np.char.encode(plain)
                if kind == "S"
                else np.char.decode(plain, errors="backslashreplace")
            )
        about = {key: getattr(column, key) for key in ("unit", "description", "meta")}
        masked = isinstance(column, MaskedColumn)
        found[name] = (
            MaskedColumn(text, mask=column.mask, **about) if masked else Column(text, **about)
        )
    return found


def joined_tables(tables: list[Table]) -> Table:
    """Join tables. Astropy takes bytes for ASCII as it does so, so text goes through Unicode."""
    whole = vstack([recoded(table, "U") for table in tables], metadata_conflicts="silent")
    return recoded(whole, "S")
