"""Defects that are long and straight: trails, spikes and steps; and interpolated columns."""

from collections.abc import Iterator

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats
from pdfsym.catalog.flags import Flag
from pdfsym.frames.noise import MeasuredFrame
from pdfsym.frames.planes import halved
from pdfsym.frames.sky import bin_centres, even_edges

from .marks import Mark, paint

# Lines are looked for in bins of about these many β.
_FINEST, _WIDEST = 1.1, 5.0
# In pixels: a column's grain is measured in stretches of this length.
_STRETCH = 64
# The log of the odds at which a run of smooth stretches is taken as real.
_EVIDENCE = 22.0


def find_lines(frame: MeasuredFrame, beta: float, passed: list[Mark]) -> list[Mark]:
    """Return a strip over each ridge, trough or step. What `passed` holds is not looked at."""
    sky = frame.sky
    ys, xs = map(bin_centres, sky.edges)
    width = sky.edges[0][-1] / len(ys)
    bins = (sky.light / frame.scatter.on(ys, xs)).clip(-1e6, 1e6)
    paint(bins, passed, np.nan, ys, xs)
    empty, marks = sky.empty, list[Mark]()
    stars = [mark for mark in passed if mark.flag != Flag.LARGE]
    widest = max(_WIDEST * beta, 10)
    while width < widest and min(bins.shape) > 2:
        if width >= _FINEST * beta and (noise := _noise_of(bins, empty)) > 0:
            marks += _lines_in(bins / noise, ys, xs, width, marks + stars)
            stars = []  # spikes are thin
        width = 2 * width
        if width < widest:
            both = empty[:-1:2] & empty[1::2]
            bins, empty = halved(bins), both[:, :-1:2] & both[:, 1::2]
            ys, xs = ((at[:-1:2] + at[1::2]) / 2 for at in (ys, xs))
    return marks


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
    return 1.048 * float(np.sort(changes)[len(changes) // 2]) if len(changes) else 0.0


def find_interpolated(frame: MeasuredFrame, threads: int) -> list[Mark]:
    """Return a strip over each part of a column or row that follows its neighbours too closely."""
    planes, noise = frame.planes, frame.noise
    if min(planes.shape) <= _core.FARTHEST_LINE:
        return []
    ys, xs = (even_edges(size, _STRETCH) for size in planes.shape)
    second = np.array([[-0.5, 1, -0.5]])
    sigmas = noise.scatter_of(second), noise.scatter_of(second.T)
    odds = _core.smooth_odds(planes.core, frame.scatter.core, ys, xs, 2.5 * max(sigmas), threads)
    columns = [(x + 1j * a, x + 1j * b) for x, a, b in _smooth_runs(odds["columns"], ys)]
    rows = [(a + 1j * y, b + 1j * y) for y, a, b in _smooth_runs(odds["rows"], xs)]
    return [Mark.between(start, end, 0.5, Flag.INTERPOLATED) for start, end in columns + rows]


def _smooth_runs(odds: Array, edges: Array) -> Iterator[tuple[int, int, int]]:
    """Take (stretch, line). Yield the line of each run, and its first and last pixel."""
    for line in np.flatnonzero(np.maximum(odds, 0).sum(axis=0) > _EVIDENCE):
        for first, end in _runs(odds[:, line]):
            yield int(line), edges[max(first - 1, 0)], edges[min(end + 1, len(edges) - 1)] - 1


def _runs(odds: Array) -> Iterator[tuple[int, int]]:
    """Yield the run of the largest sum, and then those to each side of it, while they are real."""
    parts = [(0, len(odds))]
    while parts:
        begin, end = parts.pop()
        sums = np.append(0, np.cumsum(odds[begin:end]))
        gains = sums - np.minimum.accumulate(sums)
        last = int(gains.argmax())
        if gains[last] > _EVIDENCE:
            first = last - int(sums[last::-1].argmin())
            yield begin + first, begin + last
            parts += [(begin, begin + first), (begin + last, end)]
