"""Which stars give the PSF at each place, and how far to trust each.

Every choice is made by how well the other stars predict each star's size and shape.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from pdfsym._base.checks import Array, Floats, integer

# The choices for the stars' own scatter beyond their noise, and for the size of a polynomial's
# varying terms, both in units of the moments.
_SCATTERS = np.geomspace(2e-4, 5e-2, 7)
_VARIATIONS = (1e-3, 3e-3, 1e-2, 3e-2, 1.0)
# A star is dropped past this χ² of its three moments, if at least so many are left.
_MOST_CHI2, _LEAST_STARS = 16.0, 3
_DEGREES = 4  # of Student's t, whose tails keep one blend from setting the scatter
# A region is cut in two if that lowers the cost, which is like a χ², by this much and this much
# for each star. Each part keeps at least so many stars.
_CUT_COST, _CUT_COST_EACH, _LEAST_IN_PART = 30.0, 0.5, 4
_STARS_FOR_EACH_TERM = 5


class StarMoments(NamedTuple):
    """Of each star."""

    places: Floats
    """(y or x, star)."""
    values: Floats
    """(star; size, e1 or e2)."""
    errors: Floats
    """One for all three."""


@dataclass(frozen=True)
class Region:
    """A rectangle of a frame, across which the PSF is one polynomial."""

    box: Array
    """(first pixel or end, y or x)."""
    order: int
    stars: Array
    """The numbers of those that are used."""
    fit: "_Trial"

    @classmethod
    def of(cls, box: Array, stars: Array, moments: StarMoments, order: int | None) -> "Region":
        """Unless an order is given, the varying terms are shrunk as far as the stars allow."""
        y, x = moments.places[:, stars] - box[0][:, None]
        shape = tuple(box[1] - box[0])
        chosen = choose_order(x, y, order, shape)
        terms = polynomial_terms(x, y, chosen, shape)
        variations = _VARIATIONS if order is None and chosen else _VARIATIONS[-1:]
        trials = (
            _Trial.of(terms, moments.values[stars], moments.errors[stars], *choice)
            for choice in product(_SCATTERS, variations)
        )
        return cls(box, chosen, stars, min(trials, key=lambda trial: trial.cost))

    def holds(self, y: Floats, x: Floats) -> Array:
        """Say which places lie in it."""
        pixels = np.transpose([y, x]) + 0.5
        return ((pixels >= self.box[0]) & (pixels < self.box[1])).all(axis=1)

    def terms(self, y: Floats, x: Floats) -> Floats:
        """Return (place, term of its polynomial)."""
        (top, left), shape = self.box[0], tuple(self.box[1] - self.box[0])
        return polynomial_terms(x - left, y - top, self.order, shape)


def fit_regions(moments: StarMoments, order: int | None, shape: tuple[int, ...]) -> list[Region]:
    """Cover a frame with regions. With an order, there is one.

    A coadd's PSF jumps along the rows and columns where exposures end, and no polynomial follows
    that. So the frame is cut wherever the stars show such a step.
    """
    whole = Region.of(np.array([(0, 0), shape]), np.arange(len(moments.errors)), moments, order)
    regions = _cut(whole, moments) if order is None else [whole]
    return [_without_outliers(region, moments, order) for region in regions]


def _cut(region: Region, moments: StarMoments) -> list[Region]:
    best, least = [], region.fit.cost - _CUT_COST - _CUT_COST_EACH * len(region.stars)
    for axis, edge in set(_likely_steps(region, moments)):
        boxes = np.array([region.box, region.box])
        boxes[0, 1, axis] = boxes[1, 0, axis] = edge
        before = moments.places[axis, region.stars] < edge - 0.5
        if min(before.sum(), (~before).sum()) < _LEAST_IN_PART:
            continue
        parts = [
            Region.of(box, region.stars[side], moments, None)
            for box, side in zip(boxes, (before, ~before), strict=True)
        ]
        cost = sum(part.fit.cost for part in parts)
        if cost < least and _differ(parts, moments):
            best, least = parts, cost
    return [piece for part in best for piece in _cut(part, moments)] or [region]


def _differ(parts: list[Region], moments: StarMoments) -> bool:
    """Say whether most stars of the smaller part are unlike the larger part's PSF.

    Otherwise a cut would only fence off one bright star that is blended.
    """
    small, large = sorted(parts, key=lambda part: len(part.stars))
    coefficients = large.fit.matrix @ moments.values[large.stars]
    predicted = large.terms(*moments.places[:, small.stars]) @ coefficients
    variance = moments.errors[small.stars] ** 2 + large.fit.scatter**2
    chi2 = np.square(moments.values[small.stars] - predicted).sum(axis=1) / variance
    return bool(np.quantile(chi2, 0.4) > _MOST_CHI2 / 2)


def _likely_steps(region: Region, moments: StarMoments) -> Iterator[tuple[int, int]]:
    """Yield the axis and pixel at which the mean of the moments, or of their misfits, differs most
    between the two sides.
    """
    places, values = moments.places[:, region.stars], moments.values[region.stars]
    if len(values) < 2 * _LEAST_IN_PART:
        return
    errors = moments.errors[region.stars]
    weights = 1 / (errors**2 + np.median(errors) ** 2 + region.fit.scatter**2)
    misfits = values - region.terms(*places) @ (region.fit.matrix @ values)
    for signal, (axis, along) in product((values, misfits), enumerate(places)):
        order, ends = np.argsort(along), np.sort(signal, axis=0)[[2, -3]]
        signal = signal.clip(*ends)  # so that two galaxies in the list make no step
        signal = signal - np.average(signal, 0, weights)
        sums, shares = np.cumsum((weights[:, None] * signal)[order], 0), np.cumsum(weights[order])
        last = np.arange(_LEAST_IN_PART - 1, len(order) - _LEAST_IN_PART)
        gain = np.square(sums[last]).sum(axis=1) / (shares[last] * (shares[-1] - shares[last]))
        i = last[gain.argmax()]
        yield axis, int(np.ceil(along[order[i : i + 2]].mean()))


def _without_outliers(region: Region, moments: StarMoments, order: int | None) -> Region:
    # One bright outlier makes good stars look bad, so the worst go first.
    good = region.fit.chi2 <= max(_MOST_CHI2, region.fit.chi2.max() / 2)
    if good.all() or good.sum() < max(_LEAST_STARS, len(region.fit.matrix)):
        return region
    return _without_outliers(
        Region.of(region.box, region.stars[good], moments, order), moments, order
    )


@dataclass(frozen=True)
class _Trial:
    matrix: Array
    """(term, star), which takes the stars' values to the polynomial's coefficients."""
    scatter: float
    chi2: Floats
    """Of each star, against the fit to all the others."""
    cost: float

    @classmethod
    def of(
        cls, terms: Floats, moments: Floats, errors: Floats, scatter: float, variation: float
    ) -> "_Trial":
        variance = errors**2 + scatter**2
        prior = np.diag([0, *[variation**-2] * (terms.shape[1] - 1)])
        matrix = np.linalg.solve(terms.T / variance @ terms + prior, terms.T / variance)
        free = np.maximum(1 - np.einsum("st,ts->s", terms, matrix), 1e-9)
        chi2 = np.square(moments - terms @ (matrix @ moments)).sum(axis=1) / (variance * free)
        cost = 3 * np.log(variance / free) + (_DEGREES + 3) * np.log1p(chi2 / _DEGREES)
        return cls(matrix, scatter, chi2, float(cost.sum()))


def polynomial_terms(x: Floats, y: Floats, order: int, shape: tuple[int, ...]) -> Floats:
    """Return (star, term), with the constant first."""
    u, v = 2 * x / shape[1] - 1, 2 * y / shape[0] - 1
    return np.array([u**i * v**j for i in range(order + 1) for j in range(order + 1 - i)]).T


def choose_order(x: Floats, y: Floats, wanted: int | None, shape: tuple[int, ...]) -> int:
    """Check the order that is wanted, or else return the highest that the stars support."""

    def supported(order: int, stars_each: int) -> bool:
        terms = polynomial_terms(x, y, order, shape)
        return len(x) >= stars_each * terms.shape[1] and np.linalg.cond(terms) < 10 * 3**order

    if wanted is None:
        return next((order for order in (2, 1) if supported(order, _STARS_FOR_EACH_TERM)), 0)
    if not supported(integer("order", wanted, 0, 4), 1):
        raise ValueError(f"{len(x)} usable stars are too few or too close for order {wanted}")
    return wanted
