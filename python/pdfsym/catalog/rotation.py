"""Estimators in turned or undistorted axes."""

from typing import Any

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from pdfsym._base.checks import Array, filled, in_unit, real_array
from pdfsym._base.columns import ESTIMATORS, EXTENDED, SPINS, TYPE, as_table, raw_columns, spelled

from .copies import mirrored_types
from .rows import Shapes


def rotate(catalog: Any, angle: ArrayLike) -> Table:
    """Return a catalogue in turned axes.

    Parameters
    ----------
    catalog
        With the columns G1 G2 N U V.
    angle
        In radians from +x towards +y, unless it carries a unit. One for all rows, or one each.

    Returns
    -------
    astropy.table.Table
        The same columns, with the estimators and any extended ones turned.

    Notes
    -----
    G → G e^(−2iφ) and U + iV → (U + iV) e^(−4iφ). With x along a pair's line, −G1 and −G2 are
    the tangential and cross components, and N + U and N − U their responses.

    Examples
    --------
    >>> galaxy = {"G1": [0.2], "G2": [0.0], "N": [1.0], "U": [0.0], "V": [0.0]}
    >>> pdfsym.rotate(galaxy, np.pi / 2)["G1"].tolist()
    [-0.2]
    """
    shapes = Shapes.of_estimators(raw_columns(catalog, ESTIMATORS))
    angles = filled(check_angles(angle, len(shapes)))
    table, turned = as_table(catalog), shapes.turned(angles)
    for name, values in zip(ESTIMATORS, turned.columns(), strict=True):
        table[name] = values
    for name, spin in SPINS.items():
        if spin and set(EXTENDED) <= set(table.colnames):
            z = (table[f"{name}1"] + 1j * table[f"{name}2"]) * np.exp(-1j * spin * angles)
            table[f"{name}1"], table[f"{name}2"] = z.real, z.imag
    return table


def flip_g2(catalog: Any) -> Table:
    """Return a catalogue with the other sign of g2, as if one of its axes were reversed.

    pdfsym's axes on the sky point west and north. Use this on shapes whose axes point east and
    north, on the way in or on the way out.

    Parameters
    ----------
    catalog
        With the columns G1 G2 N U V, or e1 e2.

    Returns
    -------
    astropy.table.Table
        With the signs of G2, V, e2, gf2, psf_e2, g2_true and any extended column NAME2 changed.
        The copies 2p and 2m swap their names.

    Examples
    --------
    >>> pdfsym.flip_g2({"e1": [0.1], "e2": [0.2], "R": [1.0]})["e2"].tolist()
    [-0.2]
    """
    table = as_table(catalog)
    e1, e2 = (spelled(table, name) for name in ("e1", "e2"))
    has_shapes = {e1, e2} <= set(table.colnames) and not set(ESTIMATORS) <= set(table.colnames)
    raw_columns(table, (e1, e2) if has_shapes else ESTIMATORS)
    odd = [
        "G2",
        "V",
        e2,
        "gf2",
        *(spelled(table, name) for name in ("psf_e2", "psf_g2")),
        "g2_true",
    ]
    if set(EXTENDED) <= set(table.colnames):
        odd += [f"{name}2" for name, spin in SPINS.items() if spin]
    for name in set(odd) & set(table.colnames):
        table[name] = -table[name]
    if has_shapes and TYPE in table.colnames:
        table[TYPE] = mirrored_types(table)
    return table


def remove_field_distortion(catalog: Any) -> Table:
    """Take the field distortion out of a catalogue's estimators, to first order.

    Parameters
    ----------
    catalog
        With the columns G1 G2 N U V, and the distortion as a shear, gf1 gf2.

    Returns
    -------
    astropy.table.Table
        With G − gf N − gf* (U + iV) in place of G, and any extended columns to match. The
        statistics do this by themselves, if a catalogue records that it includes the distortion.

    Examples
    --------
    >>> galaxy = {"G1": [0.5], "G2": [0], "N": [2], "U": [0], "V": [0], "gf1": [0.125], "gf2": [0]}
    >>> pdfsym.remove_field_distortion(galaxy)["G1"].tolist()
    [0.25]
    """
    if getattr(catalog, "meta", {}).get("field_distortion") == "removed":
        raise ValueError("the field distortion has been removed from this catalogue already")
    c = {name: filled(x) for name, x in raw_columns(catalog, (*ESTIMATORS, "gf1", "gf2")).items()}
    table = as_table(catalog)
    table["G1"] = c["G1"] - c["gf1"] * (c["N"] + c["U"]) - c["gf2"] * c["V"]
    table["G2"] = c["G2"] - c["gf2"] * (c["N"] - c["U"]) - c["gf1"] * c["V"]
    if set(EXTENDED) <= set(table.colnames):
        _unlens_extended(table, c["gf1"] + 1j * c["gf2"], c["G1"] + 1j * c["G2"])
    table.meta["field_distortion"] = "removed"
    return table


def _unlens_extended(table: Table, g: Array, G: Array) -> None:
    """Take a shear off the moments. That leaves the noise sheared, as an elliptical PSF does."""

    def column(name: str) -> Array:
        return filled(table[f"{name}1"]) + 1j * filled(table[f"{name}2"])

    def add(name: str, change: Array) -> None:
        if SPINS[name]:
            table[f"{name}1"] = table[f"{name}1"] + change.real
            table[f"{name}2"] = table[f"{name}2"] + change.imag
        else:
            table[name] = table[name] + change.real

    add("M0", 4 * g.conj() * G * filled(table["beta"]) ** 2)
    add("M2", 4 * g.conj() * column("Y"))
    for kernels in ("MM", "MZ", "ZZ"):
        add(f"P_{kernels}", 2 * g * column(f"R_{kernels}"))
    for kernel in "MZ":
        add(f"P_G{kernel}", g * filled(table[f"R_G{kernel}"]) + np.conj(g * column(f"R_H{kernel}")))
    of_both = (column("R_MM") - 2 * column("R_MZ") + column("R_ZZ")) / 4
    add("P_GG", g * of_both.conj() + np.conj(g * column("R_HH")))
    add("P_GS", g * filled(table["R_GS"]))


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
