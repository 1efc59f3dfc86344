"""Metadetection's five catalogues: DES Year 6 (Yamamoto et al. 2025, MNRAS 543, 4156), Rubin, and
what the package metadetect returns.
"""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array, Floats
from pdfsym._base.columns import STEP, TYPE, Keep, as_table
from pdfsym.catalog.copies import SHEAR_TYPES
from pdfsym.io.blocks import joined_tables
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
_PSF_COLUMNS = "psf(rec|original)?_(g.*|t)"
# The means of the priors in DES's likelihood for Year 6, which are from image simulations.
_M_OF_YEAR_6 = (-0.00340, 0.00646, 0.01594, 0.00170)
_RESPONSE, _NO_BINS = "the response from the sheared copies", "no bins"
# The package's fitters in order of preference, each with its usual cut on size over the PSF's.
_FITTERS = {"gauss": 0.5, "pgauss": 0.5, "ksigma": 0.5, "am": 0.5, "wmom": 1.2}


def _calibrate(table: SurveyTable) -> Calibrated:
    e1, e2 = (table.numbers(f"gauss_g_{i}", f"gauss_g{i}") for i in (1, 2))
    weight, weights = _weights(table)
    z_bin = table.bins(0, "z_bin", "bhat")
    steps = ["its cuts", weights, _RESPONSE, *[_NO_BINS] * (z_bin is None)]
    R = np.ones(len(table))
    return Calibrated(e1, e2, R, weight, _selected(table), z_bin, steps, _copies(table))


def _calibrate_package(table: SurveyTable) -> Calibrated:
    fitter = next((name for name in _FITTERS if table.find(f"{name}_g_1")), "wmom")
    e1, e2 = (table.numbers(f"{fitter}_g_{i}") for i in (1, 2))
    selected = table.passes(f"{fitter}_flags", lambda flags: flags == 0)
    selected &= table.passes(f"{fitter}_s2n", lambda snr: snr > _LEAST_SNR)
    selected &= table.passes(f"{fitter}_T_ratio", lambda ratio: ratio > _FITTERS[fitter])
    selected &= table.passes("mfrac", lambda masked: masked < _MOST_MASKED)
    ones, more = np.ones(len(table)), _copies(table)
    if table.find(STEP):
        more[STEP] = table.raw(STEP)
    for ours, theirs in (("x", "sx_col"), ("y", "sx_row")):
        if table.find(theirs) and not table.find(ours):
            more[ours] = table.raw(f"{theirs}_noshear", theirs)
    weight = table.numbers("w", "weight") if table.find("w", "weight") else ones
    steps = [f"the shapes of {fitter}", "the usual cuts", _RESPONSE]
    return Calibrated(e1, e2, ones, weight, selected, None, steps, more)


def _copies(table: SurveyTable) -> dict[str, Any]:
    types = _types(table.raw("mdet_step", "metaStep", TYPE))
    return {TYPE: types, STEP: np.full(len(table), _STEP)}


def _psf(table: SurveyTable) -> dict[str, Floats]:
    """Take the PSF of the images, and not the round one that they were convolved with again."""
    names = {f"psf_e{i}": (f"psfrec_g_{i}", f"psfOriginal_g{i}", f"psf_g_{i}") for i in (1, 2)} | {
        "psf_T": ("psfrec_T", "psfOriginal_T")
    }
    return {ours: table.numbers(*theirs) for ours, theirs in names.items() if table.find(*theirs)}


def stacked(copies: Mapping[str, Any]) -> Table:
    """Join a table for each of the five shears. metadetect gives None where it finds nothing."""
    tables = {step: as_table(table) for step, table in copies.items() if table is not None}
    for step, table in tables.items():
        table[TYPE] = np.full(len(table), step)
    return joined_tables(list(tables.values()))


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
    unsheared = (file.get(f"{root.strip('/')}/noshear") for root in _ROOTS)
    return next((group.parent for group in unsheared if hasattr(group, "keys")), None)


def _is_layout(file: Any) -> bool:
    return _root(file) is not None


def _read_layout(file: Any, path: Path, keep: Keep) -> Table:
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
        if keep(name) and getattr(item, "ndim", 0) == 1 and all(name in group for group, _ in parts)
    ]
    if "ra" not in shared:
        raise ValueError("not all of its groups have the column ra")
    sizes = [len(group["ra"]) for group, _ in parts]
    columns = {name: np.concatenate([column_of(g, name) for g, _ in parts]) for name in shared}
    for name in parts[0][1]:
        columns[name] = np.repeat([labels[name] for _, labels in parts], sizes)
    return Table(columns, copy=False)


RUBIN = Recipe(
    name="rubin",
    title="Rubin's metadetection",
    marks=("gauss_g1 gauss_g2",),
    columns=_COLUMNS,
    calibrate=_calibrate,
    psf_columns=_PSF_COLUMNS,
    psf=_psf,
)
DES_Y6 = replace(
    RUBIN,
    name="des-y6",
    title="DES Y6 (Yamamoto et al. 2025)",
    marks=("gauss_g_1 gauss_g_2",),
    m={_NO_BINS: (), "": _M_OF_YEAR_6},  # that of the whole sample is consistent with 0
    subtracts_mean=True,
    is_layout=_is_layout,
    read_layout=_read_layout,
)
METADETECT = Recipe(
    name="metadetect",
    title="metadetect (Sheldon et al. 2020)",
    marks=(*(f"{fitter}_g" for fitter in _FITTERS), "wmom_g_1 wmom_g_2"),
    columns=f"({'|'.join(_FITTERS)})_(g(_[12])?|flags|s2n|t_ratio)|mdet_step|mfrac|w|weight|sx_.*",
    calibrate=_calibrate_package,
    psf_columns=_PSF_COLUMNS,
    psf=_psf,
)
