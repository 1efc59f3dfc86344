"""Estimators in turned or undistorted axes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from .catalog import as_table, raw_columns
from .checks import Array, Floats, filled, in_unit, real_array
from .columns import ESTIMATORS, EXTENDED, SPINS


def rotate(catalog: Any, angle: ArrayLike) -> Table:
    """Return the catalogue in axes turned by `angle`, in radians from +x towards +y.

    G → G e^(−2iφ) and U + iV → (U + iV) e^(−4iφ). With x along a pair's line, −G1 and −G2 are
    the tangential and cross components, and N + U and N − U their responses.
    """
    columns = {name: filled(column) for name, column in raw_columns(catalog, ESTIMATORS).items()}
    angles = filled(check_angles(angle, len(columns["N"])))
    table = as_table(catalog)
    for name, values in rotated(columns, angles).items():
        table[name] = values
    for name, spin in SPINS.items():
        if spin and set(EXTENDED) <= set(table.colnames):
            z = (table[f"{name}1"] + 1j * table[f"{name}2"]) * np.exp(-1j * spin * angles)
            table[f"{name}1"], table[f"{name}2"] = z.real, z.imag
    return table


def remove_field_distortion(catalog: Any) -> Table:
    """Return the catalogue with its field distortion gf1, gf2 taken out of G, to first order.

    The columns of extended=True are dropped: for those, measure with a Jacobian.
    """
    if getattr(catalog, "meta", {}).get("field_distortion") == "removed":
        raise ValueError("the field distortion has been removed from this catalogue already")
    c = {name: filled(x) for name, x in raw_columns(catalog, (*ESTIMATORS, "gf1", "gf2")).items()}
    table = as_table(catalog)
    table["G1"] = c["G1"] - c["gf1"] * (c["N"] + c["U"]) - c["gf2"] * c["V"]
    table["G2"] = c["G2"] - c["gf2"] * (c["N"] - c["U"]) - c["gf1"] * c["V"]
    if set(EXTENDED) <= set(table.colnames):
        table.remove_columns(EXTENDED)
    table.meta["field_distortion"] = "removed"
    return table


def rotated(columns: Mapping[str, Floats], angle: Floats) -> dict[str, Floats]:
    """Return the five estimators in turned axes."""
    cos2, sin2 = np.cos(2 * angle), np.sin(2 * angle)
    cos4, sin4 = cos2 * cos2 - sin2 * sin2, 2 * cos2 * sin2
    G1, G2, N, U, V = (columns[name] for name in ESTIMATORS)
    return {
        "G1": G1 * cos2 + G2 * sin2,
        "G2": G2 * cos2 - G1 * sin2,
        "N": N,
        "U": U * cos4 + V * sin4,
        "V": V * cos4 - U * sin4,
    }


def check_angles(angle: ArrayLike, n: int) -> Array:
    """Return an angle in radians for each of n rows."""
    angles = real_array("angle", in_unit("angle", angle, "rad"))
    if angles.shape not in ((), (n,)):
        raise ValueError(
            f"angle must be one number or one for each of {n} rows, not {angles.shape}"
        )
    if np.ma.is_masked(angles) or not np.isfinite(angles).all():
        raise ValueError("angle must be finite, but holds NaN, infinite or masked values")
    return np.broadcast_to(angles, n)
