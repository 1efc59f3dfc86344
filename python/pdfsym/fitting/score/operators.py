"""Each galaxy's e and R as linear operators on a weight function. docs/score.md derives them.

The shape is ψ = G φ, with G scaled by β². The weight is φ = f(faint, elongated, resolved) / D, with

    D² = M0² + (SOFTENING σ)²,  faint = σ²/D²,  elongated = |G|²/D²,  resolved = M2/D,

and σ the noise of M0. An operator holds what multiplies f and each of its DERIVATIVES.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.catalogs.columns import SPINS

SOFTENING = 4.0

# Orders of differentiation by (faint, elongated, resolved).
DERIVATIVES = (
    *((0, 0, 0), (1, 0, 0), (0, 1, 0), (0, 0, 1)),
    *((2, 0, 0), (0, 2, 0), (0, 0, 2), (1, 1, 0), (1, 0, 1), (0, 1, 1)),
)


@dataclass(frozen=True)
class Operators:
    """Where to evaluate f, and the arrays (derivative, galaxy) that give e and R from it."""

    variables: tuple[Floats, Floats, Floats]
    e: Array
    R: Floats
    noise_part: Callable[[], Floats]
    """Returns the part of R that is owed to noise."""


@dataclass(frozen=True)
class _Change:
    """A small change of the moments: their drift, and half their added covariance.

    H stands for G*, M for M0, Z for M2 and S for ln σ.
    """

    G: Any = 0
    H: Any = 0
    M: Any = 0
    Z: Any = 0
    GG: Any = 0
    GH: Any = 0
    HH: Any = 0
    GM: Any = 0
    GZ: Any = 0
    GS: Any = 0
    HM: Any = 0
    HZ: Any = 0
    HS: Any = 0
    MM: Any = 0
    MZ: Any = 0
    ZZ: Any = 0


def operators(columns: Mapping[str, Floats], about: complex | Array = 0) -> Operators:
    """Expand about a shear, so that Σe/ΣR is right to second order in the difference from it."""
    c = {
        name: columns[f"{name}1"] + 1j * columns[f"{name}2"] if spin else columns[name]
        for name, spin in SPINS.items()
    }
    beta2 = columns["beta"] ** 2
    G, N = beta2 * (columns["G1"] + 1j * columns["G2"]), beta2 * columns["N"]
    W, Y, M, Z = beta2 * (columns["U"] + 1j * columns["V"]), c["Y"], c["M0"], c["M2"]
    back = np.conj(about)
    unlensed = G - about * N - back * W, M + 4 * (back * G).real, Z + 4 * (back * Y).real

    # ψ does not change if all moments are scaled alike, so each galaxy's are scaled to D = 1.
    D = np.hypot(unlensed[1], SOFTENING * c["M0_noise"])
    unit = np.divide(1, D, out=np.zeros_like(D), where=D > 0)
    sigma = c["M0_noise"] * unit
    sums = {
        name: c[name] * (unit if name[-1] == "S" else sigma * unit) for name in c if "_" in name[:2]
    }
    drift = {
        "G": N * unit,
        "H": W.conj() * unit,
        "M": -2 * G.conj() * unit,
        "Z": -2 * Y.conj() * unit,
    }
    point = unlensed[0] * unit, unlensed[1] * unit, unlensed[2] * unit, sigma

    # The shape's own change with shear stays in e, so that e/R is the whole shear.
    relensing = {name: about * value for name, value in drift.items()}
    anisotropy = {name: -value for name, value in _psf_terms(sums).items()}
    e = _operator(*point, _Change(**relensing, **anisotropy), with_shape=True)
    noise = _shear_terms(sums)

    def response(**terms: Array) -> Floats:
        return _operator(*point, _Change(**noise, **terms), with_shape=False).real

    return Operators((sigma**2, np.abs(point[0]) ** 2, point[2]), e, response(**drift), response)


def _psf_terms(sums: Mapping[str, Array]) -> dict[str, Array]:
    terms = {name[2:]: value for name, value in sums.items() if name[0] == "P"}
    mirrored = {name.replace("G", "H"): terms[name].conj() for name in ("GG", "GM", "GZ", "GS")}
    return {**terms, **mirrored, "GH": (terms["MM"] - 2 * terms["MZ"] + terms["ZZ"]) / 4}


def _shear_terms(sums: Mapping[str, Array]) -> dict[str, Array]:
    terms = {name[2:]: value for name, value in sums.items() if name[0] == "R"}
    mixed = (terms["MM"] - 2 * terms["MZ"] + terms["ZZ"]) / 4  # as |κ|² = (1 − λ)²/4
    return {**terms, "GH": mixed, "GG": mixed.conj()}


def _operator(G: Array, M: Floats, Z: Floats, sigma: Floats, d: _Change, with_shape: bool) -> Array:
    """Return the operator of ψ's mean change, plus ψ itself if `with_shape`."""
    H, x = G.conj(), np.abs(G) ** 2
    # First, what multiplies φ and its derivatives by x = |G|², M, Z and S.
    by_one = d.G + G * with_shape
    by_x = x * d.G + G * (G * d.H + 4 * d.GH) + 2 * H * d.GG
    by_m, by_z, by_s = G * d.M + 2 * d.GM, G * d.Z + 2 * d.GZ, 2 * d.GS
    G2 = G * G
    xx = x * (H * d.GG + 2 * G * d.GH) + G2 * G * d.HH
    xm, xz, xs = x * d.GM + G2 * d.HM, x * d.GZ + G2 * d.HZ, x * d.GS + G2 * d.HS
    mm, mz, zz = G * d.MM, G * d.MZ, G * d.ZZ

    # Then the same for h = 1/D in place of M, by the chain rule at h = 1.
    y = sigma**2
    h_m, h_s = -M, -(SOFTENING**2) * y
    by_h = h_m * by_m + h_s * by_s + (3 * M * M - 1) * mm
    hh, xh, hz = h_m * h_m * mm, h_m * xm + h_s * xs, h_m * mz

    # Last, φ = h f(y h² e^2S, x h², Z h).
    return np.array(
        [
            by_one + by_h,
            y * (2 * by_h + 2 * by_s + 6 * hh),
            by_x + x * (2 * by_h + 6 * hh) + 6 * xh,
            by_z + Z * (by_h + 2 * hh) + 4 * hz,
            4 * y * y * hh,
            xx + 4 * x * (xh + x * hh),
            zz + Z * (2 * hz + Z * hh),
            4 * y * (xh + xs + 2 * x * hh),
            4 * y * (hz + Z * hh),
            2 * (xz + Z * xh + 2 * x * (hz + Z * hh)),
        ]
    )
