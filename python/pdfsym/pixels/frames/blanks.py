"""The parts of a frame that were filled with one value, such as a coadd's margin of zeros.

Lossy compression dithers such a part, which leaves it a faint noise of its own. That noise is
uniform between two bounds, and so can be told from that of a sky which is merely deep.
"""

from typing import NamedTuple

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym._base.ranks import median, quantiles

# In pixels: the runs that are sampled, how far apart their rows are, and the least blank area that
# does not touch an edge.
_RUN, _SPACING, _LEAST_AREA = 32, 24, 256
# A run is quiet if its range is under this share of that of the frame's livelier runs.
_QUIET = 0.2
# A run's range over its sigma is 3.3 for uniform noise, and 4.1 for Gaussian noise.
_MOST_RANGE, _LEAST_RUNS = 3.65, 6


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
    if not (known := np.isfinite(curvature)).any():
        return False
    live = rows[:, 1:-1][known]
    level = np.median(live)
    spread, rough = np.median(np.abs(live - level)), np.median(np.abs(curvature[known]))
    are_counts = abs(level) < 4 * max(spread, 1) and (live == np.rint(live)).all()
    return bool(rough > 0.5 * spread and not are_counts)
