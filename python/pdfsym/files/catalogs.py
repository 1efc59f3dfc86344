"""Catalogues of estimators, read from files and written to them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import filled
from pdfsym.catalogs.columns import ESTIMATORS, SHAPES, holds_shapes, put_column
from pdfsym.catalogs.copies import STEP, TYPE, holds_copies
from pdfsym.catalogs.flags import Flag
from pdfsym.catalogs.rows import as_table, axes_of, raw_columns

from .access import PathLike, reading, split_member
from .positions import find_angles, without_totals
from .tables import read_table, write_table

FAILED = -999

_OTHERS = ("flags", "flux", "snr_f", "beta", "ra", "dec", "z", "x", "y", "exposure", "gf1", "gf2")
# The production pipeline's columns, and what turns each into ours. Its axes point east and north.
_PIPELINE = {
    "g1": ("G1", 0.5),
    "g2": ("G2", -0.5),
    "de": ("N", 0.5),
    "h1": ("U", -0.5),
    "h2": ("V", 0.5),
}
_NUMERIC = {*_PIPELINE, "n", "u", "v", "flags"}


def read_catalog(
    path: PathLike, *, columns: Mapping[str, str] | Sequence[str] | None = None
) -> Table:
    """Read a catalogue from FITS, HDF5, Parquet, ECSV, CSV or text, gzipped or not.

    Catalogues of the Fourier_Quad production pipeline are converted. Rows with a missing value or
    −999 get the flag MISSING, and meta["n_missing"] counts them. A file of positions alone, such
    as lenses, is read too.

    Parameters
    ----------
    path
        "file.fits[2]" or "file.h5[name]" picks one of several tables.
    columns
        A mapping such as {"G1": "its_name"} renames the file's columns. A list keeps only those
        columns, `flags` if any are set, and the two columns that tell copies apart.

    Returns
    -------
    astropy.table.Table
        The file's columns, with its settings in `meta`.

    Examples
    --------
    >>> pdfsym.write_catalog({"ra": [30.0], "dec": [-5.0]}, "lenses.csv")
    >>> pdfsym.read_catalog("lenses.csv")["dec"].tolist()
    [-5.0]
    """
    renames = dict(columns) if isinstance(columns, Mapping) else {}
    table = read_table(path, _NUMERIC | {renames[n].lower() for n in ESTIMATORS if n in renames})
    file = split_member(path)[0]
    with reading(file):
        _rename(table, renames)
        if "format_version" not in table.meta:
            table = without_totals(table)
            _match_case(table)
            with suppress(ValueError):  # whatever needs positions will refuse them
                find_angles(table, convert=False)
        lower = {name.lower() for name in table.colnames}
        if _PIPELINE.keys() <= lower and not set(ESTIMATORS) <= set(table.colnames):
            _convert_pipeline(table, file)
        _match_case(table)
        if holds_shapes(table.colnames):
            _flag_missing(table, SHAPES)
        elif lower & {"g1", "g2"} or not ({"ra", "dec"} <= lower or {"x", "y"} <= lower):
            _require_estimators(table)
        if set(ESTIMATORS) <= set(table.colnames):
            _flag_missing(table, ESTIMATORS)
        table.meta["frame"] = axes_of(table)
        return table if columns is None or renames else _subset(table, list(columns))


def write_catalog(table: Any, path: PathLike, *, overwrite: bool = False) -> None:
    """Write a catalogue with all its columns, its settings, its axes and a format version.

    Parameters
    ----------
    table
        Anything indexed by column name.
    path
        Its suffix gives the format: .fits .hdf5 .h5 .parquet .ecsv .csv .txt .dat or .cat, each
        with or without .gz. The file appears whole or not at all.
    overwrite
        Replace a file that exists.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> pdfsym.write_catalog(mock.catalog(10, seed=0), "catalog.fits")
    >>> pdfsym.read_catalog("catalog.fits").meta["frame"]
    'pixel'
    """
    whole = as_table(table)
    whole.meta["frame"] = axes_of(whole)
    write_table(whole, path, overwrite)


def _rename(table: Table, renames: dict[str, str]) -> None:
    if absent := [name for name in renames.values() if name not in table.colnames]:
        raise ValueError(f"it has no column {absent[0]}, only {' '.join(table.colnames)}")
    taken = {ours: table[theirs].copy() for ours, theirs in renames.items()}
    table.remove_columns(set(renames.values()))
    for name, column in taken.items():
        put_column(table, name, column)


def _match_case(table: Table) -> None:
    """Give known columns their usual letter case; in pdfsym's own files, only the flags."""
    written = "format_version" in table.meta
    for name in ("flags",) if written else (*_OTHERS, TYPE, STEP):
        alike = [other for other in table.colnames if other.lower() == name]
        if len(alike) == 1:
            table.rename_column(alike[0], name)
    # g1 g2 are estimators only beside n u v, where u and v take both signs as no magnitudes do.
    small = [name.lower() for name in ESTIMATORS]
    if set(small) <= set(table.colnames) and not set(ESTIMATORS) & set(table.colnames):
        spin4 = np.concatenate([filled(x) for x in raw_columns(table, "uv").values()])
        if (spin4 >= 0).any() and ((spin4 <= 0) & (spin4 > -99)).sum() >= spin4.size / 5:
            table.rename_columns(small, ESTIMATORS)


def _require_estimators(table: Table) -> None:
    if {"g1", "g2"} <= set(table.colnames) and "G1" not in table.colnames:
        raise ValueError(
            "its columns g1 g2 look like ordinary shears, not the estimators G1 G2 N U V; if they "
            "are estimators, say so with --columns G1=g1,G2=g2 (columns={'G1': 'g1', ...})"
        )
    raw_columns(table, ESTIMATORS, "it")


def _convert_pipeline(table: Table, path: Path) -> None:
    theirs = {name.lower(): name for name in table.colnames}
    columns = raw_columns(table, [theirs[name] for name in _PIPELINE])
    failed = np.any([filled(column) == FAILED for column in columns.values()], axis=0)
    table.remove_columns(list(columns))
    for (ours, factor), column in zip(_PIPELINE.values(), columns.values(), strict=True):
        put_column(table, ours, np.where(failed, np.nan, factor * filled(column)))
    if {"gf1", "gf2"} <= theirs.keys():
        for name, sign in (("gf1", 1), ("gf2", -1)):
            table[theirs[name]] = np.where(failed, np.nan, sign * filled(table[theirs[name]].data))
        table.meta["field_distortion"] = "included"
    if "exposure" not in theirs and "expo_num" in theirs:
        table["exposure"] = table[theirs["expo_num"]]
    elif "exposure" not in theirs:
        table["exposure"] = np.full(
            len(table), path.name.removesuffix(".gz").removesuffix("_all.cat")
        )
    if "flags" not in theirs:
        table["flags"] = np.zeros(len(table), np.int32)
    table.meta["frame"] = "sky"


def _flag_missing(table: Table, names: Sequence[str]) -> None:
    missing = np.zeros(len(table), bool)
    for column in raw_columns(table, names).values():
        missing |= np.ma.filled(~np.isfinite(column) | (column == FAILED), True)
    for name in {"ra", "dec"} & set(table.colnames):
        if table[name].dtype.kind in "fi":
            missing |= np.ma.filled(table[name].data == FAILED, False)
    flags = np.zeros(len(table))
    if "flags" in table.colnames:
        flags = filled(raw_columns(table, ["flags"])["flags"])
    missing = (missing & (flags == 0)) | np.isnan(flags)
    if missing.any():
        table["flags"] = np.where(missing, Flag.MISSING.value, np.ceil(np.abs(flags))).astype(
            np.int64
        )
        table.meta["n_missing"] = int(np.count_nonzero(table["flags"] & Flag.MISSING.value))


def _subset(table: Table, names: list[str]) -> Table:
    if absent := [name for name in names if name not in table.colnames]:
        raise ValueError(f"it has no column {absent[0]}, only {' '.join(table.colnames)}")
    if "flags" in table.colnames and "flags" not in names and table["flags"].any():
        names.append("flags")
    if holds_copies(table.colnames):
        names += [name for name in (TYPE, STEP) if name in table.colnames and name not in names]
    return table[names]
