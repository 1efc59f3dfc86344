"""E-modes and B-modes of each pair of tomographic bins, from the pair engine's sums."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import pairwise
from operator import add
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, warn
from pdfsym.catalogs.sphere import ARCMINUTE
from pdfsym.statistics.responses import NO_RESPONSE
from pdfsym.statistics.significance import p_of_all, p_of_zero
from pdfsym.statistics.sky.bin_fits import BinFit
from pdfsym.statistics.sky.engine import PairEngine, Pairs
from pdfsym.statistics.sky.estimates import PLUS_MINUS, Estimate
from pdfsym.statistics.sky.packing import Input
from pdfsym.statistics.sky.pair_sums import PAIRS, BinPairs
from pdfsym.statistics.sky.patches import PatchMap, independent_samples
from pdfsym.statistics.sky.points import SkyPoints
from pdfsym.statistics.sky.tiling import Tiled, calibration_fields, tracer_fields

from .quadrature import Quadrature

# Bins are joined until they are worth so many pairs of equal weight.
_LEAST_PAIRS = 100
_MOST_ERROR = 0.05
_PATCHES_FOR_EACH_VALUE = 3
_LACKS_PAIRS = "there are too few pairs at some of the separations that it needs"


@dataclass(frozen=True)
class Integral:
    """Of one pair of tomographic bins."""

    estimate: Estimate
    """Its components are E and B, and its bins are the filters."""
    pairs: Floats
    """In each narrow bin."""
    cuts: Array
    """The edges, by their numbers, that remained when sparse bins were joined."""
    error: Floats
    """What the binning does to each filter."""

    @classmethod
    def of(cls, pairs: Pairs, quadrature: Quadrature) -> "Integral":
        """Sum the pairs, and integrate over them."""
        sums = [] if pairs.is_empty else pairs.narrow_sums()
        counts = np.array([own.total[PAIRS] for own in sums] or 0 * pairs.counts).round().clip(0)
        worth = _effective_share(pairs.first) * _effective_share(pairs.second or pairs.first)
        cuts = quadrature.groups(counts, _LEAST_PAIRS / worth)
        error = quadrature.error(quadrature.windows(counts, cuts))
        patches = len(pairs.engine.patches)
        fits = [
            BinFit.of_average(
                BinPairs(
                    pairs.first, pairs.second, pairs.edges[begin], pairs.edges[end], patches, 0
                ),
                reduce(add, sums[begin:end]),
            )
            for begin, end in pairwise(cuts)
        ]
        if not (fits and np.isfinite([fit.values for fit in fits]).all()):
            nothing = Estimate.of([BinFit(0)] * len(error), patches)
            return cls(nothing, counts, cuts[:0], error * np.nan)
        weights, sound = quadrature.weights(cuts), np.where(error < _MOST_ERROR, 1, np.nan)
        xi = pairs.estimate(fits).mixed(PLUS_MINUS)
        return cls(xi.integrated(weights, pairs).times(sound), counts, cuts, error)


def _effective_share(points: SkyPoints) -> float:
    """Return the share of their number that points of uneven response are worth."""
    R = points.subsample["summed"][:, 2].astype(float)
    return max(R.sum() ** 2 / max(len(R) * (R @ R), 1e-300), 0.01)


@dataclass(frozen=True)
class Integrals:
    """Of all pairs of a catalogue's tomographic bins."""

    each: dict[tuple[int, int], Integral]
    edges: Floats
    tiled: Tiled
    patches: PatchMap

    @classmethod
    def of(cls, engine: PairEngine, tiled: Tiled, quadrature: Quadrature) -> "Integrals":
        """Sum the pairs."""
        by_place = engine.tomographic_pairs([tiled], quadrature.edges * ARCMINUTE)
        each = {place: Integral.of(pairs, quadrature) for place, pairs in by_place.items()}
        return cls(each, quadrature.edges, tiled, engine.patches)

    def fields(self, given: Input) -> dict[str, Any]:
        """Return those of `Modes`."""
        each, layers = list(self.each.values()), given.tomography
        found = Estimate.join([own.estimate for own in each])
        (E, B), cov, error = found.values, found.covariance(), np.ravel([x.error for x in each])
        unknown = np.isnan(found.values.ravel())
        cov[unknown] = cov[:, unknown] = np.nan
        notes = np.select([~(error < _MOST_ERROR), np.isnan(E)], [_LACKS_PAIRS, NO_RESPONSE], "")
        _check_pairs(each, self.edges, int(np.sum(notes == _LACKS_PAIRS)))
        bins = layers.numbers[np.repeat(list(self.each), len(each[0].error), axis=0).T]
        return {
            **{"E": E, "B": B, "cov": cov, "jackknife": found.jackknife, "notes": notes},
            **dict(zip(("E_err", "B_err"), np.sqrt(np.diag(cov)).reshape(2, -1), strict=True)),
            **_p_values(B, cov[len(B) :, len(B) :], len(each), len(self.patches)),
            **{"z_bin": bins[0], "other_z_bin": bins[1], "binning_error": error},
            **layers.fields,
            **self.patches.fields,
            **tracer_fields([self.tiled]),
            **calibration_fields([given]),
            "edges": tuple(self.edges.tolist()),
            "pair_counts": np.array([own.pairs for own in each]),
            "kept_edges": np.array([np.isin(range(len(self.edges)), own.cuts) for own in each]),
            "method": given.rows.method and given.rows.method.name,
            "n_excluded": self.tiled.excluded,
        }


def _p_values(B: Floats, cov: Floats, count: int, patches: int) -> dict[str, Any]:
    """Test each pair of bins, and all of them.

    A jackknife of few patches cannot give all their covariance an inverse. They are then taken as
    independent, which their shape noise is.
    """
    rows, samples = np.arange(len(B)).reshape(count, -1), independent_samples(patches)
    each = [p_of_zero(B[own], cov[np.ix_(own, own)], samples) for own in rows]
    if 0 < samples <= rows.shape[1]:
        warn(
            f"{patches} patches are too few for a p-value of {rows.shape[1]} modes. Use more "
            "patches or fewer modes"
        )
    is_known = not patches or patches > _PATCHES_FOR_EACH_VALUE * len(B)
    whole = p_of_zero(B, cov, samples) if is_known else p_of_all(each)
    return {"p_value": whole, "pair_p_value": np.repeat(each, rows.shape[1])}


def _check_pairs(each: Sequence[Integral], edges: Floats, lacking: int) -> None:
    """A field that is too small would turn E-modes into B-modes."""
    if not lacking:
        return
    held = np.flatnonzero(np.sum([own.pairs for own in each], axis=0))
    cause = "too few pairs are close together. Use larger scales, or fewer tomographic bins"
    if not held.size:
        cause = "the catalogue has none. Check that the scales are in arcminutes"
    elif (widest := edges[held[-1] + 1]) < edges[-1] or each[0].pairs[-1] < each[
        0
    ].pairs.max() / 10:
        cause = (
            f"the field is too small, with few near {widest:.3g}′ or past it. Use smaller scales"
        )
    warn(
        f"{lacking} of {sum(len(own.error) for own in each)} values are NaN. They need pairs at "
        f"all separations from {edges[0]:.3g}′ to {edges[-1]:.3g}′, but {cause}"
    )
