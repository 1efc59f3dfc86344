"""Any table, to and from any of the formats."""

import json
import re
from collections.abc import Collection, Mapping
from contextlib import nullcontext, suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, MaskedColumn, Table
from astropy.utils.masked import Masked

from pdfsym._base.checks import optional_import
from pdfsym._base.columns import Keep, attributes_of, blanked, with_gaps

from . import fits_tables, hdf5, parquet, text
from .blocks import recoded
from .descriptions import MASK
from .errors import PathLike, reading
from .inputs import ALL, FORMAT_VERSION, Share, check_version, sniff, split_member, unzipped
from .outputs import suffix_of, whole_file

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


TITLES = {
    "fits": "FITS",
    "hdf5": "HDF5",
    "parquet": "Parquet",
    "ecsv": "ECSV",
    "csv": "CSV",
    "basic": "plain text",
}
_MOST_FITS_COLUMNS = 999
_BREAKS = re.compile("[\0\n\r\v\f\x1a\x1c-\x1e\x85\u2028\u2029\ufeff]")
_ARROW_TIMES = re.compile(r"datetime64\[(D|[mun]?s)]|timedelta64\[[mun]?s]")
_BINARY: dict[str | None, Any] = {"fits": fits_tables, "hdf5": hdf5, "parquet": parquet}


def read_table(
    name: PathLike,
    numeric: Collection[str] = (),
    share: Share = ALL,
    keep: Keep = lambda _: True,
    verify: bool = True,
) -> Table:
    """Read a table, whose format is told by its content, or a share of its rows.

    Columns of text whose lower-case names are in `numeric` must hold numbers. Those that `keep`
    does not ask for are skipped, where the format allows that. Without `verify`, checksums and
    the recorded number of rows are ignored.
    """
    path, member = split_member(name)
    with reading(path), nullcontext(path) if path.is_dir() else unzipped(path) as plain:
        form = "folder" if path.is_dir() else sniff(plain)
        if form == "folder":
            table = parquet.read_folder(path, share, keep, verify)
        elif form == "fits":
            table = fits_tables.read_table(plain, member, share, verify)
        elif form == "hdf5":
            table = hdf5.read_table(plain, member, share, keep, verify)
            table.meta = plain_settings(table.meta)
        elif form == "parquet":
            table = parquet.read_table(plain, share, keep, verify)
        elif form == "npy":
            table = Table(np.load(plain, mmap_mode="r"))
        elif form == "archive":
            raise ValueError("it is a spreadsheet or an archive: save it as CSV, or unpack it")
        elif _suffix_format(path) in _BINARY and not _is_text(plain):
            raise ValueError(f"truncated or corrupt: it does not start as {path.suffix} files do")
        else:
            table = text.read_table(plain, numeric, member, keep, verify)
        check_version(table.meta.get("format_version", FORMAT_VERSION))
        return table


def write_table(table: Table, path: PathLike, overwrite: bool) -> None:
    """Write a table in the format that the name's suffix says, with the format version."""
    form = output_format(path)
    table = storable(table)
    check_holds(table, form)
    table.meta = {**plain_settings(table.meta), "format_version": FORMAT_VERSION}
    with whole_file(path, overwrite) as draft:
        if form in _BINARY:
            _BINARY[form].write_table(table, draft)
        else:
            text.write_table(table, draft, form)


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


def _is_text(path: Path) -> bool:
    with path.open("rb") as file:
        start = file.read(4096)
    return b"\n" in start and b"\0" not in start


def storable(table: Table) -> Table:
    """Return a table with ordinary columns where it can have them, and nothing under its masks."""
    table = Table(table, copy=False)  # quantities become columns with units
    for name, column in list(table.items()):
        if isinstance(column, Masked):
            column = MaskedColumn(column.unmasked, mask=column.mask)
        if isinstance(column, Column) and column.dtype == object and column.ndim == 1:
            column = _typed(column)
        column = blanked(column)
        if column is not table[name]:
            table.replace_column(name, column, copy=False)
    return table


def _typed(column: Column) -> Column:
    """Pandas keeps text, and booleans with gaps, as objects, with None or NaN in the gaps."""
    cells = np.ma.getdata(column).tolist()
    mask = np.ma.getmaskarray(column) | np.array(
        [x is None or (isinstance(x, float) and x != x) for x in cells], bool
    )
    given = [x for x, missing in zip(cells, mask, strict=True) if not missing] or [""]
    if len(set(map(type, given))) > 1 and not all(isinstance(x, str) for x in given):
        return column
    if not np.isscalar(given[0]) or (values := np.array(given)).dtype == object:
        return column
    data = np.zeros(len(column), values.dtype)
    data[~mask] = values
    return with_gaps(data, mask, **attributes_of(column))


def check_holds(table: Table, form: str) -> None:
    """Refuse, by its name, a column of a `storable` table that a format would lose or change."""
    if form == "fits" and len(table.colnames) > _MOST_FITS_COLUMNS:
        raise ValueError(
            f"FITS holds {_MOST_FITS_COLUMNS} columns, not {len(table.colnames)}: write HDF5 or "
            "Parquet"
        )
    for name in table.colnames:
        what = trouble(table, name, form)
        if what:
            able = [title for other, title in TITLES.items() if not trouble(table, name, other)]
            advice = f"write {' or '.join(able[:2])}" if able else "convert it, or drop it"
            raise ValueError(f"column {name!r} {what}, which {TITLES[form]} cannot hold: {advice}")


def trouble(table: Table, name: str, form: str) -> str | None:
    """Say what a format could not hold of a column, if anything."""
    column = table[name]
    if not isinstance(column, Column) or column.dtype.names:
        what = "has fields" if isinstance(column, Column) else f"is a {type(column).__name__}"
        return None if form in ("hdf5", "parquet", "ecsv") else what
    kind, size, is_text = column.dtype.kind, column.dtype.itemsize, form in ("csv", "basic", "ecsv")
    if kind == "O" and not _holds_objects(column, form):
        return "holds lists or other Python objects"
    if kind == "V":
        return "holds raw bytes"
    if kind == "c" and form in ("parquet", "ecsv"):
        return "is complex"
    if kind in "fc" and size > (8 if kind == "f" else 16) and form != "hdf5":
        return "has extended precision"
    if kind in "Mm" and not _holds_times(column.dtype, form):
        return f"is of the type {column.dtype.name}"
    if column.ndim > 1 and form in ("csv", "basic"):
        return "holds arrays"
    if is_text:
        return _text_trouble(table, name, form)
    if not np.ma.is_masked(column):
        return None
    if form == "hdf5" and name + MASK in table.colnames:
        return f"is masked, and stands beside a column {name}{MASK}"
    if (
        form == "fits"
        and (kind, size) == ("u", 8)
        and int(np.ma.compressed(column.data).max(initial=0)) >> 63
    ):
        return "is masked and passes 2⁶³"
    return None


def _holds_times(dtype: np.dtype, form: str) -> bool:
    if form == "parquet":
        return bool(_ARROW_TIMES.fullmatch(dtype.name))
    return form == "fits" or (form != "hdf5" and dtype.kind == "M")


def _holds_objects(column: Any, form: str) -> bool:
    """ECSV holds what JSON does. It, FITS and Parquet hold arrays of one type and any lengths."""
    cells = np.ma.getdata(column).ravel().tolist()
    if not all(isinstance(cell, np.ndarray) and cell.ndim == 1 for cell in cells):
        with suppress(TypeError, ValueError):
            return form == "ecsv" and bool(json.dumps(cells))
        return False
    kinds = {cell.dtype.kind if cell.dtype.kind in "SU" else cell.dtype.name for cell in cells}
    able = {"fits": "iuf", "parquet": "biufSU", "ecsv": "biuf"}.get(form, "")
    is_whole = column.ndim == 1 and not np.ma.is_masked(column)
    return is_whole and len(kinds) == 1 and cells[0].dtype.kind in able


def _text_trouble(table: Table, name: str, form: str) -> str | None:
    column = recoded(Table([table[name]], copy=False), "U")[name]
    cells = {name, *(np.ma.compressed(column.data).tolist() if column.dtype.kind == "U" else [])}
    if _BREAKS.search("".join(cells)):
        return "holds a line break or a like character"
    starts_line = name == table.colnames[0] and any(x.lstrip().startswith("#") for x in cells)
    if form == "ecsv" and (name != name.strip() or starts_line):
        return "has blanks at the ends of its name, or would start a line with #"
    return None
