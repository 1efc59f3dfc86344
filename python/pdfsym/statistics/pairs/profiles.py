"""What all results in bins of separation have in common."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, in_unit, rising_edges, warn
from pdfsym._base.results import CatalogResult
from pdfsym.statistics.responses import NO_RESPONSE

from .estimates import BinFit, Estimate, PatchMap

MAX_SEPARATION_BINS = _core.MAX_SEPARATION_BINS
_WINDOW_POINTS = 100


@dataclass(frozen=True, eq=False, repr=False)
class TwoPoint(CatalogResult):
    """What any result from the pair engine records of its samples and its patches."""

    jackknife: Floats | None = field(default=None, kw_only=True)
    """With patches, (patch, statistic): the values, in the order of `cov`, without each patch."""
    n_of_z: Floats | None = field(default=None, kw_only=True)
    """If there is a column z of redshifts: a row of z, then each tracer's n(z), weighted by
    response.

    The tracers are the catalogue's redshift bins, then those of the other catalogue or the lenses.
    """
    tracer_ids: tuple[int, ...] = field(default=(), kw_only=True)
    """For each tracer, a number that is the same in any result from the same galaxies."""
    patch_ids: tuple[int, ...] = field(default=(), kw_only=True)
    """Likewise for each patch."""
    patch_centres: Floats | None = field(default=None, kw_only=True)
    """(patch, x y z) on the unit sphere, or just within it."""
    patch_column: str | None = field(default=None, kw_only=True)
    """The column that named the patches."""


@dataclass(frozen=True, eq=False, repr=False)
class Profile(TwoPoint):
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
    """Rows left out: flagged, not finite, of weight 0, with no position, or in no redshift bin."""

    def windows(self) -> tuple[Floats, Floats]:
        """Return separations across each bin, and the share of its pairs at each.

        Both are (bin, point). The theory for a bin is the sum of the theory at these separations,
        times the shares. Those go as θ (1 − bθ), as the edges of a survey cut off its pairs, with
        the b that gives them the mean `theta`.
        """
        edges, bins = np.array(self.edges), np.arange(len(self.theta)) % (len(self.edges) - 1)
        across = (np.arange(_WINDOW_POINTS) + 0.5) / _WINDOW_POINTS
        at = edges[bins, None] + np.diff(edges)[bins, None] * across
        slope, step = np.zeros((len(at), 1)), 1.9 * _WINDOW_POINTS
        for _ in range(40):
            shares = at * np.where(slope > 0, 1 - slope * across, np.exp(-slope * across)).clip(0)
            shares /= shares.sum(axis=1, keepdims=True)
            step = step / 2
            slope += step * np.sign((shares * at).sum(axis=1) - self.theta)[:, None]
        return at, shares


def check_edges(edges: Any, unit: str, most: float) -> Floats:
    """Return edges of separation as plain numbers in `unit`."""
    limits = rising_edges("edges", in_unit("edges", edges, unit))
    if limits[0] < 0 or limits[-1] > most or limits.size > MAX_SEPARATION_BINS + 1:
        raise ValueError(
            f"edges must make at most {MAX_SEPARATION_BINS} bins between 0 and {most:g} {unit}, "
            f"not {limits.size - 1} between {limits[0]:g} and {limits[-1]:g}"
        )
    return limits


def profile_fields(
    names: tuple[str, str],
    fits: Sequence[BinFit],
    estimate: Estimate,
    patches: PatchMap,
    unit: float,
) -> dict[str, Any]:
    """Return the fields of a Profile that its fits give, with two statistics of these names."""
    cov = estimate.covariance()
    errors = np.sqrt(np.diag(cov)).reshape(2, -1)
    warn_if_singular(cov, len(patches))
    lone = "all pairs lie in one patch, so the jackknife has no error"
    causes = np.select([np.isnan(estimate.values[0]), np.isnan(errors[0])], [NO_RESPONSE, lone], "")
    return {
        **dict(zip(names, estimate.values, strict=True)),
        **{f"{name}_err": error for name, error in zip(names, errors, strict=True)},
        "theta": np.array([fit.separation for fit in fits]) / unit,
        "npairs": np.array([fit.pairs for fit in fits]),
        "sampling": np.array([fit.sampling for fit in fits]),
        "fraction": np.array([fit.fraction for fit in fits]),
        "notes": np.array([fit.note or str(x) for fit, x in zip(fits, causes, strict=True)]),
        "cov": cov,
        "jackknife": estimate.jackknife,
        **patches.fields,
    }


def warn_if_singular(cov: Floats, patches: int) -> None:
    """Warn of a jackknife covariance that has no inverse."""
    points = np.count_nonzero(np.isfinite(np.diag(cov)))
    if points >= patches > 0:
        warn(
            f"the covariance of {points} values from {patches} patches is singular. The error bars "
            "are still valid, but to invert the matrix you need several times as many patches as "
            "values"
        )
