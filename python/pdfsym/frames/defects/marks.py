"""The places on a frame that were found to be unusable, each as a disc or a strip."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, filled
from pdfsym._base.columns import column_names
from pdfsym.catalog.flags import Flag
from pdfsym.frames.maps import Islands

DEFECTS = Flag.SHARP | Flag.STRAIGHT | Flag.INTERPOLATED
AUTOMATIC = Flag.BRIGHT | Flag.LARGE | DEFECTS
_LABELS = {
    Flag.SATURATED: "saturated star",
    Flag.BRIGHT: "bright star",
    Flag.LARGE: "large galaxy",
    Flag.SHARP: "sharp defect",
    Flag.STRAIGHT: "trail or step",
    Flag.INTERPOLATED: "interpolated",
}
# A mark's fields as a catalogue holds them.
_COLUMNS = {"y": "f8", "x": "f8", "mask_radius": "f4", "flags": "i4"}
_COLUMNS |= {"mask_length": "f4", "mask_angle": "f4"}


class Mark(NamedTuple):
    """All that lies within `radius` of a segment. Lengths are in pixels, and places zero-based."""

    y: float
    x: float
    radius: float
    flag: int
    length: float = 0.0
    angle: float = 0.0
    """In degrees, from x towards y."""

    @classmethod
    def between(cls, start: complex, end: complex, radius: float, flag: Flag) -> "Mark":
        """Take the segment's ends as x + iy."""
        middle, angle = (start + end) / 2, float(np.angle(end - start, deg=True))
        return cls(middle.imag, middle.real, radius, flag, abs(end - start), angle % 180)

    @property
    def ends(self) -> Array:
        """As x + iy."""
        half = self.length / 2 * np.exp(1j * np.radians(self.angle))
        return self.x + 1j * self.y + np.array([-half, half])

    def holds(self, y: Array, x: Array, margin: float = 0.0) -> Array:
        """Say which places lie inside, or within a margin of it."""
        if not self.length:
            return (y - self.y) ** 2 + (x - self.x) ** 2 < (self.radius + margin) ** 2
        cosine, sine = np.cos(np.radians(self.angle)), np.sin(np.radians(self.angle))
        past = np.abs((x - self.x) * cosine + (y - self.y) * sine) - self.length / 2
        across = (y - self.y) * cosine - (x - self.x) * sine
        return np.maximum(past, 0) ** 2 + across**2 < (self.radius + margin) ** 2


def paint(plane: Array, marks: Iterable[Mark], value: Any, ys: Any = None, xs: Any = None) -> None:
    """Set a plane to a value inside some marks. Its coordinates are by default the pixels'."""
    if ys is None:
        ys, xs = map(np.arange, plane.shape)
    strips = [(mark.y, mark.x, mark.radius, mark.length, mark.angle) for mark in marks]
    _core.paint(plane, ys, xs, strips, value)


def marks_of_pixels(pixels: Array, width: int, flag: Flag) -> list[Mark]:
    """Return a mark that holds each connected patch of some pixels, given by their flat indices."""
    if not len(pixels):
        return []
    marked = np.zeros((pixels.max() // width + 1, width), bool)
    marked.put(pixels, True)
    places, patch = Islands.of(marked, diagonal=True)
    y, x = np.divmod(places, width)

    def total(values: Array) -> Array:
        return np.bincount(patch, values.real) + 1j * np.bincount(patch, values.imag)

    centres = total(x + 1j * y) / np.bincount(patch)
    offsets = x + 1j * y - centres[patch]
    angles = np.angle(total(offsets**2)) / 2
    offsets *= np.exp(-1j * angles[patch])
    reach = np.zeros((len(centres), 2))
    np.maximum.at(reach, patch, np.abs([offsets.real, offsets.imag]).T)
    columns = centres.imag, centres.real, reach[:, 1] + 0.5, 2 * reach[:, 0], np.degrees(angles)
    return [
        Mark(y, x, radius, flag, length, angle % 180)
        for y, x, radius, length, angle in np.transpose(columns).tolist()
    ]


def mark_columns(marks: Sequence[Mark]) -> dict[str, Array]:
    """Return the columns of a catalogue that has a row for each mark."""
    values = np.array(marks, float).reshape(-1, len(_COLUMNS)).T
    return {name: x.astype(kind) for (name, kind), x in zip(_COLUMNS.items(), values, strict=True)}


def marks_in(catalog: Any) -> list[Mark]:
    """Undo `mark_columns`, passing over any other rows."""
    if not set(_COLUMNS) <= set(column_names(catalog)):
        return []
    rows = np.transpose([filled(catalog[name]) for name in _COLUMNS])
    return [
        Mark(y, x, radius, int(flag), *more) for y, x, radius, flag, *more in rows[rows[:, 2] > 0]
    ]


def outlines(marks: Sequence[Mark], least: float = 6.0) -> dict[str, Array]:
    """Return each kind's outlines as x + iy, with NaN between, and of `least` radius or more."""
    half = np.exp(1j * np.pi * np.linspace(0.5, 1.5, 25))
    by_label = {label: [np.zeros(0)] for label in _LABELS.values()}
    for mark in marks:
        cap = max(mark.radius, least) * np.exp(1j * np.radians(mark.angle)) * half
        start, end = mark.ends
        label = _LABELS.get(Flag(mark.flag) & ~Flag.OTHER_TILE)
        if label:
            by_label[label] += [start + cap, end - cap, start + cap[:1], np.full(1, np.nan)]
    return {label: np.concatenate(parts) for label, parts in by_label.items()}


def chosen_kinds(auto_mask: Any, allowed: Flag = AUTOMATIC) -> Flag:
    """Read the argument `auto_mask`: True, False, or some flags or their names."""
    if isinstance(auto_mask, bool | np.bool_):
        return allowed if auto_mask else Flag(0)
    if isinstance(auto_mask, int) and auto_mask < 2:
        return chosen_kinds(bool(auto_mask), allowed)
    known, kinds = {str(kind.name).lower(): kind for kind in allowed}, Flag(0)
    listed = isinstance(auto_mask, Iterable) and not isinstance(auto_mask, str)
    for item in auto_mask if listed else [auto_mask]:
        name = str(getattr(item, "name", item)).lower()
        if name not in known:
            raise ValueError(
                f"auto_mask must be True, False or some of {', '.join(known)}; not {item!r}"
            )
        kinds |= known[name]
    return kinds
