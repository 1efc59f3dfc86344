"""A frame's sky, the level of its noise, and where it is empty.

Flipping it changes none of them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats

from .maps import Patches
from .planes import Planes

# In pixels: a bin, a block of the sky's mesh, and a block of a weight map's.
_BIN, _BLOCK, _WEIGHT_BLOCK = 4, 128, 16
# A source has a bin this many sigma over the sky, and takes in all about it that are over the
# second.
_PEAK, _OUTLINE = 4.0, 2.0
_LEAST_BINS = 16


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
    def of_blocks(cls, ys: Array, xs: Array, values: Array, *, sloping: bool = False) -> "Mesh":
        """Take blocks between these edges. Past the outer ones it is level, or keeps `sloping`."""
        if sloping:
            padded = np.pad(values.astype(float), 1, "reflect", reflect_type="odd")
        else:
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
        """Return the values at some places."""
        from scipy.ndimage import map_coordinates

        nodes = ((y, self.ys), (x, self.xs))
        indices = [np.interp(at, own, np.arange(len(own))) for at, own in nodes]
        return map_coordinates(self.values, indices, order=1)

    def times(self, factor: float) -> "Mesh":
        """Return the map multiplied by a number."""
        return Mesh(self.ys, self.xs, self.values * factor)

    @cached_property
    def core(self) -> _core.Mesh:
        """The map as the core takes it."""
        return _core.Mesh(self.ys, self.xs, self.values)


@dataclass(frozen=True)
class Background:
    """What a frame's empty sky shows, in the units of its Planes' pixels."""

    level: Mesh
    expected: Mesh
    """The noise that the weight map leads one to expect, with a median of 1."""
    noise: Mesh
    """The noise that is found, with a median of 1."""
    roughness: float
    """The mean |a − b − c + d| of 2×2 pixels where `noise` is 1; 0 if the frame has no noise."""
    uneven: float
    """The share of the frame whose noise is far from what `noise` says."""
    edges: tuple[Array, Array]
    empty: Array
    """True for the bins between those edges that no source covers."""
    light: Array
    """Each bin's mean over the sky; NaN if it has no data."""
    lost: Array
    """Each bin's number of bad pixels."""

    @property
    def covered(self) -> float:
        """The share of the bins with data that sources cover."""
        return 1 - int(self.empty.sum()) / max(int(np.isfinite(self.light).sum()), 1)

    @classmethod
    def flat(cls) -> "Background":
        """Return a sky of zero under even noise, which has no bins."""
        one, none = Mesh.constant(1), np.zeros((0, 0))
        return cls(Mesh.constant(0), one, one, 1.0, 0.0, (np.zeros(1), np.zeros(1)), *[none] * 3)

    @classmethod
    def of(cls, planes: Planes, threads: int) -> "Background":
        """Find the sky by medians, outline the sources over it, and average what they leave."""
        ys, xs = (even_edges(size, _BIN) for size in planes.shape)
        count, mean, rough = planes.core.bins(ys, xs, threads)
        blocks, at = _Blocks(ys, xs), (bin_centres(ys), bin_centres(xs))
        expected = _expected_noise(planes, threads)
        relative = 1 if planes.weight is None else expected.on(*at)
        rough /= relative

        first = blocks.mesh(blocks.medians(mean), sloping=True)
        light = mean - first.on(*at)
        lost = (np.outer(*(np.diff(e).astype(np.float32) for e in (ys, xs))) - count).astype("u1")
        typical = blocks.medians(rough)
        if not np.nanmedian(np.append(typical, 0) if np.isnan(typical).all() else typical) > 0:
            return cls(first, expected, expected, 0.0, 0.0, (ys, xs), count > 0, light, lost)
        level, found = first, blocks.mesh(np.where(typical > 0, typical, np.nan))
        scale = found.on(*at)
        excess = np.where(count > 0, light, 0) / (scale * relative)
        empty = ~_sources(excess, count) & (count > 0)

        left = blocks.means(excess * (scale * relative), np.where(empty, count, 0))
        if np.isfinite(left).any():
            more = blocks.mesh(left, sloping=True)
            level = Mesh(first.ys, first.xs, first.values + more.values)
            rough_left = blocks.means(np.fmax(rough, 0), empty & (rough > 0))
            found = blocks.mesh(rough_left) if np.isfinite(rough_left).any() else found
        roughness = float(np.median(found.values))
        noise = Mesh(found.ys, found.xs, found.values / roughness)
        if planes.weight is not None:
            noise = Mesh(
                expected.ys, expected.xs, expected.values * noise.on(expected.ys, expected.xs)
            )
        uneven = _uneven_share(rough / scale, np.isfinite(rough) & (excess < 1))
        return cls(level, expected, noise, roughness, uneven, (ys, xs), empty, light, lost)


class _Blocks:
    """The blocks of a mesh, each a rectangle of bins."""

    def __init__(self, ys: Array, xs: Array) -> None:
        self._cuts = [even_edges(len(edges) - 1, _BLOCK / _BIN) for edges in (ys, xs)]
        self._edges = ys[self._cuts[0]], xs[self._cuts[1]]

    def medians(self, values: Array) -> Floats:
        """Return each block's median of some finite bins, or of all if none of those is finite."""
        offsets = (np.arange(8) + 0.5) / 16
        rows, columns = (
            np.hstack([cut[:-1, None] + inward, cut[1:, None] - 1 - inward])
            for cut in self._cuts
            for inward in [(np.diff(cut)[:, None] * offsets).astype(int)]
        )
        few = values[rows[:, None, :, None], columns[None, :, None, :]]
        few = np.sort(few.reshape(*few.shape[:2], -1))
        known = np.isfinite(few).sum(axis=-1, keepdims=True)
        found = np.take_along_axis(few, np.dstack([(known - 1) // 2, known // 2]), -1).mean(axis=-1)
        if not known.any() and np.isfinite(values).any():
            found[:] = np.nanmedian(values)
        return found.astype(float)

    def means(self, values: Array, weights: Array) -> Floats:
        """Return each block's weighted mean; NaN if it has too few bins."""
        total, weight, bins = (
            _core.block_sums(x, *self._cuts) for x in (values * weights, weights, weights > 0)
        )
        return np.where(bins >= _LEAST_BINS, total, np.nan) / np.maximum(weight, 1)

    def mesh(self, values: Floats, sloping: bool = False) -> Mesh:
        """Fill the blocks that are NaN, and take 3×3 medians so that one large source is
        ignored.
        """
        from scipy.ndimage import median_filter

        padded = np.pad(_filled(values), 1, "reflect", reflect_type="odd" if sloping else "even")
        return Mesh.of_blocks(*self._edges, median_filter(padded, 3)[1:-1, 1:-1], sloping=sloping)


def _filled(values: Array) -> Array:
    """Grow the finite values over the others."""
    if not (known := np.isfinite(values)).any():
        return np.zeros_like(values)
    while not known.all():
        total, weight = _smoothed(np.where(known, values, 0)), _smoothed(known.astype(float))
        values = np.where(known, values, total / np.where(weight > 0, weight, np.nan))
        known = np.isfinite(values)
    return values


def _smoothed(values: Array) -> Array:
    """Convolve with [1, 2, 1] along both axes."""
    padded = np.pad(values, 1)
    padded = padded[:-2] + padded[2:] + 2 * padded[1:-1]
    return padded[:, :-2] + padded[:, 2:] + 2 * padded[:, 1:-1]


def _expected_noise(planes: Planes, threads: int) -> Mesh:
    if planes.weight is None:
        return Mesh.constant(1)
    ys, xs = (even_edges(size, _WEIGHT_BLOCK) for size in planes.shape)
    weight = Planes.of(planes.weight, planes.bad)
    mean = weight.offset + weight.unit * weight.core.bins(ys, xs, threads)[1].astype(float)
    typical = np.nanmedian(mean)
    return Mesh.of_blocks(ys, xs, np.where(mean > 0, mean / typical, 1).clip(1e-6, 1e6) ** -0.5)


def _sources(excess: Array, count: Array) -> Array:
    """Outline what stands out from the scatter of the darker half of the bins."""
    signal = _smoothed(excess.clip(-1e6, 1e6))
    known = signal[count > 0]
    half, tail = known.size // 2, int(0.1587 * known.size)
    darker = np.partition(known, half)[: half + 1]
    low, middle = np.partition(darker, tail)[tail], darker[half]
    patches = Patches.of(signal > middle + _OUTLINE * (middle - low))
    real = patches.most(signal) > middle + _PEAK * (middle - low)
    covered = signal < middle - 2 * _PEAK * (middle - low)  # dead pixels are not sky either
    covered.put(patches.places[real[patches.numbers]], True)
    return _smoothed(covered.view(np.uint8)) > 0


def _uneven_share(ratio: Array, valid: Array) -> float:
    """Return the share of 4×4 bins whose roughness is off by more than chance would have it."""
    cuts = [even_edges(size, 4) for size in ratio.shape]
    total, bins = (_core.block_sums(x, *cuts) for x in (np.where(valid, ratio, 0), valid))
    means = total[bins >= 9] / bins[bins >= 9]
    return float(np.mean((means < 1 / 1.4) | (means > 1.4))) if means.size else 0.0
