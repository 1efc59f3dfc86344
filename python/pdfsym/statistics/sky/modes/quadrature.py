"""Integrals of filters over a ξ± that is known only by its means in bins."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.statistics.sky.estimates import PLUS_MINUS

from .filters import Filters

Curve = Callable[[Floats], Floats]

SLOPE = 0.8
"""Cosmic shear has about ξ₊ ∝ θ^−SLOPE, from 1′ to a degree."""
# A power law of pure E has this ξ₋ over ξ₊.
_MINUS_OVER_PLUS = 1 + 4 / (2 - SLOPE) - 12 / (4 - SLOPE)
POWER_LAW: tuple[Curve, Curve] = (lambda x: x**-SLOPE, lambda x: _MINUS_OVER_PLUS * x**-SLOPE)

_NODES, _INNER_BINS = 8, 12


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
            if (held := held + pairs[i]) >= least:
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
        found = np.zeros((2, self._terms[1].shape[1], 2, len(pairs)))
        if not len(cuts):
            return found * np.nan
        bins, run = slice(cuts[0], cuts[-1]), np.repeat(np.arange(len(cuts) - 1), np.diff(cuts))
        shares = pairs[bins] / np.bincount(run, pairs[bins])[run]
        found[..., bins] = self.weights(cuts)[..., run] * shares
        return found

    def binned(self, xip: Curve, xim: Curve) -> Floats:
        """Return (ξ₊ or ξ₋, bin): the means of two functions over evenly spread pairs."""
        theta, areas = _nodes(self.edges)
        values = np.array([np.reshape(xi(theta.ravel()), theta.shape) for xi in (xip, xim)])
        return (values * areas).sum(axis=-1) / areas.sum(axis=-1)

    def error(self, windows: Floats) -> Floats:
        """Return how far each filter's E or B is off for a power law, as a share of its E."""
        theta, terms = self._terms
        exact = sum(own @ xi(theta) for own, xi in zip(terms, POWER_LAW, strict=True))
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
