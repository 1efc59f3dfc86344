"""Piff's models: which chip a frame is, and a quick stand-in for one that is smooth.

Piff numbers chips in the order of its inputs unless it is told otherwise, so a header's CCDNUM may
name another. The model holds each chip's WCS, which settles it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, warn
from pdfsym.catalog.positions import unit_vectors
from pdfsym.frames.wcs import check_wcs, pixel_scale, sky_positions

from .images import moments, unit_images, unwrapped
from .limits import psf_scales
from .protocol import FramePsf, Placing, Psf

# In pixels: two astrometric solutions of one chip differ by less, and two chips by far more.
_SAME_PLACE = 100
# Even a cut-out's middle lies nearer than this to the same pixel of its whole chip.
_OTHER_PLACE = 10_000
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
# A model is drawn on a stamp this many times its own scale, and at least this many pixels, across.
_STAMP_SCALES, _LEAST_STAMP = 30, 49
_OF_POSITION = ("x", "y", "u", "v", "chipnum")


@dataclass(frozen=True, eq=False)
class Piff(Psf):
    """A Piff model, or one of its chips."""

    knows_sampling = True

    model: Any
    chip: int | None = None
    side: int = _LEAST_STAMP
    surface: Callable[[Floats, Floats], Array] | None = None
    """A polynomial that stands in for it, with the frame's own properties."""

    @property
    def needs(self) -> list[str]:
        return [name for name in self.model.interp_property_names if name not in _OF_POSITION]

    def draw(self, x: Floats, y: Floats, **properties: Floats) -> Array:
        if self.surface is not None:
            return self.surface(x, y)
        images = []
        for index, (column, row) in enumerate(zip(x + 1, y + 1, strict=True)):
            values = {name: float(each[index]) for name, each in properties.items()}
            drawn = self.model.draw(
                x=column, y=row, chipnum=self.chip, stamp_size=self.side, **values
            )
            images.append(drawn.array)
        return unwrapped(np.array(images))

    def on(self, frame: Placing) -> "Piff":
        """Choose the chip, a stamp that holds the wings, and a polynomial if one serves."""
        wanted = self.chip if frame.chip is None else frame.chip
        piff = Piff(self.model, choose_chip(self.model, wanted, frame.wcs, frame.shape))
        place = probe_place(frame.shape)
        probe = unit_images(FramePsf(piff, 1, frame.properties)(*place))
        side = int(_STAMP_SCALES * psf_scales(probe)[0][0]) | 1
        piff = replace(piff, side=max(side, _LEAST_STAMP))
        if not is_smooth(self.model):
            return piff
        drawn = FramePsf(piff, 1, frame.properties)
        surface = as_polynomial(drawn, frame.shape)
        # An undersampled PSF depends on where it lies in its pixel, which a polynomial misses.
        serves = surface is not drawn and are_alike(probe, surface(*place))
        return replace(piff, surface=surface) if serves else piff

    def exact(self, side: int | None) -> "Piff":
        return replace(self, side=side or self.side, surface=None)


def choose_chip(
    model: Any, chip: Any, wcs: Any, shape: tuple[int, ...], named: tuple[Any, ...] = ()
) -> int:
    """Return the chip that was asked for, or that lies where the frame does, or that is `named`."""
    chips = {str(int(number)): int(number) for number in model.wcs}
    misses = _misses(model, check_wcs(wcs), shape)
    there = [number for number, miss in misses.items() if miss < _SAME_PLACE]
    if chip is None and len(there) == 1:
        return there[0]
    wanted = [str(name).strip() for name in (named if chip is None else [chip])]
    wanted += list(chips) if chip is None and len(chips) == 1 else []
    chosen = next((chips[name] for name in wanted if name in chips), None)
    if chosen is None:
        problem = "name one" if chip is None else f"it has no chip {chip}, so name one of them"
        raise ValueError(
            f"the Piff model has the chips {' '.join(chips)}: {problem} with --chip (chip=)"
        )
    if there and chosen not in there:
        raise ValueError(
            f"by its WCS the frame is the Piff model's chip {there[0]}, and not its chip {chosen}"
        )
    if chip is None and not there and misses.get(chosen, 0) > _OTHER_PLACE:
        raise ValueError(
            f"the Piff model is for another exposure: by its WCS, its chip {chosen} lies "
            f"{misses[chosen]:.0f} pixels from the frame. To use it anyway, name the chip (--chip)"
        )
    if not there and chosen in misses:
        warn(
            f"the Piff model's chip {chosen} lies {misses[chosen]:.0f} pixels from the frame on "
            "the sky, and no other fits better. Check that the model is for this exposure, and "
            "that the frame is the whole CCD and not a cut-out"
        )
    return chosen


def _misses(model: Any, wcs: Any, shape: tuple[int, ...]) -> dict[int, float]:
    """Return how far each chip that has a celestial WCS puts the frame's middle, in pixels."""
    celestial = {
        n: of_chip for n, of_chip in model.wcs.items() if getattr(of_chip, "isCelestial", bool)()
    }
    if wcs is None or not celestial:
        return {}
    y, x = (np.array([(size - 1) / 2]) for size in shape)
    middle, unit = (
        unit_vectors(*sky_positions(wcs, x, y)),
        np.radians(pixel_scale(wcs, shape) / 3600),
    )
    return {
        int(number): float(
            np.linalg.norm(unit_vectors(*of_chip.xyToradec(x + 1, y + 1, units="deg")) - middle)
            / unit
        )
        for number, of_chip in celestial.items()
    }


def is_smooth(piff: Any) -> bool:
    """Say whether a Piff model's parameters are polynomials of the position on each chip."""
    chips = getattr(piff, "psf_by_chip", {0: piff}).values()
    return all(type(getattr(chip, "interp", None)).__name__ in _SMOOTH for chip in chips)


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
