"""DES Year 3: metacalibration (Gatti et al. 2021, MNRAS 504, 4312)."""

from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array, Floats, warn
from pdfsym._base.columns import Keep
from pdfsym.io.hdf5 import column_of, opened

from .recipes import Calibrated, Recipe, SurveyTable, bin_means, of_rows

_STEPS, _STEP = ("1p", "1m", "2p", "2m"), 0.01
# From image simulations (MacCrann et al. 2022). DES puts these in its model, not in its data.
_M = (-0.0063, -0.0198, -0.0241, -0.0369)
_COLUMNS = ("ra", "dec", "e_1", "e_2", "R11", "R22", "weight")
# These are read only for a report, and the first of them says whether this is one.
_TO_TEST = ("psf_T", "psf_e1", "psf_e2", "snr", "T")
# The index links to an earlier file of bins, which DES has since corrected.
_SHAPES_FILE, _BINS_FILE = "DESY3_metacal_v03-004.h5", "DESY3_sompz_v0.50.h5"
_CUTS = {"snr": (10, 1000), "size_ratio": (0.5, np.inf), "T": (-np.inf, 10)}


def _calibrate(table: SurveyTable) -> Calibrated:
    e = table.numbers("e_1", "e1"), table.numbers("e_2", "e2")
    R = (table.numbers("R11", "R_11") + table.numbers("R22", "R_22")) / 2
    selected, weight, z_bin = _sample(table, "")
    steps = ["weights", "the shear response (R11 + R22)/2"]
    if table.find(*(f"{name}_1p" for name in ("select", "flags_select", "weight", "w", *_CUTS))):
        R = R + of_rows(_selection_response(table, e, z_bin), z_bin)
        steps.append("the selection response")
    elif (table.passes("flags", lambda flags: flags == 0) & ~selected).any():
        raise ValueError(
            "the catalogue has rows that DES cuts, but no sheared selections, such as select_1p, "
            "so the cuts would bias the shear by 1–2%. Give DESY3_indexcat.h5 instead"
        )
    else:
        warn(
            "the catalogue has no sheared selections, such as select_1p, so DES's selection "
            "response of 1–2% is left out, unless you have added it to R11 and R22. Give "
            "DESY3_indexcat.h5 instead"
        )
    return Calibrated(*e, R, weight, selected, z_bin, steps)


def _sample(table: SurveyTable, step: str) -> tuple[Array, Floats, Array | None]:
    """Return the rows that are selected under one shear, with their weights and bins."""

    def sheared(*names: str) -> tuple[str, ...]:
        return *(name + step for name in names), *names

    flag = table.find(*sheared("select", "flags_select"))
    if flag:
        # A column of truth values says "selected", and DES's bit flags say so by 0.
        are_bits = "flags" in flag.lower() and table.raw(flag).dtype != bool
        selected = table.numbers(flag) == (0 if are_bits else 1)
    else:
        selected = table.passes("flags", lambda flags: flags == 0)
        for name, (least, most) in _CUTS.items():
            if table.find(name):
                values = table.numbers(*sheared(name))
                selected &= (least < values) & (values < most)
    z_bin = table.bins(0, *sheared("bhat", "z_bin"))
    return selected, table.numbers(*sheared("weight", "w")), z_bin


def _selection_response(
    table: SurveyTable, e: tuple[Floats, Floats], z_bin: Array | None
) -> Floats:
    """Each bin's: how the mean unsheared shape moves when cuts, weights and bins are sheared."""
    samples = {step: _sample(table, f"_{step}") for step in _STEPS}
    every = [z_bin, *(bins for *_, bins in samples.values())]
    count = max(0 if bins is None else bins.max(initial=0) for bins in every) + 1
    total = np.zeros(count + 1)
    for step, (selected, weight, bins) in samples.items():
        mean = bin_means(e[int(step[0]) - 1], np.where(selected, weight, 0), bins, count)
        total += mean if step[1] == "p" else -mean
    return total / (4 * _STEP)


def _is_layout(file: Any) -> bool:
    return "index/select" in file or "catalog/unsheared/R11" in file


def _read_layout(file: Any, path: Path, keep: Keep) -> Table:
    """Take the rows that the index selects under any shear; without an index, all rows."""
    with ExitStack() as stack:

        def beside(name: str, group: str) -> Any:
            other = path.with_name(name)
            return stack.enter_context(opened(other)).get(group) if other.exists() else None

        has_index = "index/select" in file
        shapes = file.get("catalog/metacal") if has_index else file["catalog"]
        shapes = shapes or beside(_SHAPES_FILE, "catalog")
        if not shapes:
            raise ValueError(f"it is DES's index, and needs {_SHAPES_FILE} in its folder")
        bins = beside(_BINS_FILE, "catalog/sompz")
        if not bins and (bins := file.get("catalog/sompz")):
            warn(
                "DES has corrected the bins of redshift that its index links to. To use the "
                f"corrected ones, put {_BINS_FILE} in the same folder"
            )

        groups = {"": "unsheared"} | {f"_{step}": f"sheared_{step}" for step in _STEPS}
        size, columns = len(shapes["unsheared/ra"]), {}
        if has_index:
            for step in groups:
                columns[f"select{step}"] = np.zeros(size, bool)
                columns[f"select{step}"][column_of(file, f"index/select{step}")] = True
        rows = np.logical_or.reduce(list(columns.values())) if has_index else slice(None)
        columns = {name: column[rows] for name, column in columns.items()}
        cuts = () if has_index else ("flags", *_CUTS)
        for step, group in groups.items():
            for name in ("weight",) if step else _COLUMNS:
                columns[name + step] = column_of(shapes, f"{group}/{name}")[rows]
            for name in (name for name in cuts if f"{group}/{name}" in shapes):
                columns[name + step] = column_of(shapes, f"{group}/{name}")
            if bins:
                columns[f"bhat{step}"] = column_of(bins, f"{group}/bhat")[rows]
        for name in _TO_TEST if keep(_TO_TEST[0]) else ():
            if f"unsheared/{name}" in shapes:
                columns[name] = column_of(shapes, f"unsheared/{name}")[rows]
        if not has_index:
            warn(
                "DES's masks and its other cuts are only in its index, so they were not applied. "
                "Give DESY3_indexcat.h5 instead"
            )
        return Table(columns, copy=False)


DES_Y3 = Recipe(
    name="des-y3",
    title="DES Y3 (Gatti et al. 2021)",
    marks=("e_1 r11 r22", "e1 r11 r22", "e_1 r_11 r_22"),
    columns=r"e_[12]|r_?(11|22)|((flags_)?select|w|weight|snr|size_ratio|t|bhat|z_bin)(_[12][pm])?",
    calibrate=_calibrate,
    m={"": _M},
    subtracts_mean=True,
    is_layout=_is_layout,
    read_layout=_read_layout,
)
