"""One set of rules for a catalogue's columns, whether it is a file or a table in memory."""

import json
from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import filled, warn
from pdfsym.catalogs.columns import (
    ESTIMATORS,
    SHAPES,
    SURVEY_WEIGHT,
    holds_shapes,
    is_scene,
    put_column,
)
from pdfsym.catalogs.copies import STEP, TYPE
from pdfsym.catalogs.rows import as_table, column_names, raw_columns, settings_of, spelled
from pdfsym.catalogs.values import (
    FAILED,
    flag_missing,
    with_response,
    without_wild_shapes,
)

from .positions import find_angles, has_angles_to_find, without_totals
from .surveys.calibration import hint, with_recipe_named

_OTHERS = ("flags", "flux", "snr_f", "beta", "ra", "dec", "z", "x", "y", "exposure", "gf1", "gf2")
# The production pipeline's columns, and what turns each into ours. Its axes point east and north.
_PIPELINE = {
    "g1": ("G1", 0.5),
    "g2": ("G2", -0.5),
    "de": ("N", 0.5),
    "h1": ("U", -0.5),
    "h2": ("V", 0.5),
}
NUMERIC = {*_PIPELINE, "n", "u", "v", "flags"}
"""In lower case, the columns of a text file that must hold numbers."""


def standardized(catalog: Any, exposure: str | None = None, as_written: bool = False) -> Any:
    """Return a catalogue with the usual names for its columns. It is not changed itself.

    `exposure` names that of a file of the production pipeline. A file that pdfsym wrote is read
    `as_written`: of its names, only that of the flags is matched.
    """
    if isinstance(card := settings_of(catalog).get("PDFSYM"), str):  # as astropy reads our files
        catalog = as_table(catalog)
        with suppress(ValueError, TypeError):
            catalog.meta = dict(json.loads(card))
    if "format_version" not in settings_of(catalog):
        catalog = without_totals(catalog)
    catalog = _match_case(catalog, ("flags",) if as_written else (*_OTHERS, "e1", "e2", TYPE, STEP))
    if not as_written and has_angles_to_find(catalog):
        with suppress(ValueError):  # whatever needs positions will refuse them
            find_angles(catalog := as_table(catalog), convert=False)
    names = column_names(catalog)
    if _PIPELINE.keys() <= _lower(names) and not set(ESTIMATORS) <= set(names):
        catalog = _from_pipeline(as_table(catalog), exposure)
    return catalog


def with_missing_flagged(catalog: Any) -> tuple[Any, int]:
    """Flag the rows that lack a shape or an estimator. Return the catalogue, and their number."""
    names = column_names(catalog)
    if holds_shapes(names):
        return flag_missing(catalog, SHAPES)
    return flag_missing(catalog, ESTIMATORS) if set(ESTIMATORS) <= set(names) else (catalog, 0)


def as_sources(catalog: Any, wanted: Iterable[str] = (), *, of_file: bool = False) -> Any:
    """Return a catalogue as every statistic takes it: with estimators or e1 e2 R, and flags.

    `wanted` are the names of columns that a user gave, in any letter case. Failed rows are common
    in a pipeline's files, so only those of a table in memory are warned of.
    """
    catalog = with_names(standardized(catalog), wanted)
    names = column_names(catalog)
    if not set(ESTIMATORS) <= set(names):
        if not {"e1", "e2"} <= set(names):
            check_has_shapes(catalog, "the catalogue")
        if SURVEY_WEIGHT in names:
            catalog = with_recipe_named(catalog)
        elif advice := hint(names):
            warn(f"{advice}. Without that, none of the survey's weights or corrections is applied")
        if "R" not in names:
            catalog = with_response(catalog)
    catalog, missing = with_missing_flagged(catalog)
    if missing and not of_file:
        warn(
            f"{missing} rows of the catalogue hold NaN, infinite or masked values, or a failure "
            f"code such as {FAILED}, and were left out"
        )
    is_foreign = holds_shapes(names := column_names(catalog)) and not is_scene(names)
    return without_wild_shapes(catalog) if is_foreign else catalog


def with_names(catalog: Any, wanted: Iterable[str]) -> Any:
    """Add the columns that a catalogue has only in another letter case."""
    for name in wanted:
        if (own := spelled(catalog, name)) != name:
            catalog = as_table(catalog)
            catalog[name] = catalog[own]
    return catalog


def check_has_shapes(catalog: Any, what: str) -> None:
    """Refuse a catalogue that has neither estimators nor ellipticities."""
    names = column_names(catalog)
    if set(ESTIMATORS) <= set(names) or {"e1", "e2"} <= _lower(names):
        return
    if advice := hint(names):
        raise ValueError(advice)
    lacking = " ".join(name for name in ESTIMATORS if name not in names)
    if {"g1", "g2"} <= set(names) and "G1" not in names:
        raise ValueError(
            f"{what} lacks the columns {lacking}, and its g1 g2 look like ordinary shears. If they "
            "are calibrated ellipticities, say so with --columns e1=g1,e2=g2; if estimators, with "
            "--columns G1=g1,G2=g2 (columns={'G1': 'g1', ...})"
        )
    raise ValueError(
        f"{what} lacks the columns {lacking}; it has {' '.join(map(str, names))}. In place of "
        "estimators it may hold the ellipticities e1 e2, with or without a response R"
    )


def _lower(names: Iterable[Any]) -> set[str]:
    return {str(name).lower() for name in names}


def _match_case(catalog: Any, known: Iterable[str]) -> Any:
    names = column_names(catalog)
    renames = {own: name for name in known if (own := spelled(catalog, name)) != name}
    # g1 g2 are estimators only beside n u v, where u and v take both signs as no magnitudes do.
    small = [name.lower() for name in ESTIMATORS]
    if set(small) <= set(names) and not set(ESTIMATORS) & set(names):
        spin4 = np.concatenate([filled(x) for x in raw_columns(catalog, "uv").values()])
        if (spin4 >= 0).any() and ((spin4 <= 0) & (spin4 > -99)).sum() >= spin4.size / 5:
            renames |= dict(zip(small, ESTIMATORS, strict=True))
    if renames:
        catalog = as_table(catalog)
        catalog.rename_columns(list(renames), list(renames.values()))
    return catalog


def _from_pipeline(table: Table, exposure: str | None) -> Table:
    theirs = {name.lower(): name for name in table.colnames}
    columns = raw_columns(table, [theirs[name] for name in _PIPELINE])
    failed = np.any([filled(column) == FAILED for column in columns.values()], axis=0)
    table.remove_columns(list(columns))
    for (ours, factor), column in zip(_PIPELINE.values(), columns.values(), strict=True):
        put_column(table, ours, np.where(failed, np.nan, factor * filled(column)))
    if {"gf1", "gf2"} <= theirs.keys():
        for name, sign in (("gf1", 1), ("gf2", -1)):
            values = filled(table[theirs[name]].data)
            table.remove_column(theirs[name])
            table[name] = np.where(failed, np.nan, sign * values)
        table.meta["field_distortion"] = "included"
    if "exposure" not in theirs and "expo_num" in theirs:
        table["exposure"] = table[theirs["expo_num"]]
    elif "exposure" not in theirs and exposure is not None:
        table["exposure"] = np.full(len(table), exposure)
    if "flags" not in theirs:
        table["flags"] = np.zeros(len(table), np.int32)
    table.meta["frame"] = "sky"
    return table
