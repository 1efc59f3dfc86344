"""A smooth PSF model that is slow to draw, as a polynomial through a few of its images."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.pixels.psf_images import moments

# Places along an axis, from −1 to 1. The first k + 1 serve order k, and are spread for every k.
_NODES = (0.0, 0.87, -0.87, 0.5, -0.5, 1.0, -1.0)
# As (y, x): a place that is not fitted, at which the polynomial is checked. It lies towards a
# corner that has no node, where the polynomial errs most.
_CHECK = ((-0.8, -0.9),)
_LEAST_ORDER = 2
_SMOOTH = ("BasisPolynomial", "Polynomial", "Mean")
# Of the image's peak. Such an error moves a shear by about as much.
TOLERANCE = 1e-5
_SAME_SHAPE, _SAME_SIZE = 1e-4, 1e-3


def is_smooth(piff: Any) -> bool:
    """Say whether a Piff model's parameters are polynomials of the position on each chip."""
    chips = getattr(piff, "psf_by_chip", {0: piff}).values()
    return all(type(getattr(own, "interp", None)).__name__ in _SMOOTH for own in chips)


def probe_place(shape: tuple[int, ...]) -> list[Floats]:
    """Return x and y of a place between pixels, away from where a polynomial is checked."""
    return [
        np.array([int(share * size) + 0.5]) for share, size in ((0.17, shape[1]), (0.85, shape[0]))
    ]


def are_alike(one: Array, other: Array) -> bool:
    """Say whether two cubes of one image have the same shape and size, wherever their centres."""
    a, b = moments(one), moments(other)
    return bool(abs(a.g - b.g)[0] < _SAME_SHAPE and abs(a.T / b.T - 1)[0] < _SAME_SIZE)


def as_polynomial(
    model: Callable[[Floats, Floats], Array], shape: tuple[int, ...]
) -> Callable[[Floats, Floats], Array]:
    """Return a polynomial of the least order that agrees with a model across a frame.

    If there is none up to order 6, return the model. Both take x and y, and give odd images. The
    model is drawn at whole pixels, so that it lies in the middle of each.
    """
    half = np.maximum((np.array(shape)[:, None] - 1) / 2, 1)

    def pixels(places: Array) -> Floats:
        return np.rint(half * (1 + np.transpose(places)))

    checks, drawn = pixels(np.array(_CHECK)), np.zeros(0)
    truth = model(*checks[::-1])
    for order in range(_LEAST_ORDER, len(_NODES)):
        powers = np.array([(i, total - i) for total in range(order + 1) for i in range(total + 1)])
        nodes = pixels(np.take(_NODES, powers))
        if len(set(map(tuple, nodes.T))) < len(powers):  # the frame is too narrow
            return model
        drawn = np.array([*drawn, *model(*nodes[::-1, len(drawn) :])])
        surface = _Surface(half, powers, np.linalg.inv(_terms(nodes, half, powers)), drawn)
        if np.abs(surface(*checks[::-1]) - truth).max() < TOLERANCE * truth.max():
            return surface
    return model


@dataclass(frozen=True)
class _Surface:
    half: Floats
    powers: Array
    inverse: Array
    """Of the terms at the nodes."""
    images: Floats

    def __call__(self, x: Floats, y: Floats) -> Floats:
        shares = _terms(np.array([y, x]), self.half, self.powers) @ self.inverse
        return np.tensordot(shares, self.images, 1)


def _terms(at: Floats, half: Floats, powers: Array) -> Floats:
    """Take y and x of some places, and return (place, term)."""
    return np.prod((at / half - 1).T[:, None] ** powers, axis=-1)
