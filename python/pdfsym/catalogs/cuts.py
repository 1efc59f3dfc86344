"""Whether a cut, weight or bin rests on something that shear changes."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, filled, warn
from pdfsym._base.ranks import quantiles
from pdfsym._base.subsamples import subsample

from .columns import Z_BIN, holds_shapes, is_scene
from .copies import NO_CUT_ON_R, SAME_CUT, TYPE, holds_copies
from .rows import column_names, settings_of, spelled, unflagged

# In a scene's meta: the columns from a list of sources, and quantiles of the uncut rows.
LISTED, FINGERPRINT = "listed", "quantiles"
# In any meta: a condition that was applied, and so has been warned of.
CONDITION = "condition"

_SHEARED = re.compile(r"snr|flux|(peak_)?size|e1|e2|R|flux_(?!err_).+|mag_.+")
_UNSHEARED = re.compile(r"x|y|ra|dec|flags|id|exposure|input|psf_(e[12]|T)|mask_.+|flux_err_.+")
_QUANTILES = (0.03, 0.25, 0.5, 0.75, 0.97)
# A column follows the SNR or the size if its values explain this share of their ranks' variance.
_LEAST_EXPLAINED, _GROUPS = 0.01, 8
_LEAST_ROWS, _ENOUGH_ROWS = 100, 20_000
_SELECTION_BIAS = "because shear changes which galaxies are selected."
_USE_COPIES = "To correct for that, measure the scene with its copies, as is the default"
_NO_COPIES = "Correcting for that needs a catalogue with sheared copies"
_OF_LIST = (
    "can bias the shear by several per cent, because that list was itself detected on the lensed "
    "sky. Measure with copies, and select on the scene's own columns"
)


def warn_of_selection(catalog: Any, names: Iterable[str], what: str = "a cut on") -> None:
    """Warn of the columns that must not choose or weigh a catalogue's rows."""
    present = column_names(catalog)
    chosen = sorted({spelled(catalog, name) for name in names} & set(present))
    if not (chosen and holds_shapes([*present, "R"])):
        return
    listed = [name for name in chosen if _is_listed(catalog, name)]
    if listed:
        warn(f"{what} {' and '.join(listed)}, which came from an external list, {_OF_LIST}")
    if holds_copies([*present, "R"]):
        if TYPE in chosen:
            raise ValueError(f"{what} {TYPE} leaves no response to shear: {SAME_CUT}")
        if "R" in chosen:
            raise ValueError(f"{what} R biases the shear: {NO_CUT_ON_R}")
        return
    sheared = [name for name in chosen if name not in listed and _is_sheared(catalog, name)]
    if sheared:
        warn(
            f"{what} {' and '.join(sheared)} biases the shear by up to several per cent, "
            f"{_SELECTION_BIAS} {_USE_COPIES if is_scene(present) else _NO_COPIES}"
        )


def fingerprint(table: Any) -> dict[str, Any]:
    """Return what a scene's meta holds, so that a later cut of its rows can be seen."""
    values = _depth_free(table, np.asarray(table["flags"]) == 0, table.colnames)
    return {FINGERPRINT: {k: quantiles(x, _QUANTILES) for k, x in values.items()}}


def warn_if_cut(catalog: Any) -> None:
    """Warn of a scene that has lost its faint rows, or others that shear would change."""
    meta, names = settings_of(catalog), column_names(catalog)
    if not is_scene(names) or CONDITION in meta:
        return
    if np.count_nonzero(used := unflagged(catalog, ["snr"], "the catalogue")[0]) < _LEAST_ROWS:
        return
    if "matched" in names and meta.get("unmatched_rows") and np.all(catalog["matched"]):
        warn(f"keeping only the rows with a match in an external list {_OF_LIST}")
        return
    if holds_copies(names):
        return
    recorded = meta[FINGERPRINT] if isinstance(meta.get(FINGERPRINT), Mapping) else {}
    values = _depth_free(catalog, used, recorded)
    cut = [name for name, own in values.items() if _lacks_rows(own, recorded[name])]
    if "snr_min" in meta and np.min(np.asarray(catalog["snr"])[used]) > 1.5 * meta["snr_min"]:
        cut = ["snr"]
    if cut:
        warn(
            f"the rows seem to have been cut on {' or '.join(cut[:3])}, which biases the shear by "
            f"up to several per cent, {_SELECTION_BIAS} {_USE_COPIES}"
        )


def _is_listed(catalog: Any, name: str) -> bool:
    """Without the meta, a list's columns are known by their gaps."""
    if name == "matched" or name in settings_of(catalog).get(LISTED, ()):
        return True
    if "matched" not in column_names(catalog) or LISTED in settings_of(catalog):
        return False
    values, unmatched = catalog[name], np.asarray(catalog["matched"]) == 0
    gaps = np.ma.getmaskarray(values) | (np.asarray(values) != np.asarray(values))
    return bool(unmatched.any() and gaps.ndim == 1 and gaps[unmatched].all())


def _is_sheared(catalog: Any, name: str) -> bool:
    """A user's own column is judged by whether it follows the rows' SNR or size."""
    names = column_names(catalog)
    if not is_scene(names):
        is_metacal = f"{name}_1p" in names and name not in ("bhat", Z_BIN, "w", "weight")
        return is_metacal or name in ("snr", "flux", "e1", "e2", "R")
    if _SHEARED.fullmatch(name) or _UNSHEARED.fullmatch(name):
        return bool(_SHEARED.fullmatch(name))
    values = np.asarray(catalog[name])
    values = values.astype(str) if values.dtype == object else values
    rows = np.flatnonzero(unflagged(catalog, ["snr"], "the catalogue")[0])
    rows = rows[subsample(len(rows), _ENOUGH_ROWS)]
    if values.ndim != 1 or len(rows) < _LEAST_ROWS:
        return False
    _, group = np.unique(values[rows], return_inverse=True)
    if group.max() >= _GROUPS:
        group = np.searchsorted(np.sort(group), group) * _GROUPS // len(group)
    counts = np.bincount(group, minlength=_GROUPS)
    for other in {"snr", "size"} & set(names):
        ranks = np.asarray(catalog[other])[rows].argsort().argsort() / len(rows) - 0.5
        explained = 12 * np.sum(np.bincount(group, ranks, _GROUPS) ** 2 / np.maximum(counts, 1))
        if explained > _LEAST_EXPLAINED * len(rows) + 5 * _GROUPS:
            return True
    return False


def _depth_free(catalog: Any, rows: Array, names: Iterable[str]) -> dict[str, Array]:
    """Return the known values of those columns that are an SNR, a size or a band's flux.

    A flux is taken over its error, or it would also show a cut to a deeper part of a frame.
    """
    present, found = column_names(catalog), dict[str, Array]()

    def column(name: str) -> Array:
        return filled(np.asanyarray(catalog[name]))[rows]

    for name in (name for name in names if name in present):
        if name in ("snr", "size"):
            found[name] = column(name)
        elif name.startswith("flux_") and (of_error := f"flux_err_{name[5:]}") in present:
            error = column(of_error)
            found[name] = column(name) / np.where(error > 0, error, np.nan)
    return {name: x[np.isfinite(x)] for name, x in found.items() if np.isfinite(x).any()}


def _lacks_rows(values: Array, quantiles: Any) -> bool:
    """Say whether some range of values has under a third of the rows that it had."""
    if np.shape(quantiles) != (len(_QUANTILES),):  # as in catalogues that were stacked
        return False
    found = np.bincount(np.searchsorted(quantiles, values), minlength=len(_QUANTILES) + 1)
    expected = np.diff([0, *_QUANTILES, 1]) * len(values)
    distinct = np.diff([-np.inf, *quantiles, np.inf]) > 0
    return bool(distinct.all() and (found < expected / 3 - 2 * np.sqrt(expected)).any())
