"""What every kind of PSF offers, and a PSF as one frame uses it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property
from itertools import pairwise, product
from typing import Any, ClassVar

import numpy as np

from pdfsym._base.checks import Array, Floats, real_array, warn
from pdfsym.frames.sky import bin_centres

from .images import at_pixel_scale, unit_images, unwrapped

# As shares of a frame along y and x: its middle, and where its PSF may differ most from that there.
_PROBES = (0.5, 0.1, 0.9, 0.1, 0.9), (0.5, 0.1, 0.1, 0.9, 0.9)
# In pixels: how far apart a function is probed, and the narrowest cells that are looked for.
_SPACING, _NARROWEST = 64, 16
# Along y and along x, the first pixel of each cell but the first.
Steps = tuple[list[int], list[int]]


@dataclass(frozen=True)
class Placing:
    """The frame that a PSF is to serve, and what a user says of that PSF."""

    shape: tuple[int, ...]
    wcs: Any = None
    chip: int | str | None = None
    properties: Mapping[str, float] = field(default_factory=dict)
    """Such as a colour, for the whole frame."""


class Psf(ABC):
    """A model of the PSF. A new kind needs only `draw`."""

    knows_sampling: ClassVar[bool] = False
    """Whether its images always have the frame's own pixels."""

    @abstractmethod
    def draw(self, x: Floats, y: Floats, **properties: Floats) -> Array:
        """Return an image for each zero-based position, or one for all. None is in FFT order."""

    @property
    def needs(self) -> Sequence[str]:
        """The names of the properties that it depends on, beyond a position."""
        return ()

    @property
    def steps(self) -> Steps | None:
        """The rows and columns along which it jumps, if any."""
        return None

    @property
    def about(self) -> dict[str, Any]:
        """What a catalogue records of it."""
        if self.steps is None or not any(self.steps):
            return {}
        return {"psf_cells": (len(self.steps[0]) + 1) * (len(self.steps[1]) + 1)}

    def on(self, frame: Placing) -> "Psf":
        """Return the model for one frame, or refuse a frame that it does not cover."""
        return self

    def exact(self, side: int | None) -> "Psf":
        """Return it without any quick stand-in, on stamps of this side if it can choose that."""
        return self


@dataclass(frozen=True, eq=False)
class PsfImage(Psf):
    """One image for the whole frame."""

    image: Array

    def draw(self, x: Floats, y: Floats, **properties: Floats) -> Array:
        return self.image


class PointwisePsf(Psf):
    """A model that is called with one position at a time."""

    @abstractmethod
    def __call__(self, x: float, y: float) -> Any:
        """Return the image at a zero-based position."""

    def draw(self, x: Floats, y: Floats, **properties: Floats) -> Array:
        """Return an image for each zero-based position."""
        images = real_array("psf", list(map(self, x, y)))
        if images.ndim != 3:
            raise ValueError(
                f"a function for psf must return an image, not shape {images.shape[1:]}"
            )
        return unwrapped(images)


@dataclass(frozen=True, eq=False)
class PsfFunction(PointwisePsf):
    """A user's function of zero-based x and y, on a frame of some shape."""

    function: Callable[[float, float], Any]
    shape: tuple[int, ...]

    def __call__(self, x: float, y: float) -> Any:
        return self.function(x, y)

    @cached_property
    def steps(self) -> Steps | None:
        return _find_steps(lambda x, y: self.draw(np.array([x]), np.array([y])), self.shape)


@dataclass(frozen=True)
class FramePsf:
    """A model on its frame. Called with x and y, it gives images at the frame's pixel scale."""

    model: Psf
    oversampling: float = 1
    properties: Mapping[str, float] = field(default_factory=dict)
    """Those of a position that is given none of its own."""

    def __call__(self, x: Floats, y: Floats, **properties: Floats) -> Array:
        values: dict[str, Any] = {**self.properties, **properties}
        each = {name: np.broadcast_to(value, len(x)) for name, value in values.items()}
        return at_pixel_scale(self.model.draw(x, y, **each), self.oversampling)

    @property
    def steps(self) -> Steps | None:
        """The rows and columns along which it jumps; None if there are none."""
        steps = self.model.steps
        return steps if steps and any(steps) else None

    def exact(self, side: int | None = None) -> "FramePsf":
        """Return it as sources need it that each have their own place and properties."""
        return replace(self, model=self.model.exact(side))

    def probed(self, shape: tuple[int, ...]) -> Array:
        """Return it at the frame's centre and towards the corners, or once if it is constant."""
        y, x = np.array(_PROBES) * (np.array(shape)[:, None] - 1)
        return self(x, y)

    def across(self, shape: tuple[int, ...]) -> Floats:
        """Return it with a sum of 1 at the frame's centre, and where it may be most unlike that."""
        if self.steps is None:
            return unit_images(self.probed(shape))
        ys, xs = (
            bin_centres(np.unique(np.clip([0, *steps, size], 0, size)))
            for steps, size in zip(self.steps, shape, strict=True)
        )
        middle_y, middle_x = (np.array(shape)[:, None] - 1) / 2
        images = [unit_images(self(middle_x, middle_y))[0]]
        for row in (unit_images(self(xs, np.full(len(xs), y))) for y in ys):
            # A row's broadest PSF has the least sum of squares, and its sharpest the most.
            images += list(row[np.square(row).sum(axis=(1, 2)).argsort()[[0, -1]]])
        return np.array(images)


def _find_steps(draw: Callable[[float, float], Array], shape: tuple[int, ...]) -> Steps | None:
    """Find the cells of a function of (x, y) that is constant in cells; None for any other."""

    @cache
    def look(y: int, x: int) -> int:
        return hash(draw(float(x), float(y)).tobytes())

    probes = (np.array([[0.21, 0.43], [0.59, 0.77], [0.83, 0.14]]) * shape).astype(int).tolist()
    if all(look(y, x) != look(y - 1, x - 1) for y, x in probes):
        return None
    ys, xs = (np.linspace(0, n - 1, n // _SPACING + 2).astype(int).tolist() for n in shape)
    steps = _steps_along(lambda x, y: look(y, x), xs, ys), _steps_along(look, ys, xs)

    if all((np.diff(each) >= _NARROWEST).all() for each in steps):
        down, across = (
            pairwise([0, *along, size]) for along, size in zip(steps, shape, strict=True)
        )
        if all(
            len({look(y, x) for y in (top, bottom - 1) for x in (left, right - 1)}) == 1
            for (top, bottom), (left, right) in product(down, across)
        ):
            return steps
    warn(
        f"the PSF changes in steps that form no grid of cells {_NARROWEST} pixels or more across. "
        "It is therefore smoothed, and its ellipticity can leak into the shear. Give a smooth "
        "model or a PsfGrid"
    )
    return None


def _steps_along(look: Callable[[int, int], int], lines: list[int], places: list[int]) -> list[int]:
    """Bisect between the places at which look(line, place) differs, on up to three lines each."""

    def between(line: int, low: int, high: int) -> set[int]:
        if look(line, low) == look(line, high):
            return set()
        middle = (low + high) // 2
        return {high} if middle == low else between(line, low, middle) | between(line, middle, high)

    steps: set[int] = set()
    for low, high in pairwise(places):
        changing = [line for line in lines if look(line, low) != look(line, high)]
        for line in changing[:: len(changing) // 3 + 1]:
            steps |= between(line, low, high)
        if (np.diff(sorted(steps)) < _NARROWEST).any():
            break
    return sorted(steps)
