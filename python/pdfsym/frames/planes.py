"""A frame with its mask and weight: which pixels hold data, in a form that the core can read.

A blank area, such as a coadd's margin of zeros, holds none. Lossy compression dithers it, which
leaves it a faint noise of its own. That noise is uniform between two bounds, and so can be told
from that of a sky which is merely deep.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, filled, number, real_array, warn
from pdfsym._base.sampling import median, quantiles
from pdfsym.io.fits_files import MAX_PIXELS

# In pixels: the runs that are sampled, how far apart their rows are, and the least blank area that
# does not touch an edge.
_RUN, _SPACING, _LEAST_AREA = 32, 24, 256
# A run is quiet if its range is under this share of that of the frame's livelier runs.
_QUIET = 0.2
# A run's range over its sigma is 3.3 for uniform noise, and 4.1 for Gaussian noise.
_MOST_RANGE, _LEAST_RUNS = 3.65, 6
# A pixel holds no data if its weight is under this share of the usual, once the Poisson noise of
# its own light is allowed for. Lossy compression turns zeros into about a thousandth.
_LEAST_WEIGHT = 0.02
# Of the frame: it is warned of if more is left out for that.
_MOST_SLIGHT = 0.2
# Squares of 2 × 2 pixels that lie this many squares apart are compared if both are this many of a
# pixel's sigma over the sky, and one is this many more over the other. Their noise then counts for
# little.
_APART, _BRIGHT, _BRIGHTER = 2, 2.0, 8.0
_SAMPLE, _LEVELS, _LEAST_PAIRS = 1 << 18, 10_000, 16
_BLOCK_PIXELS = 1 << 20


class Fill(NamedTuple):
    """The value of blank pixels, and how far they may lie from it."""

    value: float
    tolerance: float


def blank_areas(values: Array, bad: Array) -> Array | None:
    """Return True for the pixels that hold only a fill; None if there are none.

    One value everywhere is data in a noise-free mock, and in an image of few counts.
    """
    fill = _fill(values, bad)
    if fill is None:
        if all(side.all() for side in (values[[0, -1]], values[:, [0, -1]])):
            return None
        fill = Fill(0, 0)
    blank = (values >= fill.value - fill.tolerance) & (values <= fill.value + fill.tolerance) & ~bad
    if not _is_noisy(values, blank | bad):
        return None
    from scipy import ndimage

    regions, _ = ndimage.label(blank)
    solid = blank[:-1, :-1] & blank[1:, :-1] & blank[:-1, 1:] & blank[1:, 1:]
    is_blank = np.bincount(regions.ravel()) >= _LEAST_AREA
    for side in (np.s_[0], np.s_[-1], np.s_[:, 0], np.s_[:, -1]):
        is_blank[regions[:-1, :-1][side][solid[side]]] = True
    is_blank[0] = False
    return is_blank[regions]


def _fill(values: Array, bad: Array) -> Fill | None:
    runs = _runs(values)[:, ~_runs(bad).any(axis=0)]
    if not runs.size:
        return None
    high, low = runs.max(axis=0).astype(float), runs.min(axis=0).astype(float)
    ranges = high - low
    lively = ranges[ranges >= _QUIET * quantiles(ranges, [0.9])[0]]
    quiet = ranges <= _QUIET * median(lively)
    if not quiet.any():
        return None
    dithered = runs[:, quiet & (ranges > 0)].astype(float)
    if dithered.shape[1] < _LEAST_RUNS or not _is_uniform(dithered):
        quiet = ranges == 0
    quiet &= low <= np.quantile(high, 0.9)  # or it is a saturated core
    if not quiet.any():
        return None
    middles, ranges = (high + low)[quiet] / 2, ranges[quiet]
    value = float(np.sort(middles)[len(middles) // 2])
    alike = np.abs(middles - value) <= ranges.max() / 2
    return Fill(value, 0.75 * float(ranges[alike].max()))


def _is_uniform(runs: Floats) -> bool:
    return median(np.ptp(runs, axis=0) / runs.std(axis=0, ddof=1)) < _MOST_RANGE


def _runs(plane: Array) -> Array:
    """Return (pixel, run), from some of the rows, and from all four edges."""
    lines = plane[::_SPACING], plane[-1:], plane[:, [0, -1]].T
    whole = (line[:, : line.shape[1] // _RUN * _RUN] for line in lines)
    return np.concatenate([line.reshape(-1, _RUN) for line in whole]).T.copy()


def _is_noisy(values: Array, left_out: Array) -> bool:
    """Say whether the other pixels are a noisy sky."""
    step = max(len(values) >> 8, 1)
    rows: Floats = np.where(left_out[::step], np.nan, values[::step])
    curvature = np.diff(rows, 2)
    known = np.isfinite(curvature)
    if not known.any():
        return False
    live = rows[:, 1:-1][known]
    level = np.median(live)
    spread, rough = np.median(np.abs(live - level)), np.median(np.abs(curvature[known]))
    are_counts = abs(level) < 4 * max(spread, 1) and (live == np.rint(live)).all()
    return bool(rough > 0.5 * spread and not are_counts)


class Weights(NamedTuple):
    """A pixel's variance is that of the sky times 1 + source_share × its light over the sky."""

    lost: Array
    """True where a pixel has next to no weight."""
    of_sky: Array
    """The weights without the sources' noise, which would make them depend on the shear."""
    source_share: float

    @classmethod
    def of(cls, image: Array, weight: Array, bad: Array) -> "Weights":
        """Take an inverse variance in any unit, and the pixels that are already known to be bad."""
        weight = np.ma.filled(weight, 0)
        lost = ~((weight > 0) & np.isfinite(weight))
        rows = np.flatnonzero(np.arange(len(image)) // 2 % (image.size // _SAMPLE + 1) == 0)
        values, weights = image[rows], weight[rows]
        good = ~(lost[rows] | bad[rows])
        if not good.any():
            return cls(lost, weight, 0.0)
        stride = np.s_[:: np.count_nonzero(good) // _LEVELS + 1]
        low, sky = np.quantile(values[good][stride].astype(float), [0.16, 0.5])
        light = halved(np.where(good, values, np.nan) - sky)
        variance = halved(1 / np.where(good, weights, np.nan).astype(float))
        share = _source_share(light, variance, sky - low)
        if share:
            with np.errstate(invalid="ignore", over="ignore"):
                weight = weight * np.fmax(1 + np.float32(share) * (image - np.float32(sky)), 0.1)
        sample = weight[rows][good][stride].astype(float)
        least = _LEAST_WEIGHT * _usual(sample)
        slight = np.mean(sample < least) * good.mean()
        if slight > _MOST_SLIGHT:
            warn(
                f"{slight:.0%} of the pixels have a weight that is not zero but under "
                f"{_LEAST_WEIGHT:.0%} of the usual weight, and are left out. If they hold real "
                "data, measure the deep and the shallow parts of the frame separately"
            )
        return cls(lost | (weight < least), weight, share)


def halved(values: Array) -> Array:
    """Return the means of squares of 2 × 2."""
    rows = values[:-1:2] + values[1::2]
    return (rows[:, :-1:2] + rows[:, 1::2]) / 4


def _usual(weights: Array) -> float:
    """Return the level under which half of all the weight lies, however much of it is tiny."""
    ordered = np.sort(weights)
    sums = np.cumsum(np.minimum(ordered, ordered[int(0.995 * len(ordered))]))
    return float(ordered[np.searchsorted(sums, sums[-1] / 2)])


def _source_share(light: Array, variance: Array, sigma: float) -> float:
    """Compare neighbours on sources, which share their depth and their sky."""
    a, b = light[:, :-_APART], light[:, _APART:]
    pairs = (np.minimum(a, b) > _BRIGHT * sigma) & (np.abs(a - b) > _BRIGHTER * sigma)
    if not sigma > 0 or np.count_nonzero(pairs) < _LEAST_PAIRS:
        return 0.0
    ratio = variance[:, :-_APART][pairs] / variance[:, _APART:][pairs]
    a, b = a[pairs], b[pairs]
    noisier = np.sign(a - b) * np.sign(ratio - 1)
    votes = noisier.sum()
    if votes < -max(0.5 * len(a), 5 * len(a) ** 0.5):
        raise ValueError(
            "the weight rises on sources, as a variance or an RMS map does, but it must be an "
            'inverse variance. Convert it, or read it with weight_type="rms" or "variance" '
            "(--weight-type)"
        )
    if votes < 3.5 * np.count_nonzero(noisier) ** 0.5 or not votes:
        return 0.0
    # ratio = (1 + share a) / (1 + share b). Each pair counts by how well it can tell the share.
    with np.errstate(divide="ignore"):
        angles = np.arctan((ratio - 1) / (a - ratio * b) * sigma) % np.pi
    angles = np.where(noisier < 0, angles - np.pi, angles)
    order, leverage = np.argsort(angles), np.abs(a - b) / (a + b)
    middle = angles[order[np.searchsorted(np.cumsum(leverage[order]), leverage.sum() / 2)]]
    return float(np.tan(middle) / sigma) if 0 < middle < 1.5 else 0.0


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
        blank = blank_areas(values, bad)
        if blank is not None:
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
    def sampled(self) -> Array:
        """Some good pixels from across the frame."""
        step = max(min(self.shape) >> 7, 1)
        return self.pixels[::step, ::step][~self.bad[::step, ::step]]

    @cached_property
    def core(self) -> _core.Pixels:
        """The frame as the core takes it."""
        return _core.Pixels(self.pixels, self.bad.view(np.uint8))


def frame_array(image: Any) -> Array:
    """View a frame as an array, refusing what is not 2-D or is over the limit."""
    raw = real_array("image", image)
    if raw.ndim != 2 or raw.size == 0:
        raise ValueError(f"image must be 2-D and not empty, but has shape {raw.shape}")
    if raw.size > MAX_PIXELS:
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
    clear = sampled[good & ~covered]
    if clear.size < 100:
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
