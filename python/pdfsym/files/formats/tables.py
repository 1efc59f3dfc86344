"""Any table, to and from any of the formats."""

from collections.abc import Collection, Mapping
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import optional_import
from pdfsym.files.access import (
    FORMAT_VERSION,
    PathLike,
    check_version,
    reading,
    sniff,
    split_member,
    unzipped,
)
from pdfsym.files.outputs import suffix_of, whole_file

from . import fits_tables, hdf5_io, own_text, parquet_folders, parquet_io, text_io
from .capacity import check_holds, storable
from .parts import ALL, Part

SUFFIXES = {
    ".fits": "fits",
    ".fit": "fits",
    ".hdf5": "hdf5",
    ".h5": "hdf5",
    ".parquet": "parquet",
    ".ecsv": "ecsv",
    ".csv": "csv",
    ".txt": "basic",
    ".dat": "basic",
    ".cat": "basic",
}


_BINARY: dict[str, Any] = {"fits": fits_tables, "hdf5": hdf5_io, "parquet": parquet_io}


def read_table(name: PathLike, numeric: Collection[str] = (), part: Part = ALL) -> Table:
    """Read a table, whose format is told by its content. See `text_io` for `numeric`.

    `part` is one that `parts_of` gave.
    """
    path, member = split_member(name)
    with reading(path), nullcontext(path) if path.is_dir() else unzipped(path) as plain:
        form = "folder" if path.is_dir() else sniff(plain)
        if form == "folder":
            table = parquet_folders.read_table(path, part)
        elif form == "fits":
            table = fits_tables.read_table(plain, member, part)
        elif form == "hdf5":
            table = hdf5_io.read_table(plain, member, part)
            table.meta = plain_settings(table.meta)
        elif form == "parquet":
            table = parquet_io.read_table(plain, part)
        elif form == "npy":
            table = Table(np.load(plain, mmap_mode="r"))
        elif _starts(plain, b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            raise ValueError("it is a spreadsheet or a zip archive: save it as CSV, or unpack it")
        elif _starts(plain, b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"):
            raise ValueError("it is compressed, but not by gzip: unpack it")
        elif _suffix_format(path) in ("fits", "hdf5", "parquet") and not _is_text(plain):
            raise ValueError(f"truncated or corrupt: it does not start as {path.suffix} files do")
        else:
            table = text_io.read_table(plain, numeric, member)
        check_version(table.meta.get("format_version", FORMAT_VERSION))
        return table


def write_table(table: Table, path: PathLike, overwrite: bool) -> None:
    """Write a table in the format that the name's suffix says, with the format version."""
    form = output_format(path)
    check_holds(table := storable(table), form)
    table.meta = {**plain_settings(table.meta), "format_version": FORMAT_VERSION}
    with whole_file(path, overwrite) as draft:
        if form in _BINARY:
            _BINARY[form].write_table(table, draft)
        else:
            own_text.write_table(table, draft, form)


def output_format(path: PathLike) -> str:
    """Return the format for a name, having checked that it can be written."""
    form = _suffix_format(path)
    if form is None:
        raise ValueError(f"{path} must end in one of {' '.join(SUFFIXES)}, with or without .gz")
    if form in ("hdf5", "parquet"):
        optional_import("h5py" if form == "hdf5" else "pyarrow", form)
    return form


def plain_settings(value: Any) -> Any:
    """Convert to what JSON and YAML can both hold."""
    if isinstance(value, Mapping):
        return {str(key): plain_settings(item) for key, item in value.items()}
    if isinstance(value, np.generic) or type(value) is np.ndarray:
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [plain_settings(item) for item in value]
    return value if value is None or isinstance(value, str | int | float) else str(value)


def _suffix_format(path: PathLike) -> str | None:
    return SUFFIXES.get(suffix_of(path))


def _starts(path: Path, *marks: bytes) -> bool:
    with path.open("rb") as file:
        return file.read(8).startswith(marks)


def _is_text(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4096)
    return b"\n" in start and b"\0" not in start
