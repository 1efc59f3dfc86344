"""What all results in bins of separation have in common."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, in_unit, rising_edges, warn
from pdfsym._base.results import Columns
from pdfsym.statistics.responses import NO_RESPONSE, Responses

from .pair_sums import PAIRS, STEPS, BinPairs
from .patches import PatchSums, covariance

MAX_BINS = _core.MAX_SEPARATION_BINS
End = tuple[Responses, Array]
"""The responses of a catalogue with copies, and the sample at one end of each fit's pairs."""


@dataclass(frozen=True)
class BinFit:
    """One bin's tangential and cross components."""

    separation: float
    pairs: int = 0
    sampling: str = "all"
    fraction: float = 1.0
    values: Floats = field(default_factory=lambda: np.full(2, np.nan))
    errors: Floats = field(default_factory=lambda: np.full(2, np.nan))
    shifts: Floats | float = np.nan
    """The change (patch, component) on leaving each patch out."""
    note: str = ""

    @classmethod
    def of(cls, bin_: BinPairs, sums: PatchSums | None = None) -> "BinFit":
        """Start from the number of a bin's pairs, and their mean separation."""
        if sums is None or sums.total[PAIRS] < 0.5:
            return cls(
                np.sqrt(bin_.least * bin_.most) or bin_.most / 2,
                note="" if sums is None else "no pairs",
            )
        share = np.clip(sums.total[STEPS] / sums.total[PAIRS] / _core.SEPARATION_STEPS, 0, 1)
        return cls(bin_.least + share * (bin_.most - bin_.least), round(sums.total[PAIRS]))


@dataclass(frozen=True, eq=False, repr=False)
class Profile(Columns):
    """Two statistics in each bin of separation."""

    theta: Floats
    """The plain mean of the pairs' separations, by every method; the bin's middle if it has
    none.
    """
    npairs: Array
    """The pairs that were counted."""
    sampling: Array
    """"all", "subsample", "cells", "cells+subsample", or "tree" for all pairs through cells."""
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
    """Rows left out: flagged, not finite, of weight 0, or with a redshift that is of no use."""
    jackknife: Floats | None = field(default=None, kw_only=True)
    """With patches, (patch, statistic): the values, in the order of `cov`, without each patch."""
    n_of_z: Floats | None = field(default=None, kw_only=True)
    """If there is a column z of redshifts: a row of z, then each tracer's n(z), weighted by
    response.

    The tracers are the catalogue's redshift bins, then those of the other catalogue or the lenses.
    """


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
    fits: Sequence[BinFit], mixing: Any, patches: int, unit: float, ends: Sequence[End] = ()
) -> tuple[Floats, Floats, dict[str, Any]]:
    """Return `mixing` @ (tangential, cross), its errors, and a Profile's arrays.

    Each fit is divided by the scale of each of its `ends`.
    """
    matrix, n = np.array(mixing, float), len(fits)
    values = matrix @ np.array([fit.values for fit in fits]).T
    scale = np.prod([np.ones(n), *(own.scale[sample] for own, sample in ends)], axis=0)
    unscaled, values = values, values / scale
    if patches > 1:
        shifts = np.array([np.broadcast_to(fit.shifts, (patches, 2)) for fit in fits])
        shifts = np.einsum("ac,bpc->pab", matrix, shifts)
        if ends:
            left = np.prod([own.without_patch[:, sample] for own, sample in ends], axis=0)
            shifts = (unscaled + shifts) / left[:, None] - values
        shifts = shifts.reshape(patches, -1)
        cov, samples = covariance(shifts), values.ravel() + shifts
        if (points := np.count_nonzero(np.isfinite(np.diag(cov)))) >= patches:
            warn(
                f"the covariance of {points} values from {patches} patches is singular: the errors "
                "hold, but to invert it take several times as many patches as values"
            )
    else:
        cov, samples = np.zeros((2 * n, 2 * n)), None
        for i, fit in enumerate(fits):
            cov[i::n, i::n] = matrix * (fit.errors / scale[i]) ** 2 @ matrix.T
        cov += _from_responses(values, ends)
    errors = np.sqrt(np.diag(cov)).reshape(2, n)
    lone = "all pairs lie in one patch, so the jackknife has no error"
    causes = np.select([np.isnan(scale), np.isnan(errors[0])], [NO_RESPONSE, lone], "")
    notes = [fit.note or str(cause) for fit, cause in zip(fits, causes, strict=True)]
    arrays = {
        "theta": np.array([fit.separation for fit in fits]) / unit,
        "npairs": np.array([fit.pairs for fit in fits]),
        "sampling": np.array([fit.sampling for fit in fits]),
        "fraction": np.array([fit.fraction for fit in fits]),
        "notes": np.array(notes),
    }
    return (
        values,
        errors,
        {**arrays, "cov": cov, "jackknife": samples, "patches": patches if patches > 1 else 0},
    )


def _from_responses(values: Floats, ends: Sequence[End]) -> Floats:
    """Return the covariance that noisy scales add. It ties all values that share a sample."""
    cov = np.zeros((values.size, values.size))
    for own in {id(own): own for own, _ in ends}.values():
        for i, noise in enumerate(own.noise):
            power = sum(sample == i for other, sample in ends if other is own)
            change = np.nan_to_num(values * power * noise).ravel()
            cov += np.outer(change, change)
    return cov
