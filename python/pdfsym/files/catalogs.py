"""Catalogues of estimators, read from files and written to them."""

from collections.abc import Mapping, Sequence
from typing import Any

from astropy.table import Table

from pdfsym.catalogs.columns import ESTIMATORS, SURVEY_WEIGHT, put_column
from pdfsym.catalogs.copies import STEP, TYPE
from pdfsym.catalogs.rows import as_table, axes_of, spelled

from .access import FileError, PathLike, reading, split_member
from .conventions import NUMERIC, check_has_shapes, standardized, with_missing_flagged, with_names
from .formats.parts import ALL, Part
from .formats.tables import read_table, write_table
from .outputs import remove_drafts
from .surveys import calibration

# A draft that has not grown for so many seconds was left by a kill.
_DEAD_DRAFT = 3600


def read_catalog(
    path: PathLike,
    survey: str | None = None,
    *,
    columns: Mapping[str, str] | Sequence[str] | None = None,
) -> Table:
    """Read a catalogue from FITS, HDF5, Parquet, ECSV, CSV or text, gzipped or not.

    Catalogues of the Fourier_Quad production pipeline are converted. Rows with a missing value or
    a failure code such as −999 get the flag MISSING, and meta["n_missing"] counts them. A file of
    positions alone, such as lenses, is read too.

    Parameters
    ----------
    path
        "file.fits[2]" or "file.h5[name]" picks one of several tables.
    survey
        "des-y3", "des-y6", "rubin", "hsc" or "kids", for that survey's public shear catalogue. Its
        published recipe gives the columns `e1 e2 R`, `survey_weight` and `z_bin`, and
        meta["calibration"] says what was done. "des-y3+m" and "kids+m" also apply the
        multiplicative bias that those surveys publish for each bin.
    columns
        A mapping such as {"G1": "its_name"} renames the file's columns. A list keeps only those
        columns, `flags` if any are set, a survey's weights, and the two columns that tell copies
        apart.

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
    return read_part(path, survey, columns, ALL)


def read_part(
    path: PathLike,
    survey: str | None,
    columns: Mapping[str, str] | Sequence[str] | None,
    part: Part,
) -> Table:
    """Read some of a catalogue's rows, as `read_catalog` does all."""
    renames = dict(columns) if isinstance(columns, Mapping) else {}
    table, file = _read(path, survey, renames, part), split_member(path)[0]
    with reading(file):
        _rename(table, renames)
        exposure = file.name.removesuffix(".gz").removesuffix("_all.cat")
        table = standardized(table, exposure, "format_version" in table.meta and survey is None)
        if survey is not None:
            table = calibration.calibrated(table, survey)
        lower = {name.lower() for name in table.colnames}
        if lower & {"g1", "g2"} or not ({"ra", "dec"} <= lower or {"x", "y"} <= lower):
            check_has_shapes(table, "it")
        table = with_missing_flagged(table)[0]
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
    remove_drafts(path, _DEAD_DRAFT)
    write_table(whole, path, overwrite)


def _read(path: PathLike, survey: str | None, renames: dict[str, str], part: Part) -> Table:
    file, member = split_member(path)
    if survey is not None:
        calibration.recipe_of(survey)
        with reading(file):
            if (
                member is None
                and not file.is_dir()
                and (table := calibration.read_layout(file, survey)) is not None
            ):
                return table
    try:
        return read_table(
            path, NUMERIC | {renames[n].lower() for n in ESTIMATORS if n in renames}, part
        )
    except FileError:
        if survey is None and (advice := calibration.layout_hint(file)):
            with reading(file):
                raise ValueError(advice) from None
        raise


def _rename(table: Table, renames: dict[str, str]) -> None:
    renames = {ours: spelled(table, theirs) for ours, theirs in renames.items()}
    if absent := [name for name in renames.values() if name not in table.colnames]:
        raise ValueError(f"it has no column {absent[0]}, only {' '.join(table.colnames)}")
    taken = {ours: table[theirs].copy() for ours, theirs in renames.items()}
    table.remove_columns(set(renames.values()))
    for name, column in taken.items():
        put_column(table, name, column)


def _subset(table: Table, names: list[str]) -> Table:
    table = with_names(table, names)
    if absent := [name for name in names if name not in table.colnames]:
        raise ValueError(f"it has no column {absent[0]}, only {' '.join(table.colnames)}")
    if "flags" in table.colnames and "flags" not in names and table["flags"].any():
        names.append("flags")
    kept = (TYPE, STEP, SURVEY_WEIGHT) if "e1" in table.colnames else ()
    names += [name for name in kept if name in table.colnames and name not in names]
    return table[names]
