"""Catalogues of five sheared copies, as metadetection's are (Sheldon et al. 2020)."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, filled
from pdfsym._base.subsamples import subsample

from .columns import holds_shapes, is_scene
from .rows import Rows, as_table, column_names, raw_columns, settings_of, why_empty

TYPE, STEP = "shear_type", "shear_step"
SHEAR_TYPES = ("noshear", "1p", "1m", "2p", "2m")
# Added to the sheared rows: the number of the copy, what takes a row's e to its part in de/dg1 or
# de/dg2, and its part in de1/dg1 or de2/dg2.
COPY, PER_SHEAR, SLOPE = " copy", " per shear", " slope"
SAME_CUT = "make the same cut, weight or bin in all five copies, without regard to shear_type"
NO_CUT_ON_R = "a selection on R cannot be corrected, as every copy has the unsheared R"

_MOST_STEP = 0.1
_LEAST_FOR_EDGE, _SHARP_EDGE = 300, 0.25
# Rows are a scene's copies if this share of some values of R come once, and as many in each copy.
_LEAST_REPEATED, _PROBES = 0.08, 200


def holds_copies(names: Iterable[str]) -> bool:
    """Say whether a catalogue with these columns has sheared copies."""
    present = set(names)
    return TYPE in present and holds_shapes(present)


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


def check_not_copies(catalog: Any, rows: Rows) -> None:
    """Refuse the rows of copies that have lost the column which tells them apart."""
    shaped = rows["e1"] != 0
    mostly_sheared = np.count_nonzero(shaped & (rows["R"] == 0)) > max(0.7 * shaped.sum(), 20)
    recorded = STEP in column_names(catalog) or "keep_snr" in settings_of(catalog)
    if recorded or (mostly_sheared and rows["R"].any()) or _come_in_fives(rows["R"]):
        raise ValueError(
            f"the catalogue seems to hold sheared copies, but lacks the column {TYPE} that tells "
            f"them apart: keep it and {STEP}, and {SAME_CUT}"
        )


def _come_in_fives(response: Floats) -> bool:
    """A source whose basin is the same in each copy has the same R in each, and others do not.

    That of the unsheared row may be rounded differently.
    """
    probes = np.unique(response[subsample(len(response), _PROBES)])
    if len(probes := probes[probes != 0]) < _PROBES / 4:
        return False
    repeated = response[np.isin(response, probes)]
    counts = np.unique(repeated, return_counts=True)[1]
    shares = np.bincount(counts, minlength=len(SHEAR_TYPES) + 1) / len(counts)
    once, in_each = shares[1], shares[-2:].sum()
    return len(shares) == len(SHEAR_TYPES) + 1 and min(once, in_each) > _LEAST_REPEATED
