"""What all results in bins of separation have in common."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, in_unit, rising_edges
from pdfsym._base.results import Columns

from .bin_fits import BinFit
from .patches import covariance

MAX_BINS = 200


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Columns):
    """Two statistics in each bin of separation."""

    theta: Floats
    """The mean separation of the pairs; the bin's middle if it has none."""
    npairs: Array
    """The pairs that were counted."""
    sampling: Array
    """"all", "subsample", "cells", "cells+subsample", or "tree" for TreeCorr with some slop."""
    fraction: Floats
    """The share of the pairs, of galaxies or of cells, that was counted."""
    notes: Array
    """Why a bin or its error is NaN."""
    cov: Floats
    """Of the first statistic in all bins, then the second."""
    edges: tuple[float, ...]
    """Of the bins, in the units of theta."""
    method: str
    """The method that was used."""
    patches: int
    """Of the jackknife; 0 if the errors are shape noise alone."""
    n_excluded: int
    """Rows left out for their flags, or for values that are not finite."""


def check_edges(edges: Any, unit: str, most: float) -> Floats:
    """Return edges of separation as plain numbers in `unit`."""
    found = rising_edges("edges", in_unit("edges", edges, unit))
    if found[0] < 0 or found[-1] > most or found.size > MAX_BINS + 1:
        raise ValueError(
            f"edges must make at most {MAX_BINS} bins between 0 and {most:g} {unit}, not "
            f"{found.size - 1} between {found[0]:g} and {found[-1]:g}"
        )
    return found


def combine(
    fits: Sequence[BinFit], mixing: Any, patches: int, unit: float
) -> tuple[Floats, Floats, dict[str, Any]]:
    """Return `mixing` @ (tangential, cross), its errors, and a Profile's arrays."""
    matrix, n = np.array(mixing, float), len(fits)
    values = matrix @ np.array([fit.values for fit in fits]).T
    if patches > 1:
        shifts = np.array([np.broadcast_to(fit.shifts, (patches, 2)) for fit in fits])
        cov = covariance(np.einsum("ac,bpc->pab", matrix, shifts).reshape(patches, -1))
    else:
        cov = np.zeros((2 * n, 2 * n))
        for i, fit in enumerate(fits):
            cov[i::n, i::n] = matrix * fit.errors**2 @ matrix.T
    errors = np.sqrt(np.diag(cov)).reshape(2, n)
    lone = "all pairs lie in one patch, so the jackknife has no error"
    notes = [fit.note or lone * bool(np.isnan(e)) for fit, e in zip(fits, errors[0], strict=True)]
    arrays = {
        "theta": np.array([fit.separation for fit in fits]) / unit,
        "npairs": np.array([fit.pairs for fit in fits]),
        "sampling": np.array([fit.sampling for fit in fits]),
        "fraction": np.array([fit.fraction for fit in fits]),
        "notes": np.array(notes),
    }
    return values, errors, {**arrays, "cov": cov, "patches": patches if patches > 1 else 0}
