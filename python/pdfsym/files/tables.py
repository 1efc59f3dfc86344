"""Any table, to and from any of the formats."""

import gzip
import shutil
from collections.abc import Collection, Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import optional_import

from . import fits_io, text_io
from .access import (
    FORMAT_VERSION,
    PathLike,
    check_claim,
    check_version,
    reading,
    sniff,
    split_member,
    unzipped,
    whole_file,
)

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


def read_table(name: PathLike, numeric: Collection[str] = ()) -> Table:
    """Read a table, whose format is told by its content. See `text_io` for `numeric`."""
    path, member = split_member(name)
    with reading(path), unzipped(path) as plain:
        form = sniff(plain)
        if form == "fits":
            table = fits_io.read_table(plain, member)
        elif form == "hdf5":
            table = _read_hdf5(plain, member)
        elif form == "parquet":
            optional_import("pyarrow", "parquet")
            table = Table.read(plain, format="parquet")
        elif form == "npy":
            table = Table(np.load(plain, mmap_mode="r"))
        elif _suffix_format(path) in ("fits", "hdf5", "parquet") and not _is_text(plain):
            raise ValueError(f"truncated or corrupt: it does not start as {path.suffix} files do")
        else:
            table = text_io.read_table(plain, numeric)
        check_version(table.meta.get("format_version", FORMAT_VERSION))
        return table


def write_table(table: Table, path: PathLike, overwrite: bool) -> None:
    """Write a table in the format that the name's suffix says, with the format version."""
    form = output_format(path)
    table = table.copy(copy_data=False)
    table.meta = {**plain_settings(table.meta), "format_version": FORMAT_VERSION}
    for name in table.colnames:
        column = table[name]
        if column.dtype == object and all(isinstance(cell, str) for cell in column):
            table[name] = column.astype(str)
    with whole_file(path, overwrite) as draft:
        if not str(path).lower().endswith(".gz"):
            return _write(table, draft, form)
        plain = draft.with_suffix(".plain.draft")
        try:
            _write(table, plain, form)
            with (
                plain.open("rb") as source,
                draft.open("wb") as target,
                gzip.GzipFile("", "wb", 6, target, mtime=0) as packed,
            ):
                shutil.copyfileobj(source, packed)
        finally:
            plain.unlink(missing_ok=True)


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
    return SUFFIXES.get(Path(str(path).lower().removesuffix(".gz")).suffix)


def _is_text(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4096)
    return b"\n" in start and b"\0" not in start


def _write(table: Table, path: Path, form: str) -> None:
    if form == "fits":
        fits_io.write_table(table, path)
    elif form == "hdf5":
        table.convert_unicode_to_bytestring()
        table.write(str(path), format="hdf5", path="catalog", serialize_meta=True)
    elif form == "parquet":
        native = [c.astype(c.dtype.newbyteorder("="), copy=False) for c in table.itercols()]
        Table(native, meta=table.meta, copy=False).write(path, format="parquet")
    else:
        text_io.write_table(table, path, form)


def _read_hdf5(path: Path, member: str | None) -> Table:
    """Read the only compound dataset, or else a group's 1-D datasets as columns."""
    h5py = optional_import("h5py", "hdf5")
    with h5py.File(path, "r") as file:
        group = file[member or "/"]
        items = [group] if isinstance(group, h5py.Dataset) else []
        if not items:
            group.visititems(lambda _, item: items.append(item) if hasattr(item, "shape") else None)
        for item in items:
            check_claim(path, item.name, item.nbytes)
        tables = [item.name for item in items if item.dtype.names]
        if len(tables) == 1:
            return Table.read(file, format="hdf5", path=tables[0])
        columns = {item.name.split("/")[-1]: item[()] for item in items if item.ndim == 1}
        if tables or not columns or len({item.parent.name for item in items}) > 1:
            raise ValueError("it does not hold exactly one table: name one, as in file.h5[name]")
        return Table(columns, meta=plain_settings(dict(group.attrs)), copy=False)
