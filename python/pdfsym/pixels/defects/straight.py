"""Defects that are long and straight: trails, spikes and steps; and interpolated columns."""

from collections.abc import Iterator

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats
from pdfsym.catalogs.flags import Flag
from pdfsym.pixels.frames.background import bin_centres, even_edges
from pdfsym.pixels.frames.measured import MeasuredFrame
from pdfsym.pixels.frames.weight_maps import halved

from .marks import Mark, paint

# Lines are looked for in bins of about these many β.
_FINEST, _WIDEST = 1.1, 5.0
# In pixels: a column's grain is measured in stretches of this length, and compared with that of
# the columns at these distances.
_STRETCH, _NEAREST, _FARTHEST = 64, 2, 9
# A column is too smooth under this share of their grain, or of the usual grain times the second.
_SMOOTH, _LEAST_USUAL = 0.72, 0.3
# The log of the odds at which a run of smooth stretches is taken as real.
_EVIDENCE = 22.0


def find_lines(frame: MeasuredFrame, beta: float, passed: list[Mark]) -> list[Mark]:
    """Return a strip over each ridge, trough or step. What `passed` holds is not looked at."""
    sky = frame.sky
    ys, xs = map(bin_centres, sky.edges)
    width = sky.edges[0][-1] / len(ys)
    bins = (sky.light / frame.scatter.on(ys, xs)).clip(-1e6, 1e6)
    paint(bins, passed, np.nan, ys, xs)
    empty, found = sky.empty, list[Mark]()
    stars = [mark for mark in passed if mark.flag != Flag.LARGE]
    while width < max(_WIDEST * beta, 10) and min(bins.shape) > 2:
        if width >= _FINEST * beta and (noise := _noise_of(bins, empty)) > 0:
            found += _lines_in(bins / noise, ys, xs, width, found + stars)
            stars = []  # spikes are thin
        bins, empty = halved(bins), halved(empty.astype(np.float32)) == 1
        ys, xs = ((at[:-1:2] + at[1::2]) / 2 for at in (ys, xs))
        width *= 2
    return found


def _lines_in(bins: Array, ys: Floats, xs: Floats, width: float, known: list[Mark]) -> list[Mark]:
    origin = xs[0] + 1j * ys[0]
    step_x, step_y = ((at[-1] - at[0]) / (len(at) - 1) for at in (xs, ys))
    given = []
    for mark in known:
        a, b = mark.ends - origin
        ends = a.imag / step_y, a.real / step_x, b.imag / step_y, b.real / step_x
        given.append((*ends, mark.radius / width))
    return [
        Mark.between(
            origin + x0 * step_x + 1j * y0 * step_y,
            origin + x1 * step_x + 1j * y1 * step_y,
            radius * width,
            Flag.STRAIGHT,
        )
        for y0, x0, y1, x1, radius in _core.find_lines(bins, given)
    ]


def _noise_of(bins: Array, empty: Array) -> float:
    """Return the sigma of an empty bin, from its differences with diagonal neighbours."""
    step = len(bins) // 32 + 1
    changes = (bins[:-2:step, :-2] - bins[2::step, 2:])[empty[:-2:step, :-2] & empty[2::step, 2:]]
    changes = np.abs(changes[np.isfinite(changes)])
    return 1.048 * _median(changes)


def _median(values: Array) -> float:
    """A tenth of the time of NumPy's, for few values; and 0 for none."""
    return float(np.partition(values, len(values) // 2)[len(values) // 2]) if len(values) else 0.0


def find_interpolated(frame: MeasuredFrame, threads: int) -> list[Mark]:
    """Return a strip over each part of a column or row that follows its neighbours too closely."""
    planes, noise = frame.planes, frame.noise
    if min(planes.shape) <= _FARTHEST:
        return []
    ys, xs = (even_edges(size, _STRETCH) for size in planes.shape)
    second = np.array([[-0.5, 1, -0.5]])
    sigmas = noise.scatter_of(second), noise.scatter_of(second.T)
    grain = _core.grain(planes.core, frame.scatter.core, ys, xs, 2.5 * max(sigmas), threads)
    columns = [(x + 1j * a, x + 1j * b) for x, a, b in _smooth_runs(grain["columns"].T, ys)]
    rows = [(a + 1j * y, b + 1j * y) for y, a, b in _smooth_runs(grain["rows"], xs)]
    return [Mark.between(start, end, 0.5, Flag.INTERPOLATED) for start, end in columns + rows]


def _smooth_runs(grain: Array, edges: Array) -> Iterator[tuple[int, int, int]]:
    """Take (line, stretch). Yield the line of each run, and its first and last pixel."""
    known = np.isfinite(grain)
    if not (usual := _median(grain[::7][known[::7]])) > 0:
        return
    grain, count = np.where(known, grain / usual, np.float32(1)), len(grain)
    mirrored = count - 1 - np.abs(count - 1 - np.abs(np.arange(-_FARTHEST, count + _FARTHEST)))
    totals = np.cumsum(grain[np.append(0, mirrored)], axis=0)
    sums = totals[_FARTHEST - _NEAREST + 1 :] - totals[: _NEAREST - _FARTHEST - 1]
    # The smoother side counts, so that a step in the noise is not taken for a smooth column.
    beside = np.minimum(sums[:count], sums[-count:]) / (_FARTHEST - _NEAREST + 1)
    ratio = np.where(known, grain / np.maximum(beside, _LEAST_USUAL), np.float32(1))
    # Resampling makes whole columns differ, and then only far smoother ones stand out.
    means, variance = ratio.mean(axis=1), ratio[::7].clip(0, 2).var(axis=1).mean()
    spread = 1.48 * _median(np.abs(means - _median(means)))
    pattern = np.sqrt(max(spread**2 - variance / ratio.shape[1], 0))
    limit = max(min(_SMOOTH, 1 - 4 * pattern), 0.1)
    odds = np.where(known, (limit - ratio) * np.float32(2 * (1 - _SMOOTH) / max(variance, 0.01)), 0)
    for line in np.flatnonzero(np.maximum(odds, 0).sum(axis=1) > _EVIDENCE):
        for first, end in _runs(odds[line]):
            yield int(line), edges[max(first - 1, 0)], edges[min(end + 1, len(edges) - 1)] - 1


def _runs(odds: Array) -> Iterator[tuple[int, int]]:
    """Yield the run of the largest sum, and then those to each side of it, while they are real."""
    parts = [(0, len(odds))]
    while parts:
        begin, end = parts.pop()
        sums = np.append(0, np.cumsum(odds[begin:end]))
        gains = sums - np.minimum.accumulate(sums)
        if gains[last := int(gains.argmax())] > _EVIDENCE:
            first = last - int(sums[last::-1].argmin())
            yield begin + first, begin + last
            parts += [(begin, begin + first), (begin + last, end)]
