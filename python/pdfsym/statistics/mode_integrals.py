"""The filters that separate E-modes from B-modes, and their integrals over sums of pairs.

E, B = ∫ dθ θ (F₊ ξ₊ ± F₋ ξ₋), with θ in arcminutes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import pairwise
from operator import add
from typing import Any, Protocol

import numpy as np
from numpy.polynomial import legendre

from pdfsym._base.checks import Array, Floats, warn
from pdfsym.catalog.positions import ARCMINUTE

from .pairs.engine import PairEngine, Pairs
from .pairs.estimates import (
    PAIRS,
    PLUS_MINUS,
    BinFit,
    BinPairs,
    Estimate,
    PatchMap,
    independent_samples,
)
from .pairs.tiles import Input, SkyPoints, Tiled, calibration_fields, tracer_fields
from .responses import NO_RESPONSE
from .significance import p_of_all, p_of_zero

_FILTER_NODES = 96
# For each kind of aperture: in units of its radius, the separation past which pairs do not count.
REACH = {"gaussian": 8.0, "polynomial": 2.0}
Curve = Callable[[Floats], Floats]

XI_SLOPE = 0.8
"""Cosmic shear has about ξ₊ ∝ θ^−XI_SLOPE, from 1′ to a degree."""
# A power law of pure E has this ξ₋ over ξ₊.
_MINUS_OVER_PLUS = 1 + 4 / (2 - XI_SLOPE) - 12 / (4 - XI_SLOPE)
POWER_LAW: tuple[Curve, Curve] = (lambda x: x**-XI_SLOPE, lambda x: _MINUS_OVER_PLUS * x**-XI_SLOPE)

_NODES, _INNER_BINS = 8, 12
# Bins are joined until they are worth so many pairs of equal weight.
_LEAST_PAIRS = 100
_MOST_ERROR = 0.05
_PATCHES_FOR_EACH_VALUE = 3
_LACKS_PAIRS = "there are too few pairs at some of the separations that it needs"


class Filters(Protocol):
    """A set of filters, such as several modes or radii."""

    def __call__(self, theta: Floats) -> Floats:
        """Return (F₊ or F₋, filter, separation)."""


@dataclass(frozen=True)
class LogCosebis:
    """Polynomials in z = ln(θ/θ_min), from Schneider, Eifler & Krause 2010 (A&A 520, A116).

    Their roots need many digits, but their coefficients in an orthonormal basis do not.
    """

    least: float
    most: float
    count: int

    def __call__(self, theta: Floats) -> Floats:
        z = np.log(theta / self.least)
        nodes, weights = legendre.leggauss(_FILTER_NODES)
        back = z[:, None] * (nodes - 1) / 2
        kernel = 2 * z[:, None] * weights * (np.exp(2 * back) - 3 * np.exp(4 * back))
        plus = self._plus(z)
        minus = plus + np.einsum("nty,ty->nt", self._plus(z[:, None] + back), kernel)
        return np.array([plus, minus]) * ARCMINUTE**2 / 2

    def _plus(self, z: Floats) -> Floats:
        return legendre.legval(2 * z / np.log(self.most / self.least) - 1, self._coefficients)

    @cached_property
    def _coefficients(self) -> Floats:
        """(Legendre polynomial, mode), for modes that have a mean square of 1 over θ."""
        nodes, weights = legendre.leggauss(_FILTER_NODES)
        theta = (self.most / self.least) ** ((nodes - 1) / 2)
        root = np.sqrt(weights * theta / (weights @ theta))
        basis, to_basis = np.linalg.qr(root[:, None] * legendre.legvander(nodes, self.count + 1))
        # Each mode is blind to ξ₊ = a + bθ², which may be E or B, and to the modes before it.
        earlier = [root * theta @ basis, root * theta**3 @ basis]
        for terms in range(3, self.count + 3):
            mode = np.linalg.svd(np.array(earlier)[:, :terms])[2][-1]
            earlier.append(np.pad(mode, (0, self.count + 2 - terms)))
        coefficients = np.linalg.solve(to_basis, np.transpose(earlier[2:]))
        return coefficients * np.sign(np.diagonal(coefficients, -2))


@dataclass(frozen=True)
class Apertures:
    """Those of ⟨M_ap²⟩, for the aperture of Crittenden et al. 2002 or of Schneider et al. 1998."""

    radii: tuple[float, ...]
    kind: str = "gaussian"

    def __call__(self, theta: Floats) -> Floats:
        radii = np.array(self.radii)[:, None]
        shape = _gaussian if self.kind == "gaussian" else _polynomial
        return shape(theta / radii) / (2 * radii**2)


def _gaussian(x: Floats) -> Floats:
    return np.array([x**4 - 16 * x**2 + 32, x**4]) * np.exp(-(x**2) / 4) / 128


def _polynomial(x: Floats) -> Floats:
    """From Schneider, van Waerbeke & Mellier 2002 (A&A 389, 729)."""
    x = x.clip(max=2)
    series = 120 + x**2 * (2320 - x**2 * (754 - x**2 * (132 - 9 * x**2)))
    plus = 12 * (2 - 15 * x**2) * np.arccos(x / 2) / 5 + x * np.sqrt(4 - x**2) * series / 100
    return np.array([plus, 192 / 35 * x**3 * (1 - x**2 / 4) ** 3.5]) / np.pi


@dataclass(frozen=True, eq=False)
class Quadrature:
    """Filters, and the narrow bins in which pairs are summed for them."""

    filters: Filters
    edges: Floats
    """In arcminutes."""
    from_zero: bool = False
    """Whether the filters also cover closer pairs, for which the first bin then stands."""

    def groups(self, pairs: Floats, least: float) -> Array:
        """Return the edges, by their numbers, of runs of bins that hold at least so many pairs."""
        if pairs.sum() < least:
            return np.zeros(0, int)
        first, last = np.flatnonzero(pairs)[[0, -1]]
        cuts, held = [first], 0.0
        for i in range(first, last + 1):
            held = held + pairs[i]
            if held >= least:
                cuts, held = [*cuts, i + 1], 0.0
        return np.array([*cuts[:-1], last + 1])

    def weights(self, cuts: Array) -> Floats:
        """Return (E or B, filter, ξ₊ or ξ₋, run of bins).

        A cubic spline in θ² through ∫ ξ dθ² gives a smooth ξ that has the bins' means. So the
        error goes as the fourth power of their width, and a + bθ² drops out exactly.
        """
        from scipy.interpolate import make_interp_spline

        knots, (theta, terms) = self.edges[cuts] ** 2, self._terms
        sums = np.tri(len(knots), len(knots) - 1, -1) * np.diff(knots)
        curves = make_interp_spline(knots, sums, min(3, len(knots) - 1))(theta**2, 1)
        curves[theta**2 < knots[0]] = np.arange(len(knots) - 1) == 0
        curves[theta**2 > knots[-1]] = 0
        return np.einsum("ec,cfb->efcb", PLUS_MINUS, terms @ curves)

    def windows(self, pairs: Floats, cuts: Array) -> Floats:
        """Return the same for the narrow bins, which share a run's weight as they do its pairs."""
        windows = np.zeros((2, self._terms[1].shape[1], 2, len(pairs)))
        if not len(cuts):
            return windows * np.nan
        bins, run = slice(cuts[0], cuts[-1]), np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
        shares = pairs[bins] / np.bincount(run, pairs[bins])[run]
        windows[..., bins] = self.weights(cuts)[..., run] * shares
        return windows

    def binned(self, xip: Curve, xim: Curve) -> Floats:
        """Return (ξ₊ or ξ₋, bin): the means of two functions over evenly spread pairs."""
        theta, areas = _nodes(self.edges)
        values = np.array([np.reshape(xi(theta.ravel()), theta.shape) for xi in (xip, xim)])
        return (values * areas).sum(axis=-1) / areas.sum(axis=-1)

    def error(self, windows: Floats) -> Floats:
        """Return how far each filter's E or B is off for a power law, as a share of its E."""
        theta, terms = self._terms
        exact = sum(term @ xi(theta) for term, xi in zip(terms, POWER_LAW, strict=True))
        E, B = np.tensordot(windows, self.binned(*POWER_LAW))
        return np.maximum(abs(E - exact), abs(B)) / np.maximum(abs(exact), np.abs(exact).max() / 10)

    @cached_property
    def _terms(self) -> tuple[Floats, Floats]:
        """Separations, and each one's part (F₊ or F₋, filter, separation) in an integral."""
        inner = self.edges[0] * 2.0 ** np.arange(-_INNER_BINS * self.from_zero, 0)
        theta, areas = (x.ravel() for x in _nodes(np.append(inner, self.edges)))
        return theta, self.filters(theta) * areas


def _nodes(edges: Floats) -> tuple[Floats, Floats]:
    """Return (bin, node): Gauss's separations, and their shares of θ dθ."""
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    half = np.diff(edges)[:, None] / 2
    theta = edges[:-1, None] + half * (1 + nodes)
    return theta, theta * half * weights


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
        counts = (
            np.array([of_bin.total[PAIRS] for of_bin in sums] or 0 * pairs.counts).round().clip(0)
        )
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
        estimate = Estimate.join([integral.estimate for integral in each])
        (E, B), cov, error = (
            estimate.values,
            estimate.covariance(),
            np.ravel([x.error for x in each]),
        )
        unknown = np.isnan(estimate.values.ravel())
        cov[unknown] = cov[:, unknown] = np.nan
        notes = np.select([~(error < _MOST_ERROR), np.isnan(E)], [_LACKS_PAIRS, NO_RESPONSE], "")
        _check_pairs(each, self.edges, int(np.sum(notes == _LACKS_PAIRS)))
        bins = layers.numbers[np.repeat(list(self.each), len(each[0].error), axis=0).T]
        return {
            **{"E": E, "B": B, "cov": cov, "jackknife": estimate.jackknife, "notes": notes},
            **dict(zip(("E_err", "B_err"), np.sqrt(np.diag(cov)).reshape(2, -1), strict=True)),
            **_p_values(B, cov[len(B) :, len(B) :], len(each), len(self.patches)),
            **{"z_bin": bins[0], "other_z_bin": bins[1], "binning_error": error},
            **layers.fields,
            **self.patches.fields,
            **tracer_fields([self.tiled]),
            **calibration_fields([given]),
            "edges": tuple(self.edges.tolist()),
            "pair_counts": np.array([integral.pairs for integral in each]),
            "kept_edges": np.array(
                [np.isin(range(len(self.edges)), integral.cuts) for integral in each]
            ),
            "method": given.rows.method and given.rows.method.name,
            "n_excluded": self.tiled.excluded,
        }


def _p_values(B: Floats, cov: Floats, count: int, patches: int) -> dict[str, Any]:
    """Test each pair of bins, and all of them.

    A jackknife of few patches cannot give all their covariance an inverse. They are then taken as
    independent, which their shape noise is.
    """
    rows, samples = np.arange(len(B)).reshape(count, -1), independent_samples(patches)
    each = [p_of_zero(B[of_pair], cov[np.ix_(of_pair, of_pair)], samples) for of_pair in rows]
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
    held = np.flatnonzero(np.sum([integral.pairs for integral in each], axis=0))
    cause = "too few pairs are close together. Use larger scales, or fewer tomographic bins"
    if not held.size:
        cause = "the catalogue has none. Check that the scales are in arcminutes"
    elif (widest := edges[held[-1] + 1]) < edges[-1] or each[0].pairs[-1] < each[
        0
    ].pairs.max() / 10:
        cause = (
            f"the field is too small, with few near {widest:.3g}′ or past it. Use smaller scales"
        )
    total = sum(len(integral.error) for integral in each)
    warn(
        f"{lacking} of {total} values are NaN. They need pairs at all separations from "
        f"{edges[0]:.3g}′ to {edges[-1]:.3g}′, but {cause}"
    )
