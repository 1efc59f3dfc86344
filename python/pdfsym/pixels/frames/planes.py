"""A user's frame with its mask and weight: which pixels hold data, in a form the core can read."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, number, real_array, warn
from pdfsym._base.ranks import median, quantiles

from .weight_maps import Weights

MOST_PIXELS = 1 << 30
_BLOCK_PIXELS = 1 << 20


class NoDataError(ValueError):
    """A frame has no usable pixel."""


@dataclass(frozen=True)
class Planes:
    """The user's image is offset + unit × pixels."""

    pixels: Array
    """Float32."""
    offset: float
    unit: float
    bad: Array
    """True where a pixel is not finite, masked, weightless, or in a border of zeros."""
    saturated: Array | None
    weight: Array | None
    """Of the sky alone."""
    source_share: float = 0.0
    """What the weight map gave as the variance of one unit of the image's light, over the sky's."""
    filled: Array = field(default_factory=lambda: np.zeros(0, np.int64))
    """The flat indices of the pixels that were bad, and now hold what their neighbours predict."""

    @classmethod
    def of(
        cls, image: Any, mask: Any = None, weight: Any = None, saturation: float | None = None
    ) -> "Planes":
        """Check the planes. A contiguous float32 image of ordinary values is not copied."""
        raw = frame_array(image)
        values = np.ma.getdata(raw)
        bad = np.isfinite(values, order="C")
        np.invert(bad, out=bad)
        if np.ma.is_masked(raw):
            bad |= np.ma.getmaskarray(raw)
        if mask is not None:
            masked = np.ma.filled(like("mask", mask, raw) != 0, True)
            _warn_if_sources(values, masked, bad)
            bad |= masked
        share = 0.0
        if weight is not None:
            lost, weight, share = Weights.of(values, like("weight", weight, raw), bad)
            bad |= lost
        if bad.all():
            raise NoDataError("every pixel of the image is masked, weightless or not finite")
        if (border := _zero_border(values, bad)) is not None:
            bad |= border
        saturated = None
        if saturation is not None:
            saturated = np.greater_equal(values, number("saturation", saturation), order="C") & ~bad
        return cls(*_in_float32(values, bad), bad, saturated, weight, share)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of the frame."""
        return self.pixels.shape

    @cached_property
    def core(self) -> _core.Pixels:
        """The frame as the core takes it."""
        return _core.Pixels(self.pixels, self.bad.view(np.uint8))


def frame_array(image: Any) -> Array:
    """View a frame as an array, refusing what is not 2-D or is over the limit."""
    raw = real_array("image", image)
    if raw.ndim != 2 or raw.size == 0:
        raise ValueError(f"image must be 2-D and not empty, but has shape {raw.shape}")
    if raw.size > MOST_PIXELS:
        raise ValueError(f"image has {raw.size:.3g} pixels; the limit is 2³⁰, or 32768²")
    return raw


def like(name: str, plane: Any, image: Array) -> Array:
    """View a mask or weight as an array, which must have its image's shape."""
    values = real_array(name, plane)
    if values.shape != image.shape:
        raise ValueError(f"{name} has shape {values.shape}, but the image has {image.shape}")
    return values


def _warn_if_sources(values: Array, masked: Array, bad: Array) -> None:
    """Warn of a mask that covers nearly every source, as the bit DETECTED does."""
    step = max(int(np.sqrt(values.size)) >> 8, 1)
    sampled, covered, good = values[::step, ::step], masked[::step, ::step], ~bad[::step, ::step]
    if (clear := sampled[good & ~covered]).size < 100:
        return
    low, middle = quantiles(clear, (0.16, 0.5))
    bright = good & (sampled > middle + 5 * (middle - low))
    # Defects are not ringed by the fainter light that a source has.
    faint = bright & (sampled < middle + 10 * (middle - low))
    if faint.sum() > max(50, 0.1 * bright.sum()) and covered[bright].mean() > 0.97:
        warn(
            "the mask covers nearly every source. If one of its bits marks sources, as DETECTED "
            "does, clear that bit, or choose the bits that mark defects with mask_bits in "
            "read_frame (--mask-bits)"
        )


def _in_float32(values: Array, bad: Array) -> tuple[Array, float, float]:
    step = max(int(np.sqrt(values.size)) >> 6, 1)
    sampled = values[::step, ::step][~bad[::step, ::step]]
    sampled = (sampled if sampled.size > 100 else values[~bad]).astype(float)
    offset = median(sampled)
    unit = float(median(np.abs(sampled - offset)) or np.abs(sampled - offset).max()) or 1.0
    if values.dtype == np.float32 and values.flags.carray and 1e-12 < unit < 1e12:
        return values, 0.0, 1.0
    pixels, rows = np.empty(values.shape, np.float32), max(_BLOCK_PIXELS // values.shape[1], 1)
    with np.errstate(invalid="ignore", over="ignore"):
        for y in range(0, len(values), rows):
            scaled = np.subtract(values[y : y + rows], offset, dtype=float) / unit
            pixels[y : y + rows] = scaled.clip(-1e30, 1e30)
    return pixels, offset, unit


def _zero_border(values: Array, bad: Array) -> Array | None:
    """Find regions of exact zeros at a frame's edge, if the rest of it is noisy.

    Zeros are data in a noise-free mock, and in an image of few counts.
    """
    if all(np.count_nonzero(side) == side.size for side in (values[[0, -1]], values[:, [0, -1]])):
        return None
    zero = (values == 0) & ~bad
    solid = zero[:-1, :-1] & zero[1:, :-1] & zero[:-1, 1:] & zero[1:, 1:]
    if not (solid[[0, -1]].any() or solid[:, [0, -1]].any()):
        return None
    step = max(len(values) >> 8, 1)
    rows = np.where(zero[::step] | bad[::step], np.nan, values[::step])
    curvature = np.diff(rows, 2)
    if not (known := np.isfinite(curvature)).any():
        return None
    live = rows[:, 1:-1][known]
    level = np.median(live)
    spread, rough = np.median(np.abs(live - level)), np.median(np.abs(curvature[known]))
    counts = abs(level) < 4 * max(spread, 1) and (live == np.rint(live)).all()
    if counts or rough <= 0.5 * spread:
        return None
    from scipy import ndimage

    regions, count = ndimage.label(zero)
    outer = np.zeros(count + 1, bool)
    for side in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):
        outer[regions[:-1, :-1][side][solid[side]]] = True
    return outer[regions]
