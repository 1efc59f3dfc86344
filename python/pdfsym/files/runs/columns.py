"""The columns of a run's chunks, known without their rows, and whether they can be joined."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from pdfsym.files.formats.blocks import NOT_UTF8, is_utf8, recoded
from pdfsym.files.formats.capacity import storable

_FAMILIES = {"b": "booleans", "S": "text", "M": "dates", "m": "durations", "O": "lists"}


@dataclass(frozen=True)
class ColumnType:
    """A column without its values."""

    name: str
    dtype: str
    shape: Sequence[int]
    unit: str | None
    is_masked: bool
    is_binary: bool
    """Whether it holds bytes that are not UTF-8."""

    @property
    def content(self) -> str:
        """What must be alike for two columns to be joined, in words."""
        family = _FAMILIES.get(np.dtype(self.dtype).kind, "numbers")
        return f"holds {family}" + f" in arrays of shape {tuple(self.shape)}" * bool(self.shape)


def column_types(table: Table) -> list[ColumnType]:
    """Describe a table's columns, with their text as bytes."""
    return [
        ColumnType(
            name,
            column.dtype.newbyteorder("=").str,
            list(column.shape[1:]),
            None if column.unit is None else str(column.unit),
            bool(np.ma.is_masked(column)),
            column.dtype.kind == "S" and not is_utf8(column),
        )
        for name, column in recoded(storable(table), "S").items()
    ]


def with_masks(table: Table, columns: Iterable[ColumnType]) -> Table:
    """Mask again what FITS keeps as NaN, NaT or empty text."""
    for name in (own.name for own in columns if own.is_masked):
        if not np.ma.is_masked(column := table[name]):
            values = np.asarray(column)
            missing = (
                values == values.dtype.type() if values.dtype.kind in "SU" else values != values
            )
            table.replace_column(name, MaskedColumn(column, mask=missing, copy=False), copy=False)
    return table


def misfits(each: Mapping[int, Sequence[ColumnType]]) -> dict[int, str]:
    """Say why some tables cannot be joined to most of the others."""
    traits: dict[tuple[str, str], dict[int, str]] = defaultdict(dict)
    for index, columns in each.items():
        for own in columns:
            traits[own.name, "content"][index] = own.content
            if own.unit is not None:
                traits[own.name, "unit"][index] = f"is in {own.unit}"
    found = {}
    for (name, _), said in traits.items():
        usual = Counter(said.values()).most_common(1)[0][0]
        for index in (index for index, own in said.items() if own != usual):
            found[index] = f"its column {name} {said[index]}, but that of the other inputs {usual}"
    return found


def joined_example(each: Sequence[Sequence[ColumnType]]) -> Table:
    """Return a row that stands for the joined tables, as `example_of` gives for one."""
    by_name: dict[str, list[ColumnType]] = defaultdict(list)
    for own in (own for columns in each for own in columns):
        by_name[own.name].append(own)
    example = Table()
    for name, alike in by_name.items():
        unit = next((own.unit for own in alike if own.unit), None)
        data = np.zeros((1, *alike[0].shape), np.result_type(*{own.dtype for own in alike}))
        if any(own.is_binary for own in alike):
            data[:] = NOT_UTF8
        if len(alike) < len(each) or any(own.is_masked for own in alike):
            example[name] = MaskedColumn(data, mask=True, unit=unit)
        else:
            example[name] = Column(data, unit=unit)
    return example
