"""A table to write, a block of rows at a time."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table, vstack

from pdfsym._base.checks import Array
from pdfsym._base.columns import attributes_of, blanked

BLOCK_ROWS = 1 << 16
NOT_UTF8 = b"\xff"


@dataclass(frozen=True)
class Blocks:
    """Tables that follow each other, and can be gone through once."""

    example: Table
    """The whole table's settings, and up to one row that stands for all: see `example_of`."""
    rows: int
    tables: Iterable[Table]

    @classmethod
    def of(cls, table: Table) -> "Blocks":
        """Cut a table that is in memory."""
        starts = range(0, len(table), BLOCK_ROWS)
        return cls(example_of(table), len(table), (table[i : i + BLOCK_ROWS] for i in starts))

    def columns(self) -> Iterator[list[Any]]:
        """Yield each block's columns as masked arrays, of the example's types in native order."""

        def column(table: Table, like: Column) -> Any:
            dtype = like.dtype.newbyteorder("=")
            if like.name not in table.colnames:
                return blanked(
                    np.ma.masked_array(np.zeros((len(table), *like.shape[1:]), dtype), True)
                )
            given = table[like.name]
            data = np.asarray(np.ma.getdata(given), dtype)
            return blanked(np.ma.masked_array(data, np.ma.getmaskarray(given)))

        return ([column(table, like) for like in self.example.itercols()] for table in self.tables)


def example_of(table: Table) -> Table:
    """Return a table's first row: masked where any row is, and not UTF-8 where any is not."""
    example = table[:1].copy()
    for name, column in table.items():
        if column.dtype.kind == "S" and len(table):
            example[name][0] = b"" if is_utf8(column) else NOT_UTF8
        if np.ma.is_masked(column):
            example[name].mask = True
    return example


def is_utf8(column: Any) -> bool:
    """Say whether a column holds text, in Unicode or in bytes of UTF-8."""
    data = np.asarray(np.ma.getdata(column))
    if data.dtype.kind != "S" or data.tobytes().isascii():
        return data.dtype.kind in "SU"
    try:
        np.char.decode(np.unique(data))
    except UnicodeError:
        return False
    return True


def codes_of(text: Array) -> Array:
    """Return the bytes or code points of an array of text, along a further axis."""
    unit = np.dtype("u1" if text.dtype.kind == "S" else "u4")
    plain = np.ascontiguousarray(text, text.dtype.newbyteorder("="))
    return plain.view(unit).reshape(*text.shape, text.dtype.itemsize // unit.itemsize)


def holds_zeros(text: Array) -> bool:
    """Say whether some text has a zero byte within it, where most tools would end it."""
    is_zero = codes_of(text) == 0
    return bool((is_zero[..., :-1] > is_zero[..., 1:]).any())


def shared_settings(each: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the settings on which all the parts of a table agree."""
    return {
        key: x for key, x in each[0].items() if all(settings.get(key) == x for settings in each)
    }


def is_plain(table: Table) -> bool:
    """Say whether a table has rows, and only ordinary columns of numbers or text."""
    return len(table) > 0 and all(
        type(c) in (Column, MaskedColumn) and c.dtype.kind in "biufcSU" for c in table.itercols()
    )


def recoded(table: Table, kind: str) -> Table:
    """Return a table whose text is all bytes of UTF-8 ("S"), or all Unicode ("U")."""
    converted = table.copy(copy_data=False)
    for name in table.colnames:
        column: Any = table[name]
        if getattr(column, "dtype", np.dtype(float)).kind not in set("SU") - {kind}:
            continue
        text = _recoded(np.asarray(np.ma.getdata(column)), kind)
        about = attributes_of(column)
        masked = isinstance(column, MaskedColumn)
        converted[name] = (
            MaskedColumn(text, mask=column.mask, **about) if masked else Column(text, **about)
        )
    return converted


def _recoded(text: Array, kind: str) -> Array:
    """ASCII has the same numbers in both, which are many times quicker to cast than its text."""
    if not text.itemsize:
        return text.astype(kind)
    codes = codes_of(text)
    if codes.max(initial=0) < 128:
        cast = codes.astype("u1" if kind == "S" else "u4")
        return cast.view(f"{kind}{codes.shape[-1]}").reshape(text.shape)
    return (
        np.char.encode(text) if kind == "S" else np.char.decode(text, "utf-8", "backslashreplace")
    )


def joined_tables(tables: list[Table]) -> Table:
    """Join tables. Astropy takes bytes for ASCII as it does so, so text goes through Unicode."""
    whole = vstack([recoded(table, "U") for table in tables], metadata_conflicts="silent")
    return recoded(whole, "S")
