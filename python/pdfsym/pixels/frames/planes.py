"""A user's frame with its mask and weight: which pixels hold data, in a form the core can read."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, filled, number, real_array
from pdfsym._base.ranks import median, quantiles

from .blanks import blank_areas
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
    """True where a pixel is not finite, masked, weightless, or in a blank area."""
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
            bad |= _masked(mask, raw)
        share = 0.0
        if weight is not None:
            lost, weight, share = Weights.of(values, like("weight", weight, raw), bad)
            bad |= lost
        if bad.all():
            raise NoDataError("every pixel of the image is masked, weightless or not finite")
        saturated = None
        if saturation is not None:
            saturated = np.greater_equal(values, number("saturation", saturation), order="C") & ~bad
        if (blank := blank_areas(values, bad)) is not None:
            bad |= blank
        return cls(*_in_float32(values, bad), bad, saturated, weight, share)

    @classmethod
    def of_sources(cls, image: Any, mask: Any, weight: Any, saturation: float | None) -> "Planes":
        """The same for a frame whose sources are to be measured."""
        if mask is not None:
            raw = frame_array(image)
            _refuse_masked_sources(raw, _masked(mask, raw))
        return cls.of(image, mask, weight, saturation)

    @classmethod
    def of_map(cls, values: Array, bad: Array) -> "Planes":
        """Take a plane that describes a frame, and is finite wherever that is not bad."""
        return cls(*_in_float32(values, bad), bad, None, None)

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


def _masked(mask: Any, image: Array) -> Array:
    return np.ma.filled(like("mask", mask, image) != 0, True)


def _refuse_masked_sources(image: Array, masked: Array) -> None:
    """Refuse a mask that covers nearly every source, as the bit DETECTED does."""
    step = max(int(np.sqrt(image.size)) >> 8, 1)
    sampled, covered = filled(image[::step, ::step]), masked[::step, ::step]
    good = np.isfinite(sampled)
    if (clear := sampled[good & ~covered]).size < 100:
        return
    low, middle = quantiles(clear, (0.16, 0.5))
    bright = good & (sampled > middle + 5 * (middle - low))
    # Defects are not ringed by the fainter light that a source has.
    faint = bright & (sampled < middle + 10 * (middle - low))
    if faint.sum() > max(50, 0.1 * bright.sum()) and covered[bright].mean() > 0.97:
        raise ValueError(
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
