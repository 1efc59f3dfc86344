"""KiDS's lensfit shapes: KiDS-1000 (Giblin et al. 2021, A&A 645, A105) and KiDS-Legacy."""

import numpy as np

from pdfsym.catalog.rows import bin_indices

from .recipes import Calibrated, Recipe, SurveyTable

_EDGES = (0.1, 0.3, 0.5, 0.7, 0.9, 1.2)
_M_OF_1000 = (-0.009, -0.011, -0.015, 0.002, 0.007)
_M_OF_LEGACY = (-0.023, -0.016, -0.011, 0.020, 0.030, 0.045)


def _calibrate(table: SurveyTable) -> Calibrated:
    e1, e2, weight = map(table.numbers, ("e1", "e2", "weight"))
    R, steps, m = np.ones(len(table)), ["weights"], tuple[float, ...]()
    z_bin = table.bins(1, "TOMOBIN")
    if z_bin is not None:
        steps.append("the bins of TOMOBIN")
        m = _M_OF_LEGACY
    elif table.find("Z_B"):
        z_bin = bin_indices(table.numbers("Z_B"), _EDGES, upper=True)[1]
        steps.append("the five bins of 0.1 < Z_B ≤ 1.2")
        m = _M_OF_1000
    if table.find("m") == "m":  # as in releases before KiDS-1000
        R, m = 1 + table.numbers("m"), ()
        steps.append("each galaxy's m")
    more = {"z": table.raw("Z_B")} if table.find("Z_B") and not table.find("z") else {}
    return Calibrated(e1, e2, R, weight, np.ones(len(table), bool), z_bin, steps, more, m)


KIDS = Recipe(
    name="kids",
    title="KiDS (Giblin et al. 2021)",
    marks=("e1 e2 weight z_b", "e1 e2 weight tomobin"),
    columns="weight|tomobin|z_b|m",
    calibrate=_calibrate,
    subtracts_mean=True,
    upper_edges=True,
)
