"""Catalogues of five sheared copies, as metadetection's are (Sheldon et al. 2020)."""

from dataclasses import replace
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, filled
from pdfsym._base.columns import (
    STEP,
    TYPE,
    as_table,
    column_names,
    holds_copies,
    is_scene,
    raw_columns,
)

from .rows import Rows, why_empty

SHEAR_TYPES = ("noshear", "1p", "1m", "2p", "2m")
# Added to the sheared rows: the number of the copy, what takes a row's e to its part in de/dg1 or
# de/dg2, and its part in de1/dg1 or de2/dg2.
COPY, PER_SHEAR, SLOPE = " copy", " per shear", " slope"
SAME_CUT = "make the same cut, weight or bin in all five copies, without regard to shear_type"
NO_CUT_ON_R = "a selection on R cannot be corrected, as every copy has the unsheared R"

_MOST_STEP = 0.1
_LEAST_FOR_EDGE, _SHARP_EDGE = 300, 0.25


def copy_numbers(catalog: Any, rows: Array | slice = slice(None)) -> Array:
    """Return some rows' places in SHEAR_TYPES."""
    labels = np.asarray(catalog[TYPE])[rows]
    labels = labels if labels.dtype.kind == "U" else labels.astype("S")
    numbers = np.full(labels.shape, -1, np.int8)
    for number, name in enumerate(np.array(SHEAR_TYPES, labels.dtype.kind)):
        numbers[labels == name] = number
    for label in np.unique(labels[numbers < 0]):  # FITS pads its text with blanks
        name = (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()
        if name not in SHEAR_TYPES:
            raise ValueError(f"column {TYPE} must hold {' '.join(SHEAR_TYPES)}, not {name!r}")
        numbers[labels == label] = SHEAR_TYPES.index(name)
    return numbers


def unsheared(catalog: Any) -> Any:
    """Return the rows of a catalogue that show the sky as it is."""
    if not holds_copies(column_names(catalog)):
        return catalog
    return as_table(catalog)[copy_numbers(catalog) == 0]


def mirrored_types(catalog: Any) -> Array:
    """Return the column shear_type for axes in which g2 has the other sign."""
    return np.array(SHEAR_TYPES)[[0, 1, 2, 4, 3]][copy_numbers(catalog)]


def split_copies(catalog: Any, rows: Rows) -> Rows:
    """Return the unsheared rows, which hold the others as `sheared`."""
    if STEP not in column_names(catalog):
        raise ValueError(
            f"the catalogue has the column {TYPE} but lacks {STEP}, the shear of its copies: keep "
            "that column, or add it"
        )
    numbers = copy_numbers(catalog)
    is_sheared = numbers[rows.used] > 0
    others = rows.where(is_sheared)
    copy, step = numbers[others.used], filled(raw_columns(catalog, [STEP])[STEP][others.used])
    if not ((step > 0) & (step <= _MOST_STEP)).all():
        raise ValueError(f"column {STEP} must be above 0 and at most {_MOST_STEP}")
    if is_scene(column_names(catalog)) and others["R"].any():
        _refuse_cut_on_response(rows["R"][~is_sheared])
    per_shear = 1 / np.where(copy % 2, 2 * step, -2 * step)
    slope = np.where(copy <= 2, others["e1"], others["e2"]) * per_shear
    added = {COPY: copy, PER_SHEAR: per_shear, SLOPE: slope}
    return replace(
        rows.where(~is_sheared),
        sheared=replace(others, columns=others.columns | added),
        uncounted=int(np.count_nonzero(numbers)),
    )


def _refuse_cut_on_response(response: Floats) -> None:
    """A scene's R thins out towards its lowest values, which are negative, unless it was cut."""
    if len(response) < _LEAST_FOR_EDGE or response.min() < 0:
        return
    lowest, tenth, hundredth = np.sort(np.partition(response, 100)[:101])[[0, 10, 100]]
    if tenth - lowest < _SHARP_EDGE * (hundredth - tenth):
        raise ValueError(f"the rows seem to have been cut at R = {lowest:.2g}, but {NO_CUT_ON_R}")


def why_none(catalog: Any, rows: Rows) -> str:
    """Say why a catalogue has no usable rows, or only sheared ones."""
    if rows.sheared:
        return f"it has no usable rows whose {TYPE} is noshear; {SAME_CUT}"
    return why_empty(catalog)
