"""Metadetection's five catalogues: DES Year 6 (Yamamoto et al. 2025, MNRAS 543, 4156) and Rubin."""

from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array, Floats
from pdfsym._base.columns import STEP, TYPE
from pdfsym.catalog.copies import SHEAR_TYPES
from pdfsym.io.hdf5 import column_of

from .recipes import Calibrated, Recipe, SurveyTable

_STEP, _SHAPE_NOISE = 0.01, 0.22
_LEAST_SNR, _LEAST_SIZE_RATIO, _MOST_MASKED = 10, 0.5, 0.1
_DES_FLAGS = ("mdet_flags", "gauss_flags", "mask_flags")
# Rubin's other flags are of the g band, which has no shapes, and of single exposures' masks.
_RUBIN_FLAGS = (
    *("bmask_flags", "image_flags", "psfOriginal_flags", "gauss_psfReconvolved_flags"),
    *(f"{fit}{part}_flags" for fit in ("gauss", "pgauss") for part in ("", "_object", "_shape")),
    *(f"{band}_{fit}Flux_flags" for band in "riz" for fit in ("gauss", "pgauss")),
)
_ROOTS = ("/", "mdet", "desy6kp/mdet")
_COLUMNS = "gauss_.*|.*_flags|mdet_step|metastep|is_primary|mfrac|w|weight|bhat"


def _calibrate(table: SurveyTable) -> Calibrated:
    e1, e2 = (table.numbers(f"gauss_g_{i}", f"gauss_g{i}") for i in (1, 2))
    weight, weights = _weights(table)
    z_bin = table.bins(0, "z_bin", "bhat")
    steps = ["its cuts", weights, "the response from the sheared copies"]
    more = {
        TYPE: _types(table.raw("mdet_step", "metaStep", TYPE)),
        STEP: np.full(len(table), _STEP),
    }
    return Calibrated(e1, e2, np.ones(len(table)), weight, _selected(table), z_bin, steps, more)


def _types(column: Any) -> Array:
    labels = np.asarray(column)
    distinct, index = np.unique(
        labels.astype(str) if labels.dtype == object else labels, return_inverse=True
    )
    words = [x.decode(errors="replace") if isinstance(x, bytes) else str(x) for x in distinct]
    names = [x.strip().lower() for x in words]
    names = ["noshear" if name == "ns" else name for name in names]
    unknown = [i for i, name in enumerate(names) if name not in SHEAR_TYPES]
    if unknown:
        raise ValueError(
            f"column {column.info.name} must hold ns or {' '.join(SHEAR_TYPES)}, but row "
            f"{np.argmax(index == unknown[0]) + 1} is {words[unknown[0]]!r}"
        )
    return np.array(names, "S")[index]


def _selected(table: SurveyTable) -> Array:
    """A catalogue that was cut before its release may lack the columns, and passes."""
    selected = table.passes("is_primary", lambda primary: primary == 1)
    selected &= table.passes("mfrac", lambda masked: masked < _MOST_MASKED)
    for name in (*_DES_FLAGS, *_RUBIN_FLAGS):
        selected &= table.passes(name, lambda flags: flags == 0)
    for name in ("gauss_s2n", "gauss_snr"):
        selected &= table.passes(name, lambda snr: snr > _LEAST_SNR)
    if table.find("gauss_T") and table.find("gauss_psfReconvolved_T"):
        psf = table.numbers("gauss_psfReconvolved_T")
        return selected & (table.numbers("gauss_T") > _LEAST_SIZE_RATIO * psf)
    return selected & table.passes("gauss_T_ratio", lambda ratio: ratio > _LEAST_SIZE_RATIO)


def _weights(table: SurveyTable) -> tuple[Floats, str]:
    if table.find("w", "weight"):
        return table.numbers("w", "weight"), "its weights"
    variances = [(f"gauss_g_cov_{i}_{i}", f"gauss_g{i}_g{i}_Cov") for i in (1, 2)]
    if not table.find(*variances[0]):
        return np.ones(len(table)), "no weights, as it has none"
    noise = np.mean([table.numbers(*names) for names in variances], axis=0)
    return 1 / (_SHAPE_NOISE**2 + noise), f"weights of 1/({_SHAPE_NOISE}² + σ²)"


def _root(file: Any) -> Any:
    return next((file[root] for root in _ROOTS if f"{root.strip('/')}/noshear" in file), None)


def _is_layout(file: Any) -> bool:
    return _root(file) is not None


def _read_layout(file: Any, path: Path) -> Table:
    """Join the groups of the five shears, each of which may hold a group for each bin."""
    root, parts = _root(file), []
    for step in SHEAR_TYPES:
        if step not in root:
            raise ValueError(f"it lacks the group {step} of metadetection's five")
        bins = [name for name in root[step] if name.startswith("tomo_bin_")]
        for name in bins or ["."]:
            labels = {"z_bin": np.int16(name.removeprefix("tomo_bin_"))} if bins else {}
            parts.append((root[step][name], {"mdet_step": np.bytes_(step), **labels}))
    shared = [
        name
        for name, item in parts[0][0].items()
        if getattr(item, "ndim", 0) == 1 and all(name in group for group, _ in parts)
    ]
    if "ra" not in shared:
        raise ValueError("not all of its groups have the column ra")
    sizes = [len(group["ra"]) for group, _ in parts]
    columns = {name: np.concatenate([column_of(g, name) for g, _ in parts]) for name in shared}
    for name in parts[0][1]:
        columns[name] = np.repeat([labels[name] for _, labels in parts], sizes)
    return Table(columns, copy=False)


DES_Y6 = Recipe(
    name="des-y6",
    title="DES Y6 (Yamamoto et al. 2025)",
    marks=("gauss_g_1 gauss_g_2",),
    columns=_COLUMNS,
    calibrate=_calibrate,
    subtracts_mean=True,
    is_layout=_is_layout,
    read_layout=_read_layout,
)
RUBIN = Recipe("rubin", "Rubin's metadetection", ("gauss_g1 gauss_g2",), _COLUMNS, _calibrate)
