"""One set of rules for a catalogue's names and values, whether it is a file or in memory."""

import json
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import filled, warn
from pdfsym._base.columns import (
    ESTIMATORS,
    OF_SCENE,
    SHAPES,
    STEP,
    SURVEY_WEIGHT,
    TYPE,
    all_names,
    as_table,
    field_distortion,
    holds_shapes,
    is_scene,
    put_column,
    raw_columns,
    spelled,
)

from .ellipticities import with_codes_masked, with_response, without_wild_shapes
from .flags import Flag
from .positions import find_angles, has_angles_to_find
from .rotation import remove_field_distortion
from .rows import AS_CALIBRATED, CALIBRATION, FAILED, failed, with_flag
from .surveys.registry import hint, with_recipe_named

_SCENE_NAMES = ("snr", "size", "id", "psf_e1", "psf_e2", "psf_T")
_WITH_UNIT = re.compile(r"(.+?) *\[(.+)]")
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


def flag_missing(catalog: Table, names: Sequence[str]) -> tuple[Table, int]:
    """Flag the rows that lack a value in these columns, as `with_flag` does."""
    present = catalog.colnames
    columns = raw_columns(catalog, [*names, *{"flags"} & set(present)])
    missing = np.logical_or.reduce([failed(columns[name], name in ESTIMATORS) for name in names])
    if "flags" in columns:
        missing |= np.ma.filled(columns["flags"] != columns["flags"], True)
    for name in {"ra", "dec"} & set(present):
        angles = np.asarray(catalog[name])
        if angles.dtype.kind in "fi" and angles.shape == missing.shape:
            missing |= angles == FAILED
    catalog, count = with_flag(catalog, missing, Flag.MISSING)
    if count:
        catalog.meta["n_missing"] = int(np.count_nonzero(catalog["flags"] & Flag.MISSING.value))
    return catalog, count


def rename(table: Table, renames: Mapping[str, Any]) -> None:
    """Give a table's columns the names that a user has said they stand for.

    One of theirs may be followed by its unit in square brackets, and R may be a number.
    """
    taken: dict[str, Any] = {}
    used = set()
    for ours, theirs in renames.items():
        name = spelled(table, str(theirs))
        if name not in table.colnames and ours == "R" and re.fullmatch(r"\d*\.?\d+", name):
            taken[ours] = np.full(len(table), float(name))
            table.meta[CALIBRATION] = AS_CALIBRATED
            continue
        with_unit = None if name in table.colnames else _WITH_UNIT.fullmatch(name)
        name = spelled(table, with_unit[1]) if with_unit else name
        check_has_columns(table, [name])
        taken[ours] = table[name].copy()
        if with_unit:
            taken[ours].unit = with_unit[2]
        used.add(name)
    table.remove_columns(used)
    for name, column in taken.items():
        put_column(table, name, column)


def sources_of(renames: Mapping[str, Any]) -> set[str]:
    """Return the names of the columns that `rename` may look for."""
    names = set(map(str, renames.values()))
    return names | {match[1] for match in map(_WITH_UNIT.fullmatch, names) if match}


def standardized(catalog: Table, exposure: str | None = None, as_written: bool = False) -> Table:
    """Return a catalogue with the usual names for its columns. It is not changed itself.

    `exposure` names that of a file of the production pipeline. A file that pdfsym wrote is read
    `as_written`: of its names, only that of the flags is matched.
    """
    card = catalog.meta.get("PDFSYM")
    if isinstance(card, str):  # as astropy reads our files
        catalog = as_table(catalog)
        with suppress(ValueError, TypeError):
            catalog.meta = dict(json.loads(card))
    catalog = _match_case(catalog, ("flags",) if as_written else (*_OTHERS, "e1", "e2", TYPE, STEP))
    if not as_written and OF_SCENE in _lower(all_names(catalog)):
        catalog = _of_scene(catalog)
    if not as_written and has_angles_to_find(catalog):
        with suppress(ValueError):  # whatever needs positions will refuse them
            catalog = as_table(catalog)
            find_angles(catalog, convert=False)
    names = catalog.colnames
    if _PIPELINE.keys() <= _lower(names) and not set(ESTIMATORS) <= set(names):
        catalog = _from_pipeline(as_table(catalog), exposure)
    return catalog


def with_missing_flagged(catalog: Table) -> tuple[Table, int]:
    """Flag the rows that lack a shape or an estimator. Return the catalogue, and their number."""
    names = catalog.colnames
    if holds_shapes(names):
        return flag_missing(catalog, SHAPES)
    return flag_missing(catalog, ESTIMATORS) if set(ESTIMATORS) <= set(names) else (catalog, 0)


def as_sources(catalog: Table, wanted: Iterable[str] = (), *, of_file: bool = False) -> Table:
    """Give a `standardized` catalogue its response if it needs one, and flag what is unusable.

    `wanted` are the names of columns that a user gave, in any letter case. Failed rows are common
    in a pipeline's files, so only those of a table in memory are warned of.
    """
    catalog = with_names(catalog, wanted)
    names = catalog.colnames
    if not set(ESTIMATORS) <= set(names):
        if not {"e1", "e2"} <= set(names):
            check_has_shapes(catalog, "the catalogue")
        if SURVEY_WEIGHT in names:
            catalog = with_recipe_named(catalog)
        if not is_scene(names):
            catalog = with_codes_masked(catalog)
        if "R" not in names:
            catalog = with_response(catalog)
    catalog, missing = with_missing_flagged(catalog)
    if missing and not of_file:
        warn(
            f"{missing} rows of the catalogue hold NaN, infinite or masked values, or a failure "
            f"code such as {FAILED}, and were left out"
        )
    names = catalog.colnames
    is_foreign = holds_shapes(names) and not is_scene(names)
    return without_wild_shapes(catalog) if is_foreign else catalog


def undistorted(catalog: Table) -> Table:
    """Return a catalogue without the field distortion, if it records that it includes one."""
    if field_distortion(catalog) == "included":
        return remove_field_distortion(catalog)
    return catalog


def with_names(catalog: Table, wanted: Iterable[str]) -> Table:
    """Add the columns that a catalogue has only in another letter case."""
    for name in wanted:
        spelling = spelled(catalog, name)
        if spelling != name:
            catalog = as_table(catalog)
            catalog[name] = catalog[spelling]
    return catalog


def check_has_columns(table: Table, names: Iterable[str]) -> None:
    """Refuse a table that lacks a column which a user has named."""
    absent = [name for name in names if name not in table.colnames]
    if absent:
        raise ValueError(f"it has no column {absent[0]}, only {' '.join(all_names(table))}")


def check_has_shapes(catalog: Table, what: str) -> None:
    """Refuse a catalogue that has neither estimators nor ellipticities."""
    names = catalog.colnames
    if set(ESTIMATORS) <= set(names) or {"e1", "e2"} <= _lower(names):
        return
    advice = hint(all_names(catalog))
    if advice:
        raise ValueError(advice)
    lacking = " ".join(name for name in ESTIMATORS if name not in names)
    if {"g1", "g2"} <= set(names) and "G1" not in names:
        raise ValueError(
            f"{what} lacks the columns {lacking}, and its g1 g2 look like ordinary shears. If they "
            "are calibrated ellipticities, say so with --columns e1=g1,e2=g2; if estimators, with "
            "--columns G1=g1,G2=g2 (columns={'G1': 'g1', ...})"
        )
    raise ValueError(
        f"{what} lacks the columns {lacking}; it has {' '.join(all_names(catalog))}. In place of "
        "estimators it may hold the ellipticities e1 e2, with or without a response R"
    )


def _lower(names: Iterable[Any]) -> set[str]:
    return {str(name).lower() for name in names}


def _match_case(catalog: Table, known: Iterable[str]) -> Table:
    names = catalog.colnames
    renames = {spelling: name for name in known if (spelling := spelled(catalog, name)) != name}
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


def _of_scene(catalog: Table) -> Table:
    """If psf_T has lost its capital, so has R."""
    has_lost_capitals = "psf_t" in all_names(catalog)
    catalog = as_table(_match_case(catalog, _SCENE_NAMES))
    if has_lost_capitals and "r" in catalog.colnames and "R" not in catalog.colnames:
        catalog.rename_column("r", "R")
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
