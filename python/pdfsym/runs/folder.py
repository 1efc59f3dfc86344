"""The folder OUTPUT.parts, which keeps a run's finished work until that is joined."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table

from pdfsym._base.checks import warn
from pdfsym._base.runtime import __version__
from pdfsym.catalog.rows import flag_counts
from pdfsym.io import fits_tables, hdf5, parquet
from pdfsym.io.blocks import NOT_UTF8, Blocks, is_plain, is_utf8, joined_tables, recoded
from pdfsym.io.checksums import failures
from pdfsym.io.errors import PathLike
from pdfsym.io.outputs import whole_file
from pdfsym.io.tables import output_format, plain_settings, read_table, storable, write_table

_FAMILIES = {"b": "booleans", "S": "text", "M": "dates", "m": "durations", "O": "lists"}
_SETTINGS = "settings"
_OUR_FILES = re.compile(r"settings\.json|[0-9a-f]{24}(-\d+)?\.(json|fits)|\.[0-9a-f]+\.draft")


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
    for name in (column.name for column in columns if column.is_masked):
        column = table[name]
        if not np.ma.is_masked(column):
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
        for column in columns:
            traits[column.name, "content"][index] = column.content
            if column.unit is not None:
                traits[column.name, "unit"][index] = f"is in {column.unit}"
    reasons = {}
    for (name, _), said in traits.items():
        usual = Counter(said.values()).most_common(1)[0][0]
        for index in (index for index, trait in said.items() if trait != usual):
            reasons[index] = (
                f"its column {name} {said[index]}, but that of the other inputs {usual}"
            )
    return reasons


def joined_example(each: Sequence[Sequence[ColumnType]]) -> Table:
    """Return a row that stands for the joined tables, as `example_of` gives for one."""
    by_name: dict[str, list[ColumnType]] = defaultdict(list)
    for column_type in (column for columns in each for column in columns):
        by_name[column_type.name].append(column_type)
    example = Table()
    for name, alike in by_name.items():
        unit = next((column.unit for column in alike if column.unit), None)
        data = np.zeros((1, *alike[0].shape), np.result_type(*{column.dtype for column in alike}))
        if any(column.is_binary for column in alike):
            data[:] = NOT_UTF8
        if len(alike) < len(each) or any(column.is_masked for column in alike):
            example[name] = MaskedColumn(data, mask=True, unit=unit)
        else:
            example[name] = Column(data, unit=unit)
    return example


@dataclass(frozen=True)
class Piece:
    """A table in the folder, and all that is needed of it before its rows."""

    name: str
    bytes: int
    rows: int
    usable: int
    flags: dict[str, int]
    meta: dict[str, Any]
    columns: Sequence[ColumnType]
    warnings: Sequence[str]


@dataclass(frozen=True)
class Folder:
    """Whole files alone appear in it, so it can be read after a kill, and shared by workers."""

    path: Path

    @classmethod
    def opened(cls, output: PathLike, settings: dict[str, Any]) -> "Folder":
        """Make or take up the folder of a reserved output. Warn if the settings have changed."""
        folder = cls(Path(f"{Path(output).absolute()}.parts"))
        folder.path.mkdir(exist_ok=True)
        folder.remove_drafts()
        now = {**settings, "version": __version__}
        before = folder.note(_SETTINGS) or now
        changed = [key for key in sorted({*now, *before}) if now.get(key) != before.get(key)]
        if changed:
            said = ", ".join(f"{key} from {before.get(key)} to {now.get(key)}" for key in changed)
            warn(
                f"settings changed since the unfinished run ({said}), so it is not resumed and "
                "every input is measured again"
            )
        folder.save_note(_SETTINGS, now)
        return folder

    def note(self, name: str) -> dict[str, Any] | None:
        """Return what `save_note` saved, if it did."""
        try:
            return json.loads((self.path / f"{name}.json").read_text())
        except (FileNotFoundError, ValueError):
            return None

    def save_note(self, name: str, value: dict[str, Any]) -> None:
        """Save something small, as JSON."""
        with whole_file(self.path / f"{name}.json", overwrite=True) as draft:
            draft.write_text(json.dumps(value))

    def chunk(self, name: str) -> Piece | None:
        """Return a chunk, if it is all there and undamaged."""
        with suppress(OSError, KeyError, TypeError):
            note = self.note(name) or {}
            note["columns"] = [ColumnType(**column) for column in note["columns"]]
            chunk = Piece(**note)
            file = self.file_of(chunk)
            return chunk if file.stat().st_size == chunk.bytes and not failures(file) else None
        return None

    def save_chunk(self, name: str, table: Table, warnings: Sequence[str] = ()) -> Piece:
        """Save a table, with the warnings that its measurement gave."""
        file = self.path / f"{name}.fits"
        write_table(table, file, overwrite=True)
        chunk = Piece(
            name,
            file.stat().st_size,
            len(table),
            int(np.count_nonzero(table["flags"] == 0)),
            flag_counts(table["flags"].data),
            plain_settings(table.meta),
            column_types(table),
            list(warnings),
        )
        self.save_note(name, asdict(chunk))
        return chunk

    def file_of(self, chunk: Piece) -> Path:
        """Return the FITS file of a chunk's rows."""
        return self.path / f"{chunk.name}.fits"

    def read(self, chunk: Piece) -> Table:
        """Return a chunk's table as it was saved."""
        return with_masks(read_table(self.file_of(chunk)), chunk.columns)

    def remove_drafts(self) -> None:
        """Remove the files that were being written when their process was killed."""
        for draft in self.path.glob(".*.draft"):
            draft.unlink(missing_ok=True)

    def clear(self, only_if_unused: bool = False) -> None:
        """Remove the run's files, and the folder unless it holds others."""
        ours = [path for path in self.path.iterdir() if _OUR_FILES.fullmatch(path.name)]
        if only_if_unused and len(ours) > 1:
            return
        for path in ours:
            path.unlink(missing_ok=True)
        with suppress(OSError):
            self.path.rmdir()


def join(
    folder: Folder, chunks: Sequence[Piece], output: PathLike, meta: dict[str, Any], overwrite: bool
) -> None:
    """Write the rows of chunks as one table. A column that some lack is masked there."""
    form, chunks = output_format(output), [chunk for chunk in chunks if chunk.rows] or chunks[:1]
    if form == "fits" and fits_tables.can_join(files := list(map(folder.file_of, chunks))):
        with whole_file(output, overwrite) as draft:
            return fits_tables.join_tables(files, draft, meta)
    example, rows = joined_example([chunk.columns for chunk in chunks]), sum(c.rows for c in chunks)
    if form in ("hdf5", "parquet") and rows and is_plain(example):
        example.meta = meta
        blocks = Blocks(example, rows, map(folder.read, chunks))
        with whole_file(output, overwrite) as draft:
            return (hdf5 if form == "hdf5" else parquet).write_blocks(blocks, draft)
    table = joined_tables(list(map(folder.read, chunks)))
    table.meta = meta
    write_table(table, output, overwrite)
