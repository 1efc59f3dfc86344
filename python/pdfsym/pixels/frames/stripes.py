"""Rows or columns that each have a level of their own.

Stripes are often removed by subtracting the median of each row, with its sources left in. That
takes their light from along the row, which looks like a shear. The empty sky of the row shows how
much was taken.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pdfsym._base.checks import Array, Floats

from .background import Background
from .planes import Planes

Average = Callable[[Array, Array], Array]
"""Gives one value for each row, from its pixels and whether each is used."""

_SAMPLED_ROWS, _LEAST_LENGTH, _LEAST_PIXELS = 12, 48, 16
# The numbers of equal parts that a row may have been cut into, such as one for each amplifier.
_PARTS = (2, 3, 4, 8, 16, 32)
# Rows were levelled if their levels scatter by under this share of what their noise would give.
_MOST_SCATTER = 0.2
_ROUNDS = 3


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
        turned = [own.transpose(axes) for own in (levels, excess, used)]
        pieces = (np.split(own, _starts(own, count)[1:], axis=1) for own in turned)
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
    return any(np.abs(own - own.mean()).mean() < _MOST_SCATTER * chance for own in levels)
