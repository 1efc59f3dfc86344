"""Values that cannot be what their column's name says: failure codes, and wild shapes."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, filled, warn
from pdfsym._base.subsamples import subsample

from .columns import ESTIMATORS, SHAPES
from .flags import Flag
from .rows import as_table, column_names, raw_columns, settings_of, unflagged

FAILED = -999
CALIBRATION = "calibration"
"""In meta: how the shapes of another code's catalogue were brought to shear."""
AS_CALIBRATED = "e1 e2 are taken as calibrated (R = 1)"

# What pipelines write where a measurement failed, with either sign. A value past the last is one.
_CODES = np.array([99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 1e20])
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


def failed(column: Array, any_size: bool = False) -> Array:
    """Return True for values that are masked, not finite, or a failure code.

    Estimators have `any_size`, so that only the usual negative codes can be told from them.
    """
    values = np.ma.getdata(column)
    found = np.ma.getmaskarray(column)
    if not len(values) or (-_CODES[0] < values.min() and values.max() < _CODES[0]):
        return found
    found = found | ~np.isfinite(values)
    if any_size:
        return found | (values == -99) | (values == FAILED) | (values == -9999)
    large = np.flatnonzero(np.abs(values) >= _CODES[0])
    sizes = np.abs(values[large]).clip(max=_CODES[-1]).astype(np.float32)
    found[large] |= np.isin(sizes, _CODES.astype(np.float32))
    return found


def with_flag(catalog: Any, rows: Array, flag: Flag) -> tuple[Any, int]:
    """Flag those of some rows that have no flag yet. Return the catalogue, and their number."""
    if not rows.any():
        return catalog, 0
    flags = np.zeros(len(rows))
    if "flags" in column_names(catalog):
        flags = filled(raw_columns(catalog, ["flags"])["flags"])
    if not (rows := rows & ((flags == 0) | np.isnan(flags))).any():
        return catalog, 0
    table, others = as_table(catalog), np.nan_to_num(np.ceil(np.abs(flags)), nan=Flag.MISSING)
    table["flags"] = np.where(rows, flag.value, others).astype(np.int64)
    return table, int(np.count_nonzero(rows))


def flag_missing(catalog: Any, names: Sequence[str]) -> tuple[Any, int]:
    """Flag the rows that lack a value in these columns, as `with_flag` does."""
    present = column_names(catalog)
    columns = raw_columns(catalog, [*names, *{"flags"} & set(present)])
    missing = np.logical_or.reduce([failed(columns[name], name in ESTIMATORS) for name in names])
    if "flags" in columns:
        missing |= np.ma.filled(columns["flags"] != columns["flags"], True)
    for name in {"ra", "dec"} & set(present):
        if (
            angles := np.asarray(catalog[name])
        ).dtype.kind in "fi" and angles.shape == missing.shape:
            missing |= angles == FAILED
    catalog, count = with_flag(catalog, missing, Flag.MISSING)
    if count:
        catalog.meta["n_missing"] = int(np.count_nonzero(catalog["flags"] & Flag.MISSING.value))
    return catalog, count


def with_response(catalog: Any) -> Any:
    """Give a catalogue of e1 e2 its column R, which is 1 unless it is there in lower case."""
    names, table = column_names(catalog), as_table(catalog)
    if {"snr_min", "survey"} & table.meta.keys():
        raise ValueError("the catalogue has lost its response R, without which e1 e2 are no shear")
    if "r" in names and not _BANDS & set(names) and table["r"].dtype.kind in "fiu":
        typical = np.nan_to_num(filled(raw_columns(table, "r")["r"]))
        if len(typical) and 0 < np.median(typical) < _MOST_RESPONSE:
            warn("column r is taken as the response R. If it is a size or a magnitude, rename it")
            table["R"] = table["r"]
            return table
    table["R"] = np.ones(len(table))
    table.meta[CALIBRATION] = AS_CALIBRATED
    return table


def without_wild_shapes(catalog: Any) -> Any:
    """Refuse e1 e2 R that are something else. Flag wild ellipticities, or warn of wild rows.

    Shapes with their own R may have any scale, so they are judged only if most are ellipticities.
    """
    keep, columns = unflagged(catalog, list(SHAPES), "the catalogue")
    if not (rows := np.flatnonzero(keep)).size:
        return catalog
    e1, e2, R = (filled(columns[name][rows[subsample(len(rows), _ENOUGH_ROWS)]]) for name in SHAPES)
    median, high = np.quantile(np.hypot(e1, e2), [0.5, 0.9])
    if settings_of(catalog).get(CALIBRATION) == AS_CALIBRATED and (R == 1).all():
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


def _flag_past_any_ellipticity(catalog: Any, keep: Array, columns: dict[str, Array]) -> Any:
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
    if (count := np.count_nonzero(wild)) > _NAMED_BY_INFLUENCE:
        warn(
            f"{count} rows have an |e| over {_WILD_ELLIPTICITY} or an |R| over {_WILD_RESPONSE}, "
            f"such as row {wild.argmax() + 1}, and may be failed measurements. They were used: to "
            "leave them out, set their flags"
        )
