"""One set of rules for a catalogue's names and values, whether it is a file or in memory."""

import json
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array, Floats, filled, warn
from pdfsym._base.columns import (
    ESTIMATORS,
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
from pdfsym._base.sampling import subsample

from .flags import Flag
from .positions import find_angles, has_angles_to_find
from .rotation import remove_field_distortion
from .rows import AS_CALIBRATED, CALIBRATION, FAILED, failed, unflagged, with_flag
from .surveys.registry import hint, with_recipe_named

# No ellipticity is past 1. Noise takes a PSF-corrected one somewhat further.
_MOST_ELLIPTICITY, _MOST_WILD_SHARE = 2.0, 0.2
# Ellipticities have a median |e| in this range, and nine in ten lie under so many times that.
_TYPICAL, _MOST_SPREAD = (0.05, 1.0), 5
# A field of shear without noise is spread more widely, but nine in ten lie under this.
_MOST_SHEAR = 0.1
# The typical response of ellipticities is under the first, and any one is under the second.
_MOST_RESPONSE, _WILD_RESPONSE, _WILD_ELLIPTICITY = 5, 200, 5
_LEAST_ROWS, _ENOUGH_ROWS, _NAMED_BY_INFLUENCE = 30, 10_000, 10
_BANDS = {"u", "g", "i"}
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


def with_response(catalog: Table) -> Table:
    """Give a catalogue of e1 e2 its column R, which is 1 unless it is there in lower case."""
    names, table = catalog.colnames, as_table(catalog)
    if {"snr_min", "survey"} & table.meta.keys():
        raise ValueError("the catalogue has lost its response R, without which e1 e2 are no shear")
    if "r" in names and not _BANDS & set(all_names(table)) and table["r"].dtype.kind in "fiu":
        typical = np.nan_to_num(filled(raw_columns(table, "r")["r"]))
        if len(typical) and 0 < np.median(typical) < _MOST_RESPONSE:
            warn("column r is taken as the response R. If it is a size or a magnitude, rename it")
            table["R"] = table["r"]
            return table
    table["R"] = np.ones(len(table))
    table.meta[CALIBRATION] = AS_CALIBRATED
    return table


def without_wild_shapes(catalog: Table) -> Table:
    """Refuse e1 e2 R that are something else. Flag wild ellipticities, or warn of wild rows.

    Shapes with their own R may have any scale, so they are judged only if most are ellipticities.
    """
    keep, columns = unflagged(catalog, list(SHAPES), "the catalogue")
    rows = np.flatnonzero(keep)
    if not rows.size:
        return catalog
    e1, e2, R = (filled(columns[name][rows[subsample(len(rows), _ENOUGH_ROWS)]]) for name in SHAPES)
    median, high = np.quantile(np.hypot(e1, e2), [0.5, 0.9])
    if catalog.meta.get(CALIBRATION) == AS_CALIBRATED and (R == 1).all():
        if len(rows) >= _LEAST_ROWS and high > max(2 * _MOST_SPREAD * median, _MOST_SHEAR):
            warn(
                "e1 and e2 are spread more widely than ellipticities are, but they are taken as "
                "calibrated shears. If they come with a shear response, name that column R"
            )
        return _flag_past_any_ellipticity(catalog, keep, columns)
    if len(rows) < _LEAST_ROWS:
        return catalog
    if np.ptp(R) == 0 and median > _WILD_ELLIPTICITY * max(abs(R[0]), 1):
        raise _no_ellipticities(median)
    if _TYPICAL[0] < median < _TYPICAL[1] and high < _MOST_SPREAD * median and _is_noisy(e1, e2):
        _check_response(float(np.median(R)))
        _warn_of_wild_rows(keep, columns)
    return catalog


def _is_noisy(*components: Floats) -> bool:
    return all(abs(e.mean()) < e.std() for e in components)


def _no_ellipticities(median: float) -> ValueError:
    return ValueError(
        f"e1 e2 hold no ellipticities, as the median of |e| is {median:.3g}: give the right "
        "columns those names (--columns e1=NAME,e2=NAME), or add their response R"
    )


def _sizes(columns: dict[str, Array]) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.sqrt(sum(np.square(filled(columns[name])) for name in ("e1", "e2")))


def _flag_past_any_ellipticity(catalog: Table, keep: Array, columns: dict[str, Array]) -> Table:
    sizes = _sizes(columns)
    wild = keep & (sizes > _MOST_ELLIPTICITY)
    if np.count_nonzero(wild) > _MOST_WILD_SHARE * np.count_nonzero(keep):
        raise _no_ellipticities(np.median(sizes[keep]))
    catalog, count = with_flag(catalog, wild, Flag.WILD)
    if count:
        worst = int(np.where(wild, sizes, 0).argmax())
        warn(
            f"{count} rows have an |e| over {_MOST_ELLIPTICITY:g}, which no galaxy has, and were "
            f"left out. The largest is {sizes[worst]:.3g}, in row {worst + 1}"
        )
    return catalog


def _check_response(median: float) -> None:
    if not -_MOST_RESPONSE < median < _MOST_RESPONSE:
        raise ValueError(
            f"column R holds no response of ellipticities, as its median is {median:.3g}: is it a "
            "magnitude or a size? Then rename it (--columns R_other=R)"
        )


def _warn_of_wild_rows(keep: Array, columns: dict[str, Array]) -> None:
    """A few such rows are named by the check of each row's influence."""
    R = np.abs(filled(columns["R"]))
    wild = keep & ((_sizes(columns) > _WILD_ELLIPTICITY) | (R > _WILD_RESPONSE))
    count = np.count_nonzero(wild)
    if count > _NAMED_BY_INFLUENCE:
        warn(
            f"{count} rows have an |e| over {_WILD_ELLIPTICITY} or an |R| over {_WILD_RESPONSE}, "
            f"such as row {wild.argmax() + 1}, and may be failed measurements. They were used: to "
            "leave them out, set their flags"
        )


def rename(table: Table, renames: Mapping[str, str]) -> None:
    """Give a table's columns the names that a user has said they stand for."""
    renames = {ours: spelled(table, theirs) for ours, theirs in renames.items()}
    check_has_columns(table, renames.values())
    taken = {ours: table[theirs].copy() for ours, theirs in renames.items()}
    table.remove_columns(set(renames.values()))
    for name, column in taken.items():
        put_column(table, name, column)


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
        elif advice := hint(all_names(catalog)):
            warn(f"{advice}. Without that, none of the survey's weights or corrections is applied")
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
