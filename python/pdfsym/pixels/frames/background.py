"""A frame's sky, the level of its noise, and where it is empty.

Flipping it changes none of them.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats
from pdfsym._base.ranks import median

from .noise_level import contrast, is_even, with_steps
from .planes import Planes

# In pixels: a bin, a block of the sky's mesh, and a block of a weight map's.
_BIN, _BLOCK, _WEIGHT_BLOCK = 4, 128, 16
# In bins: the groups that follow steps in the noise.
_GROUP = 4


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
            np.concatenate([[-1 - own[0]], own, [edges[-1] + own[0]]])
            for edges, own in ((ys, bin_centres(ys)), (xs, bin_centres(xs)))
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
            (own, *(even_edges(len(own) - 1, bins) for bins in (_BLOCK / _BIN, _GROUP)))
            for own in (ys, xs)
        ]
        expected, weighted = _expected_noise(planes, threads), planes.weight is not None
        found = planes.core.background(axes, expected.core if weighted else None, threads)
        noise, smooth = expected, Mesh(*found["roughness"])
        if roughness := median(smooth.values):
            stepped = _stepped(found["group_roughness"], smooth, axes)
            excess = _as_bins_follow(stepped or smooth, found, expected, (ys, xs))
            noise = expected.product(excess)
            if stepped:  # the sources were outlined at the wrong level
                noise = expected = noise.normalized()
                found = planes.core.background(axes, expected.core, threads)
                roughness = median(found["roughness"][2])
        bins = found["empty"].view(bool), found["light"], found["lost"]
        return cls(Mesh(*found["level"]), expected, noise, roughness, (ys, xs), *bins)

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
    roughness: Mesh, found: dict[str, Any], expected: Mesh, edges: tuple[Array, Array]
) -> Mesh:
    """Return the level of the noise that a map of its roughness stands for, with a median of 1."""
    level = roughness.normalized()
    if is_even(level.values):
        return level
    sky = _over(found["light"], found["empty"], expected, edges)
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
