"""HDF5 files: their datasets through links, and tables as astropy lays them out."""

import io
import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import optional_import
from pdfsym._base.columns import Keep

from .blocks import BLOCK_ROWS, Blocks, is_plain, recoded
from .descriptions import MASK, described, kept_names, with_unread
from .errors import SeveralTablesError, refusing_damage
from .inputs import ALL, Share, check_claim

_CHUNK_BYTES = 1 << 19
_COLUMN_META = "__table_column_meta__"


def datasets(group: Any, within: tuple[Any, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Yield the datasets under a group with their paths from it, following soft and external
    links.
    """
    for name in group:
        item = group.get(name)
        if item is None:
            link = group.get(name, getlink=True)
            raise ValueError(
                f"its link {name} leads nowhere: {getattr(link, 'filename', '')}{link.path} is "
                "missing"
            )
        if hasattr(item, "shape"):
            yield name, item
        elif hasattr(item, "keys") and item not in (*within, group):
            yield from (
                (f"{name}/{path}", dataset) for path, dataset in datasets(item, (*within, group))
            )


def check_size(name: str, item: Any) -> None:
    """Refuse a dataset that claims more than its file could hold."""
    if not item.is_virtual:
        check_claim(Path(item.file.filename), name, item.nbytes)


def opened(path: Path) -> Any:
    """Open a file to read."""
    return optional_import("h5py", "hdf5").File(path, "r")


def column_of(group: Any, name: str) -> Any:
    """Read a dataset that a layout calls for."""
    item = group.get(name)
    if getattr(item, "ndim", 0) != 1:
        raise ValueError(f"it lacks the column {group.name.rstrip('/')}/{name}")
    check_size(name, item)
    return _values(item)


def read_table(path: Path, member: str | None, share: Share, keep: Keep, verify: bool) -> Table:
    """Read the only compound dataset, or else a group's 1-D datasets as columns."""
    with opened(path) as file, refusing_damage():
        group = file.get(member or "/")
        if group is None:
            raise ValueError(f"it has nothing named {member}, only {' '.join(file)}")
        items = {"": group} if hasattr(group, "shape") else dict(datasets(group))
        for name, item in items.items():
            check_size(name, item)
        if any(
            re.search(r"\bblock0_values$|values_block_0", f"{item.dtype} {name}")
            for name, item in items.items()
        ):
            raise ValueError(
                "pandas has packed its columns into blocks: write it with to_parquet, or with "
                "to_hdf(format='table', data_columns=True)"
            )
        tables = {item for item in items.values() if item.dtype.names}
        if len(tables) == 1:
            item = tables.pop()
            return _compound(item, share, keep, verify)
        columns = {name.split("/")[-1]: item for name, item in items.items() if item.ndim == 1}
        if tables or not columns or len({name.rpartition("/")[0] for name in items}) > 1:
            raise SeveralTablesError(
                "it does not hold exactly one table: name one, as in file.h5[name]", list(items)
            )
        lengths = sorted(set(map(len, columns.values())))
        if len(lengths) > 1:
            raise ValueError(f"its columns have different lengths: {lengths}")
        table = Table(meta=dict(group.attrs))
        for name in kept_names(columns, keep):
            attributes = columns[name].attrs
            unit = attributes.get("unit", attributes.get("units"))
            unit = unit.decode() if isinstance(unit, bytes) else unit
            table.add_column(
                _values(columns[name] if verify else _unverified(columns[name]), share),
                name=name,
                copy=False,
            )
            table[name].unit = unit if isinstance(unit, str) else None
        return with_unread(described(table, []), columns, keep)


def _compound(item: Any, share: Share, keep: Keep, verify: bool) -> Table:
    names = kept_names(item.dtype.names, keep)
    some = item.fields(names) if verify else _unverified(item)[names]
    table = Table(some[share.of(len(item))] if item.ndim else some[()][None], copy=False)
    for name, column in list(table.items()):
        table.replace_column(name, _text_as_bytes(column), copy=False)
    beside = item.file.get(f"{item.name}.{_COLUMN_META}", item.attrs.get(_COLUMN_META))
    if beside is None:
        table.meta.update(item.attrs)
    lines = [] if beside is None else [line.decode() for line in beside[()]]
    return with_unread(described(table, lines), item.dtype.names, keep)


def _unverified(item: Any) -> Any:
    """h5py cannot skip a checksum, so the chunks are read as they are stored, and it is cut off."""
    if not item.fletcher32 or item.id.get_create_plist().get_nfilters() > 1:
        return np.asarray(item[()])
    starts = range(0, len(item), item.chunks[0])
    stored = bytearray().join(item.id.read_direct_chunk((at,))[1][:-4] for at in starts)
    return np.frombuffer(stored, item.dtype, len(item))


def _values(item: Any, share: Share = ALL) -> Any:
    return _text_as_bytes(item[share.of(len(item))])


def _text_as_bytes(values: Any) -> Any:
    """Text of varying length is read as objects."""
    is_text = values.dtype == object and all(isinstance(x, bytes) for x in np.asarray(values))
    return values.astype(bytes) if is_text else values


class _Patient(io.FileIO):
    """A file that keeps its first error for later. HDF5 cannot close a file after one."""

    error: OSError | None = None

    def write(self, data: Any) -> int:
        left = memoryview(data).cast("B")
        size = len(left)
        try:
            while left and self.error is None:
                left = left[super().write(left) :]
        except OSError as error:
            self.error = error
        return size

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.error = self.error or error
            return 0


@contextmanager
def created(path: Path) -> Iterator[Any]:
    """Yield a new file. A full disk is raised as the system's own error, once the file is
    closed.
    """
    with _Patient(path, "w+") as plain:
        try:
            with optional_import("h5py", "hdf5").File(plain, "w") as file:
                yield file
        finally:
            if plain.error:
                raise plain.error


def write_table(table: Table, path: Path) -> None:
    """Write a table that is in memory."""
    table = recoded(table, "S")
    if is_plain(table) and len(table) > BLOCK_ROWS:
        return write_blocks(Blocks.of(table), path)
    with created(path) as file:
        table.write(file, format="hdf5", path="catalog", serialize_meta=True, fletcher32=True)


def write_blocks(blocks: Blocks, path: Path) -> None:
    """Let astropy describe the columns from one row, and then fill its dataset."""
    chunk = min(max(_CHUNK_BYTES // blocks.example.dtype.itemsize, 1), blocks.rows)
    with created(path) as file:
        blocks.example.write(
            file,
            format="hdf5",
            path="catalog",
            serialize_meta=True,
            maxshape=(None,),
            chunks=(chunk,),
            fletcher32=True,
        )
        stored, done = file["catalog"], 0
        stored.resize((blocks.rows,))
        for columns in blocks.columns():
            by_name = dict(zip(blocks.example.colnames, columns, strict=True))
            fields = [
                by_name[name].data
                if name in by_name
                else np.ma.getmaskarray(by_name[name.removesuffix(MASK)])
                for name in stored.dtype.names
            ]
            stored[done : done + len(fields[0])] = np.rec.fromarrays(fields, stored.dtype)
            done += len(fields[0])
