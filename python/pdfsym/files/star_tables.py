"""Tables of stars beside a PSF model: those of `psf_residuals`, and Piff's."""

import os
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import filled
from pdfsym.catalogs.flags import Flag
from pdfsym.catalogs.labels import truth_values
from pdfsym.catalogs.rows import as_table, raw_columns, spelled
from pdfsym.catalogs.values import flag_missing, with_flag

from .access import reading, split_member
from .conventions import standardized, with_names
from .formats.tables import read_table
from .positions import find_angles

RESIDUALS = ("star_e1", "star_e2", "star_T", "psf_e1", "psf_e2", "psf_T")
RESERVED = "reserved"
BESIDE = "psf_residuals"
"""In a catalogue's meta: the file of its residuals, from its own folder."""
NONE_RESERVED = (
    "no star is held back from the PSF's fit, so the residuals understate its errors. Give Stars a "
    "reserve (--reserve 0.2)"
)
# What Piff's HSMCatalog calls them. Its axes u and v point west and north, as ours do.
_OF_PIFF = ("g1_data", "g2_data", "T_data", "g1_model", "g2_model", "T_model")
_PIFF_FLAGS = ("flag_data", "flag_truth", "flag_model", "flag_psf")
_MOST_SIZE_RATIO = 1.5


def load_residuals(source: Any) -> Table:
    """Return a table with RESIDUALS, `reserved` and flags, from a file, a table or a function."""
    if not isinstance(source, str | os.PathLike):
        return _standard(source() if callable(source) else source)
    table = read_table(source, {name.lower() for name in (*RESIDUALS, *_OF_PIFF)})
    with reading(split_member(source)[0]):
        return _standard(table)


def _standard(catalog: Any) -> Table:
    table = as_table(
        with_names(standardized(catalog), (*RESIDUALS, *_OF_PIFF, RESERVED, "reserve"))
    )
    find_angles(table)
    if not set(RESIDUALS) <= set(table.colnames):
        table = _from_piff(table)
    name = next((own for own in (RESERVED, "reserve") if own in table.colnames), None)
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
