"""Another code's e1 e2: whether they need a response, and which rows are no measurements.

No column is given a meaning because of its values. They can only show that a reading is wrong.
"""

import numpy as np
from astropy.table import MaskedColumn, Table

from pdfsym._base.checks import Array, Floats, filled, warn
from pdfsym._base.columns import OF_SCENE, SHAPES, all_names, as_table, raw_columns
from pdfsym._base.sampling import subsample

from .flags import Flag
from .rows import AS_CALIBRATED, CALIBRATION, unflagged, with_flag

# No ellipticity is past 1. Noise takes a PSF-corrected one somewhat further.
_MOST_ELLIPTICITY, _MOST_WILD_SHARE = 2.0, 0.2
# Ellipticities have a median |e| in this range, and nine in ten lie under so many times that.
_TYPICAL, _MOST_SPREAD = (0.05, 1.0), 5
# A field of shear without noise is spread more widely, but nine in ten lie under the first.
# Nine in ten of even noisy ellipticities lie under the second.
_MOST_SHEAR, _MOST_NOISY = 0.1, 1.15
# The typical response of ellipticities is under the first, and any one is under the second.
_MOST_RESPONSE, _WILD_RESPONSE, _WILD_ELLIPTICITY = 5, 200, 5
_LEAST_ROWS, _ENOUGH_ROWS = 30, 10_000
# A whole number is a code if it comes so many times, and so much more often than nearby halves.
_LEAST_CODED, _OVER_CHANCE, _MOST_CODE = 3, 5, 1e6 + 0.25
_BANDS = {"u", "g", "i"}
_SAY_WHICH = (
    "Name the response with columns={'R': 'NAME'} (--columns R=NAME), or give R=1 there if e1 e2 "
    "are calibrated shears"
)


def with_response(catalog: Table) -> Table:
    """Give a catalogue of e1 e2 alone an R of 1, unless it shows that it may need another."""
    table = as_table(catalog)
    is_of_scene = OF_SCENE in map(str.lower, all_names(table))
    if is_of_scene or {"snr_min", "survey"} & table.meta.keys():
        raise ValueError(
            "the catalogue has lost its response R, without which e1 e2 are no shear. If it is "
            "there under another name, give columns={'R': 'NAME'} (--columns R=NAME)"
        )
    if _may_be_response(table, "r"):
        raise ValueError(f"column r may be the response R, or a size. {_SAY_WHICH}")
    table["R"] = np.ones(len(table))
    table.meta[CALIBRATION] = AS_CALIBRATED
    if _is_spread_as_scene(*_sampled(table)[:2]):
        raise ValueError(
            "e1 e2 are spread more widely than ellipticities are, as a scene's are without its "
            f"response. {_SAY_WHICH}"
        )
    return table


def _is_spread_as_scene(e1: Floats, e2: Floats) -> bool:
    """Most of a scene's peaks have next to no weight, and the bright ones an |e| of 1 to 3."""
    sizes = np.hypot(e1, e2)
    sizes = sizes[sizes < _WILD_ELLIPTICITY]
    if len(sizes) < _LEAST_ROWS or not _is_noisy(e1, e2):
        return False
    median, high = np.quantile(sizes, [0.5, 0.9])
    return bool(high > np.clip(2 * _MOST_SPREAD * median, _MOST_SHEAR, _MOST_NOISY))


def _may_be_response(table: Table, name: str) -> bool:
    """It is not if it has a unit, stands beside other bands, or is far too large."""
    column = table.columns.get(name)
    if column is None or column.dtype.kind not in "fiu" or str(column.unit or ""):
        return False
    if _BANDS & set(all_names(table)) or not len(column):
        return False
    return bool(np.median(np.nan_to_num(filled(np.ma.asarray(column)))) < _MOST_RESPONSE)


def with_codes_masked(catalog: Table) -> Table:
    """Mask a pipeline's own failure codes, such as −10: whole numbers that pile up among fractions.

    An R of 0 or more is no code, as it may be a default or a limit.
    """
    table = as_table(catalog)
    present = [name for name in SHAPES if name in table.colnames]
    for name, column in raw_columns(table, present).items():
        values = np.ma.getdata(column)
        large = np.flatnonzero(values <= -0.5 if name == "R" else np.abs(values) >= 0.5)
        codes = _piled_up(values[large].clip(-_MOST_CODE, _MOST_CODE))
        if codes.size and (np.rint(values) < values).any():
            coded = np.ma.getmaskarray(column) | np.isin(values, codes)
            table.replace_column(name, MaskedColumn(values, mask=coded, copy=False), copy=False)
    return table


def _piled_up(values: Array) -> Array:
    """Rounding makes whole numbers too, but as many halves."""
    numbers, counts = np.unique(values[2 * values == np.rint(2 * values)], return_counts=True)
    count_of = dict(zip(numbers.tolist(), counts.tolist(), strict=True))
    by_chance = [count_of.get(x - 0.5, 0) + count_of.get(x + 0.5, 0) for x in count_of]
    is_whole = numbers == np.rint(numbers)
    return numbers[is_whole & (counts >= _LEAST_CODED + _OVER_CHANCE * np.array(by_chance))]


def without_wild_shapes(catalog: Table) -> Table:
    """Refuse e1 e2 R that are something else, and flag the rows that no galaxy could give.

    Shapes with their own R may have any scale, so they are judged only if most are ellipticities.
    """
    e1, e2, R = _sampled(catalog)
    if not len(R):
        return catalog
    median, high = np.quantile(np.hypot(e1, e2), [0.5, 0.9])
    if catalog.meta.get(CALIBRATION) == AS_CALIBRATED and (R == 1).all():
        return _with_wild_flagged(catalog, _MOST_ELLIPTICITY)
    if len(R) < _LEAST_ROWS:
        return catalog
    if np.ptp(R) == 0 and median > _WILD_ELLIPTICITY * max(abs(R[0]), 1):
        raise _no_ellipticities(median)
    if not (_TYPICAL[0] < median < _TYPICAL[1] and high < _MOST_SPREAD * median):
        return catalog
    if not _is_noisy(e1, e2):
        return catalog
    if not abs(np.median(R)) < _MOST_RESPONSE:
        raise ValueError(
            f"column R holds no response of ellipticities, as its median is {np.median(R):.3g}: is "
            "it a magnitude or a size? Then rename it (--columns R_other=R)"
        )
    return _with_wild_flagged(catalog, _WILD_ELLIPTICITY)


def _sampled(catalog: Table) -> list[Floats]:
    """Return e1, e2 and R of enough usable rows."""
    keep, columns = unflagged(catalog, list(SHAPES), "the catalogue")
    rows = np.flatnonzero(keep)
    shapes = [filled(columns[name][rows[subsample(len(rows), _ENOUGH_ROWS)]]) for name in SHAPES]
    known = np.isfinite(shapes).all(axis=0)
    return [values[known] for values in shapes]


def _is_noisy(*components: Floats) -> bool:
    return all(abs(e.mean()) < e.std() for e in components)


def _no_ellipticities(median: float) -> ValueError:
    return ValueError(
        f"e1 e2 hold no ellipticities, as the median of |e| is {median:.3g}: give the right "
        "columns those names (--columns e1=NAME,e2=NAME), or add their response R"
    )


def _with_wild_flagged(catalog: Table, most: float) -> Table:
    """A row whose e and R are both large only has a large weight."""
    keep, columns = unflagged(catalog, list(SHAPES), "the catalogue")
    e1, e2, R = (filled(columns[name]) for name in SHAPES)
    with np.errstate(over="ignore", invalid="ignore"):
        sizes, R = np.sqrt(e1 * e1 + e2 * e2), np.abs(R)
        wild = (sizes > most * R.clip(min=1)) | (_WILD_RESPONSE * sizes.clip(min=1) < R)
    wild &= keep
    if np.count_nonzero(wild) > _MOST_WILD_SHARE * np.count_nonzero(keep):
        raise _no_ellipticities(np.median(sizes[keep]))
    catalog, count = with_flag(catalog, wild, Flag.WILD)
    if count:
        worst = int(np.where(wild, sizes, -1).argmax())
        warn(
            f"{count} rows have an |e| over {most:g} or an |R| over {_WILD_RESPONSE}, which no "
            f"galaxy has, and were left out. The largest is {sizes[worst]:.3g}, in row {worst + 1}"
        )
    return catalog
