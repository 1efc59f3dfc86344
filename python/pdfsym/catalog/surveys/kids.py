"""KiDS's lensfit shapes: KiDS-1000 (Giblin et al. 2021, A&A 645, A105) and KiDS-Legacy."""

import numpy as np

from pdfsym._base.checks import Floats
from pdfsym.catalog.rows import bin_indices

from .recipes import Calibrated, Recipe, SurveyTable, with_photo_z

_EDGES = (0.1, 0.3, 0.5, 0.7, 0.9, 1.2)
_M_OF_1000 = (-0.009, -0.011, -0.015, 0.002, 0.007)
_M_OF_LEGACY = (-0.023, -0.016, -0.011, 0.020, 0.030, 0.045)
_OF_LEGACY, _OF_1000 = "the bins of TOMOBIN", "the five bins of 0.1 < Z_B ≤ 1.2"
_OWN_M = "each galaxy's m"


def _calibrate(table: SurveyTable) -> Calibrated:
    e1, e2, weight = map(table.numbers, ("e1", "e2", "weight"))
    R, steps = np.ones(len(table)), ["weights"]
    z_bin = table.bins(1, "TOMOBIN")
    if z_bin is not None:
        steps.append(_OF_LEGACY)
    elif table.find("Z_B"):
        z_bin = bin_indices(table.numbers("Z_B"), _EDGES, upper=True)[1]
        steps.append(_OF_1000)
    if table.find("m") == "m":  # as in releases before KiDS-1000
        R = 1 + table.numbers("m")
        steps.append(_OWN_M)
    shapes = Calibrated(e1, e2, R, weight, np.ones(len(table), bool), z_bin, steps)
    return with_photo_z(table, "Z_B", shapes)


def _psf(table: SurveyTable) -> dict[str, Floats]:
    if not (table.find("PSF_Q11") and table.find("PSF_Q22")):
        return {}
    return {"psf_T": table.numbers("PSF_Q11") + table.numbers("PSF_Q22")}


KIDS = Recipe(
    name="kids",
    title="KiDS (Giblin et al. 2021)",
    marks=("e1 e2 weight z_b", "e1 e2 weight tomobin"),
    columns="weight|tomobin|z_b|m",
    calibrate=_calibrate,
    psf_columns="psf_q(11|22)",
    psf=_psf,
    m={_OWN_M: (), _OF_LEGACY: _M_OF_LEGACY, "": _M_OF_1000},
    subtracts_mean=True,
    border=-15,
    upper_edges=True,
)
