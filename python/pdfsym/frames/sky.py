"""A frame's sky and its stripes, the level of its noise, and where it is empty.

Flipping the frame changes none of these.

The differences between neighbouring pixels show the level of the noise most precisely, and sources
hardly change them. But resampling does change them, and leaves the lower frequencies that a scene
uses as they are. So a map from them counts only as far as the lower frequencies follow it.

Stripes are often removed by subtracting the median of each row, with its sources left in. That
takes their light from along the row, which looks like a shear. The empty sky of the row shows how
much was taken.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats
from pdfsym._base.sampling import median

from .planes import Planes

_MEDIAN_OVER_SIGMA = 0.6745  # of the absolute value of a Gaussian
_SCATTER_OVER_MEAN = 0.7555  # likewise
# A level has steps if this share of the frame is so far from the smooth map, in its logarithm.
_LEAST_SHARE, _LEAST_STEP = 0.004, 0.05
_LEAST_GROUPS = 100
# A map is taken as it is if its logarithm varies by under the first, or if its contrast is right to
# the second or to so many errors.
_NEGLIGIBLE, _CLOSE, _SIGNIFICANT = 0.02, 0.1, 2.5
_MOST_CONTRAST = 1.5
# In pixels: a bin, a block of the sky's mesh, and a block of a weight map's.
_BIN, _BLOCK, _WEIGHT_BLOCK = 4, 128, 16
# In bins: the groups that follow steps in the noise.
_GROUP = 4
Average = Callable[[Array, Array], Array]
"""Gives one value for each row, from its pixels and whether each is used."""

_SAMPLED_ROWS, _LEAST_LENGTH, _LEAST_PIXELS = 12, 48, 16
# The numbers of equal parts that a row may have been cut into, such as one for each amplifier.
_PARTS = (2, 3, 4, 8, 16, 32)
# Rows were levelled if their levels scatter by under this share of what their noise would give.
_MOST_SCATTER = 0.2
_ROUNDS = 3


def with_steps(measured: Floats, smooth: Floats) -> Floats | None:
    """Return a map that follows steps in the level; None if the smooth one will do.

    `measured` is the level in each small group of pixels, with NaN where it is unknown.
    """
    excess = np.log(np.where(measured > 0, measured, np.nan) / smooth)
    scatter = np.abs(checkerboard(excess))
    scatter = scatter[np.isfinite(scatter)]
    if len(scatter) < _LEAST_GROUPS or not scatter.all():
        return None
    sigma = median(scatter) / _MEDIAN_OVER_SIGMA
    known, log_smooth = np.isfinite(excess), np.log(smooth)
    stepped = _core.denoised(log_smooth + np.where(known, excess, 0), sigma)
    if np.mean(np.abs(stepped - log_smooth) > _LEAST_STEP) < _LEAST_SHARE:
        return None
    return np.exp(_core.denoised(np.where(known, log_smooth + excess, stepped), sigma), dtype=float)


def is_even(level: Floats) -> bool:
    """Say whether a map varies too little for its contrast to matter."""
    return bool(np.log(level).std() < _NEGLIGIBLE)


def contrast(level: Array, sky: Array) -> float:
    """Return the power of a map of the level that the noise of bins follows.

    `sky` is each bin's mean over its expected noise, with NaN where a source covers it.
    """
    amplitude = np.abs(checkerboard(sky))
    known = np.isfinite(amplitude)
    if np.count_nonzero(known) < _LEAST_GROUPS:
        return 1.0
    log_level = np.log(level[:-1, :-1] * level[1:, 1:] * level[1:, :-1] * level[:-1, 1:]) / 4
    log_level = log_level[known] - log_level[known].mean(dtype=float)
    amplitude, spread = amplitude[known], max(float(log_level @ log_level), 1e-30)
    power = 1.0
    for _ in range(4):  # Newton's steps towards amplitudes that no longer follow the map
        evened = amplitude * np.exp(-power * log_level)
        step = float(evened @ log_level / (evened.mean() * spread))
        power = float(np.clip(power + step, 0, _MOST_CONTRAST))
    error = 1.5 * _SCATTER_OVER_MEAN / spread**0.5  # neighbouring squares share their bins
    return 1.0 if abs(power - 1) < max(_CLOSE, _SIGNIFICANT * error) else power


def checkerboard(values: Array) -> Array:
    """Return (a − b − c + d) / 2 of each 2 × 2 values, which has their variance if it is white."""
    return np.diff(np.diff(values, axis=0), axis=1) / 2


def even_edges(size: int, width: float) -> Array:
    """Cut range(size) into an odd number of intervals near this width, alike from both ends."""
    count = 2 * int(size / width / 2) + 1
    half = np.arange(count // 2 + 1) * size // count
    return np.concatenate([half, size - half[::-1]])


def bin_centres(edges: Array) -> Floats:
    """Return the middles of the intervals between some edges, in zero-based pixels."""
    return (edges[1:] + edges[:-1] - 1) / 2


@dataclass(frozen=True)
class Mesh:
    """A smooth map: values at nodes that span a frame."""

    ys: Floats
    xs: Floats
    values: Floats

    @classmethod
    def constant(cls, value: float) -> "Mesh":
        """Return a map that is the same everywhere."""
        return cls(np.array([0.0, 1e9]), np.array([0.0, 1e9]), np.full((2, 2), value, float))

    @classmethod
    def of_blocks(cls, ys: Array, xs: Array, values: Array) -> "Mesh":
        """Take blocks between these edges. Past the outer ones it is level."""
        padded = np.pad(values.astype(float), 1, "edge")
        ys_, xs_ = (
            np.concatenate([[-1 - centres[0]], centres, [edges[-1] + centres[0]]])
            for edges, centres in ((ys, bin_centres(ys)), (xs, bin_centres(xs)))
        )
        return cls(ys_, xs_, padded)

    def on(self, ys: Array, xs: Array) -> Array:
        """Return float32 values on a grid of these coordinates."""
        return self.core.on(ys, xs)

    def at(self, y: Array, x: Array) -> Floats:
        """Return the values at some places on the frame."""
        return self.core.at(y, x)

    def times(self, factor: float) -> "Mesh":
        """Return the map multiplied by a number."""
        return Mesh(self.ys, self.xs, self.values * factor)

    def power(self, exponent: float) -> "Mesh":
        """Return the map raised to a power."""
        return Mesh(self.ys, self.xs, self.values**exponent)

    def product(self, other: "Mesh") -> "Mesh":
        """Return the product of two maps, on the nodes of the finer."""
        coarse, fine = sorted((self, other), key=lambda mesh: mesh.values.size)
        return Mesh(fine.ys, fine.xs, fine.values * coarse.on(fine.ys, fine.xs))

    def normalized(self) -> "Mesh":
        """Return the map over its median."""
        return self.times(1 / median(self.values))

    @cached_property
    def core(self) -> _core.Mesh:
        """The map as the core takes it."""
        return _core.Mesh(self.ys, self.xs, self.values)


@dataclass(frozen=True)
class Background:
    """What a frame's empty sky shows, in the units of its Planes' pixels."""

    level: Mesh
    expected: Mesh
    """The noise that the weight map gives, with any steps that it lacks, and a median of 1."""
    noise: Mesh
    """The noise that is found, with a median of 1."""
    roughness: float
    """The mean |a − b − c + d| of 2×2 pixels where `noise` is 1; 0 if the frame has no noise."""
    edges: tuple[Array, Array]
    empty: Array
    """True for the bins between those edges that no source covers."""
    light: Array
    """Each bin's mean over the sky; NaN if it has no data."""
    lost: Array
    """Each bin's number of bad pixels."""

    @cached_property
    def covered(self) -> float:
        """The share of the bins with data that sources cover."""
        empty, known = (int(np.count_nonzero(x)) for x in (self.empty, np.isfinite(self.light)))
        return 1 - empty / max(known, 1)

    @classmethod
    def flat(cls) -> "Background":
        """Return a sky of zero under even noise, which has no bins."""
        one, none = Mesh.constant(1), np.zeros((0, 0))
        return cls(Mesh.constant(0), one, one, 1.0, (np.zeros(1), np.zeros(1)), *[none] * 3)

    @classmethod
    def of(cls, planes: Planes, threads: int) -> "Background":
        """Find the sky by medians, outline the sources over it, and average what they leave."""
        ys, xs = (even_edges(size, _BIN) for size in planes.shape)
        axes = [
            (
                edges_along,
                *(even_edges(len(edges_along) - 1, bins) for bins in (_BLOCK / _BIN, _GROUP)),
            )
            for edges_along in (ys, xs)
        ]
        expected, weighted = _expected_noise(planes, threads), planes.weight is not None
        measured = planes.core.background(axes, expected.core if weighted else None, threads)
        noise, smooth = expected, Mesh(*measured["roughness"])
        roughness = median(smooth.values)
        if roughness:
            stepped = _stepped(measured["group_roughness"], smooth, axes)
            excess = _as_bins_follow(stepped or smooth, measured, expected, (ys, xs))
            noise = expected.product(excess)
            if stepped:  # the sources were outlined at the wrong level
                noise = expected = noise.normalized()
                measured = planes.core.background(axes, expected.core, threads)
                roughness = median(measured["roughness"][2])
        bins = measured["empty"].view(bool), measured["light"], measured["lost"]
        return cls(Mesh(*measured["level"]), expected, noise, roughness, (ys, xs), *bins)

    def bin_noise(self) -> Array:
        """Return each bin's mean over the relative noise there; NaN where a source covers it."""
        return _over(self.light, self.empty, self.noise, self.edges)


def _stepped(groups: Floats, smooth: Mesh, axes: list[Any]) -> Mesh | None:
    """Return the roughness with its steps, from that of small groups; None if it has none."""
    ys, xs = (bins[in_groups] for bins, _, in_groups in axes)
    groups = groups.reshape(len(ys) - 1, len(xs) - 1)
    levels = with_steps(groups, smooth.on(bin_centres(ys), bin_centres(xs)))
    return None if levels is None else Mesh.of_blocks(ys, xs, levels)


def _as_bins_follow(
    roughness: Mesh, measured: dict[str, Any], expected: Mesh, edges: tuple[Array, Array]
) -> Mesh:
    """Return the level of the noise that a map of its roughness stands for, with a median of 1."""
    level = roughness.normalized()
    if is_even(level.values):
        return level
    sky = _over(measured["light"], measured["empty"], expected, edges)
    return level.power(contrast(level.on(*map(bin_centres, edges)), sky))


def _over(light: Array, empty: Array, noise: Mesh, edges: tuple[Array, Array]) -> Array:
    return np.where(empty, light, np.nan) / noise.on(*map(bin_centres, edges))


def _expected_noise(planes: Planes, threads: int) -> Mesh:
    if planes.weight is None:
        return Mesh.constant(1)
    ys, xs = (even_edges(size, _WEIGHT_BLOCK) for size in planes.shape)
    weight = Planes.of_map(planes.weight, planes.bad)
    mean = weight.offset + weight.unit * weight.core.bins(ys, xs, threads)[1].astype(float)
    typical = np.nanmedian(mean)
    return Mesh.of_blocks(ys, xs, np.where(mean > 0, mean / typical, 1).clip(1e-6, 1e6) ** -0.5)


def with_sky(planes: Planes, threads: int) -> tuple[Planes, Background]:
    """Find a frame's sky. If its rows or columns were levelled, first put their light back."""
    sky, pixels, bad = Background.of(planes, threads), planes.pixels, planes.bad
    parts = _levelled_parts(pixels, bad), _levelled_parts(pixels.T, bad.T)
    if not (sky.roughness and any(parts)):
        return planes, sky
    # A mean takes so much from the rows of a bright source that it hides where the sky is empty.
    planes = _less_levels(planes, parts, _medians, pixels, ~bad)
    for _ in range(_ROUNDS):  # the stripes that are left still hide the wings of sources
        sky = Background.of(planes, threads)
        ys, xs = sky.edges
        is_sky = sky.empty.repeat(np.diff(ys), axis=0).repeat(np.diff(xs), axis=1) & ~bad
        level = sky.level.on(*(np.arange(size, dtype=float) for size in planes.shape))
        planes = _less_levels(planes, parts, _means, planes.pixels - level, is_sky)
    return planes, Background.of(planes, threads)


def _less_levels(
    planes: Planes, parts: tuple[int, int], average: Average, excess: Array, used: Array
) -> Planes:
    """Subtract the average of the used pixels from each part of the rows, and of the columns."""
    levels = np.zeros(planes.shape, np.float32)
    for count, axes in zip(parts, ((0, 1), (1, 0)), strict=True):
        if not count:
            continue
        turned = [plane.transpose(axes) for plane in (levels, excess, used)]
        pieces = (np.split(plane, _starts(plane, count)[1:], axis=1) for plane in turned)
        for level, values, chosen in zip(*pieces, strict=True):
            level += average(values - level, chosen)[:, None]
    return replace(planes, pixels=planes.pixels - levels)


def _medians(rows: Array, used: Array) -> Array:
    ordered = np.sort(np.where(used, rows, np.inf), axis=1)
    middle = ordered[np.arange(len(rows)), used.sum(axis=1) // 2]
    return np.where(used.any(axis=1), middle, 0)


def _means(rows: Array, used: Array) -> Array:
    return rows.sum(axis=1, where=used) / np.maximum(used.sum(axis=1), _LEAST_PIXELS)


def _levelled_parts(pixels: Array, bad: Array) -> int:
    """Return the number of parts that each row was levelled in; 0 if it was not."""
    if min(pixels.shape) < _LEAST_LENGTH:
        return 0
    chosen = np.linspace(0, len(pixels) - 1, _SAMPLED_ROWS + 2)[1:-1].round().astype(int)
    rows = pixels[chosen].astype(float)
    if bad[chosen].any():
        rows[bad[chosen]] = np.nan
        rows = rows[np.isfinite(rows).mean(axis=1) > 0.5]
    if len(rows) < _SAMPLED_ROWS / 2 or not _are_level(rows):
        return 0
    fitting = (parts for parts in _PARTS if rows.shape[1] >= parts * _LEAST_LENGTH)
    return max((parts for parts in fitting if _are_level(_in_parts(rows, parts))), default=1)


def _in_parts(rows: Floats, parts: int) -> Floats:
    length = rows.shape[1] // parts
    pieces = np.concatenate([rows[:, start : start + length] for start in _starts(rows, parts)])
    return pieces[np.isfinite(pieces).any(axis=1)]


def _starts(rows: Array, parts: int) -> Array:
    return np.arange(parts) * rows.shape[1] // parts


def _are_level(rows: Floats) -> bool:
    """Say whether rows have one median or one mean, more nearly than their noise allows."""
    ordered, counts = np.sort(rows, axis=1), np.isfinite(rows).sum(axis=1)
    ranks = ((counts[:, None] - 1) * [0.16, 0.5, 0.5] + [0, 0, 0.5]).astype(int)
    low, below, above = np.take_along_axis(ordered, ranks, axis=1).T
    chance = np.mean((below - low) / np.sqrt(counts))
    levels = [np.nansum(rows, axis=1) / counts]
    # Whole numbers have one median by themselves.
    if np.mean(ordered[:, 1:] == ordered[:, :-1]) < 0.5:
        levels.append((below + above) / 2)
    return any(np.abs(level - level.mean()).mean() < _MOST_SCATTER * chance for level in levels)
