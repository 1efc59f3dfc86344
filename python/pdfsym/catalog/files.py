"""Catalogues in files: of galaxies, and of stars beside a PSF model."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import filled
from pdfsym._base.columns import (
    STEP,
    SURVEY_WEIGHT,
    TYPE,
    UNREAD,
    as_table,
    axes_of,
    raw_columns,
    spelled,
)
from pdfsym.io.errors import PathLike
from pdfsym.io.outputs import remove_drafts
from pdfsym.io.tables import write_table

from .catalog import Catalog, Part
from .conventions import (
    check_has_columns,
    check_has_shapes,
    flag_missing,
    standardized,
    with_missing_flagged,
    with_names,
)
from .flags import Flag
from .positions import find_angles
from .rows import truth_values, with_flag

# A draft that has not grown for so many seconds was left by a kill.
_DEAD_DRAFT = 3600
RESIDUALS = ("star_e1", "star_e2", "star_T", "psf_e1", "psf_e2", "psf_T")
RESERVED = "reserved"
BESIDE = "psf_residuals"
"""In a catalogue's meta: the file of its residuals, if that is in its own folder."""
NONE_RESERVED = (
    "no star is held back from the PSF's fit, so the residuals understate its errors. Give Stars a "
    "reserve (--reserve 0.2)"
)
# What Piff's HSMCatalog calls them. Its axes u and v point west and north, as ours do.
_OF_PIFF = ("g1_data", "g2_data", "T_data", "g1_model", "g2_model", "T_model")
_PIFF_FLAGS = ("flag_data", "flag_truth", "flag_model", "flag_psf")
_MOST_SIZE_RATIO = 1.5


def read_catalog(
    path: PathLike,
    survey: str | None = None,
    *,
    columns: Mapping[str, str] | Sequence[str] | None = None,
    verify: bool = True,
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
        meta["calibration"] says what was done. R includes the multiplicative bias that DES and KiDS
        publish for each bin, unless "+raw" is added, as in "kids+raw".
    columns
        A mapping such as {"G1": "its_name"} renames the file's columns. A list keeps only those
        columns, `flags` if any are set, a survey's weights, and the two columns that tell copies
        apart.
    verify
        Refuse a file that fails its checksums, or that has lost rows since pdfsym wrote it.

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
    renames = columns if isinstance(columns, Mapping) else None
    wanted = None if columns is None or renames is not None else list(columns)
    part = Part(os.fspath(path), Catalog(None, survey=survey, columns=renames, verify=verify))
    table = part.converted(wanted, as_written=True)
    with part.blamed():
        lower = {name.lower() for name in table.colnames}
        if lower & {"g1", "g2"} or not ({"ra", "dec"} <= lower or {"x", "y"} <= lower):
            check_has_shapes(table, "it")
        table = with_missing_flagged(table)[0]
        table.meta["frame"] = axes_of(table)
        return table if wanted is None else _subset(table, wanted)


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


def _subset(table: Table, names: list[str]) -> Table:
    table = with_names(table, names)
    check_has_columns(table, names)
    if "flags" in table.colnames and "flags" not in names and table["flags"].any():
        names.append("flags")
    kept = (TYPE, STEP, SURVEY_WEIGHT) if "e1" in table.colnames else ()
    names += [name for name in kept if name in table.colnames and name not in names]
    table.meta.pop(UNREAD, None)
    return table[names]


def load_residuals(part: Part) -> Table:
    """Return a part of a catalogue of stars with RESIDUALS, `reserved` and flags."""
    table = part.given({name.lower() for name in (*RESIDUALS, *_OF_PIFF)})
    with part.blamed():
        return _standard(table)


def _standard(catalog: Any) -> Table:
    table = as_table(
        with_names(standardized(catalog), (*RESIDUALS, *_OF_PIFF, RESERVED, "reserve"))
    )
    find_angles(table)
    if not set(RESIDUALS) <= set(table.colnames):
        table = _from_piff(table)
    name = next(
        (spelling for spelling in (RESERVED, "reserve") if spelling in table.colnames), None
    )
    table[RESERVED] = truth_values(table, name) if name else np.ones(len(table), bool)
    table = flag_missing(table, RESIDUALS)[0]
    e1, e2, T, psf_e1, psf_e2, psf_T = map(filled, raw_columns(table, RESIDUALS).values())
    failed = ~((T > 0) & (psf_T > 0) & (np.hypot(e1, e2) < 1) & (np.hypot(psf_e1, psf_e2) < 1))
    if len(table) and failed.all():
        raise ValueError("no star has sizes above 0 and ellipticities under 1")
    ratio = np.median(T[~failed] / psf_T[~failed]) if len(table) else 1
    if not 1 / _MOST_SIZE_RATIO < ratio < _MOST_SIZE_RATIO:
        raise ValueError(
            f"star_T is typically {ratio:.3g} times psf_T: are both T = 2σ² in one unit, are the "
            "rows stars, and is the PSF that of these pixels?"
        )
    return with_flag(table, failed, Flag.MISSING)[0]


def _from_piff(table: Table) -> Table:
    if not set(_OF_PIFF) <= set(table.colnames):
        lacking = " ".join(name for name in RESIDUALS if name not in table.colnames)
        raise ValueError(
            f"the PSF's residuals lack the columns {lacking}, and have only "
            f"{' '.join(table.colnames)}: give a table from psf_residuals (measure --residuals), "
            "or Piff's HSMCatalog"
        )
    for ours, theirs in zip(RESIDUALS, _OF_PIFF, strict=True):
        table[ours] = table[theirs]
    for name in {spelled(table, name) for name in _PIFF_FLAGS} & set(table.colnames):
        table = with_flag(table, filled(raw_columns(table, [name])[name]) != 0, Flag.MISSING)[0]
    for name in {"x", "y"} & set(table.colnames):
        table[name] = table[name] - 1
    if {"ra", "dec"} <= set(table.colnames) and not (table["ra"].any() or table["dec"].any()):
        table.remove_columns(["ra", "dec"])  # as Piff writes them without a celestial WCS
        table.meta["frame"] = "pixel"
    return table
