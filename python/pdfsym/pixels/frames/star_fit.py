"""A polynomial across a frame, fitted to each pixel or mode of its stars."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, integer, warn

LEAST_SNR = 20
# No star counts for more than one of this SNR, as brighter ones differ by more than their noise.
_BEST_SNR = 300
_STARS_FOR_EACH_TERM = 5


@dataclass(frozen=True)
class StarFit:
    """Gives an image at any position."""

    shape: tuple[int, ...]
    """Of the frame."""
    order: int
    coefficients: Floats
    count: int
    """The stars that were kept."""

    @classmethod
    def of(
        cls, images: Floats, x: Floats, y: Floats, snr: Floats, order: int | None, shape: Any
    ) -> "StarFit":
        """Fit, drop the galaxies and close pairs that stand out by their misfit, and fit again."""
        weights, flat = (snr**-2.0 + _BEST_SNR**-2.0) ** -0.5, images.reshape(len(x), -1)
        for last in (False, True):
            chosen = choose_order(x, y, order, shape)
            terms = polynomial_terms(x, y, chosen, shape)
            fit = np.linalg.lstsq(terms * weights[:, None], flat * weights[:, None], rcond=None)[0]
            if not last and len(x) >= 2 * _STARS_FOR_EACH_TERM:
                misfit = np.linalg.norm(terms @ fit - flat, axis=1) * weights
                keep = misfit <= 3 * np.median(misfit)
                x, y, flat, weights = x[keep], y[keep], flat[keep], weights[keep]
        return cls(shape, chosen, fit.reshape(-1, *images.shape[1:]), len(x))

    def __call__(self, x: Floats, y: Floats) -> Array:
        return np.tensordot(polynomial_terms(x, y, self.order, self.shape), self.coefficients, 1)


def report_stars(used: int, offered: int, order: int) -> dict[str, int]:
    """Return what a catalogue records of a fit, and warn if most stars were of no use."""
    if used < offered / 2:
        warn(
            f"only {used} of the {offered} stars are usable for the PSF. List more stars that are "
            "bright, isolated and not saturated"
        )
    return {"psf_stars": used, "psf_order": order}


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
