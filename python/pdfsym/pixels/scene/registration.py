"""Checks that several bands show one sky on one grid of pixels."""

from itertools import combinations
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, warn
from pdfsym.catalogs.sphere import unit_vectors
from pdfsym.pixels.frames.background import bin_centres
from pdfsym.pixels.frames.frame import Frame
from pdfsym.pixels.frames.maps import where
from pdfsym.pixels.frames.planes import frame_array
from pdfsym.pixels.frames.wcs import check_wcs, sky_positions

from .combination import Combination
from .prepared import PreparedFrame

# In pixels. Two like bands that are δ apart add a shear of about δ²/20 along that line.
MOST_OFFSET, _DOUBTFUL_OFFSET = 0.2, 0.1
_ADVICE = "resample them to one grid"
# The sources whose places are compared, and the least number of them.
REGISTERED_SNR, _LEAST_SOURCES = 12, 5
# Whole skies are compared by so many of their brightest sources, whose bins are over so many times
# the noise of a pixel. A match lies within so many pixels, and this share must have one.
_BRIGHTEST, _LIT, _NEAR, _LEAST_MATCHED = 60, 1.5, 6.0, 0.3


def check_grids(frames: dict[str, Frame]) -> Any:
    """Refuse bands whose shapes or WCS differ. Return the WCS, if any band has one."""
    (first, frame), *others = frames.items()
    if not others:
        return frame.wcs
    shapes = {band: np.shape(own.image) for band, own in frames.items()}
    for band, shape in shapes.items():
        if shape != shapes[first]:
            raise ValueError(
                f"the bands lie on other grids of pixels, as {first} has the shape {shapes[first]} "
                f"and {band} {shape}: {_ADVICE}"
            )
    placed = {band: own.wcs for band, own in frames.items() if own.wcs is not None}
    if not placed:
        return None
    y, x = np.indices((3, 3)).reshape(2, -1) / 2 * np.array(frame_array(frame.image).shape)[:, None]

    def directions(wcs: Any, dx: float = 0) -> Floats:
        return unit_vectors(*sky_positions(check_wcs(wcs), x + dx, y))

    (first, wcs), *rest = placed.items()
    own = directions(wcs)
    pixel = np.linalg.norm(directions(wcs, 1) - own, axis=0)
    for band, other in rest:
        if (apart := np.max(np.linalg.norm(directions(other) - own, axis=0) / pixel)) > MOST_OFFSET:
            raise ValueError(
                f"the bands lie on other grids of pixels, as the WCS of {first} and of {band} are "
                f"up to {apart:.3g} pixels apart: {_ADVICE}"
            )
    return wcs


def check_skies(bands: dict[str, PreparedFrame]) -> None:
    """Refuse bands whose sources lie several pixels apart or are unlike, or whose pixels repeat."""
    for one, other in combinations(bands, 2):
        a, b = bands[one].sky, bands[other].sky
        if a.roughness == b.roughness and np.array_equal(a.light, b.light, equal_nan=True):
            raise ValueError(f"the bands {one} and {other} have the same pixels")
    if len(bands) == 1:
        return
    sources = {band: _sources(own) for band, own in bands.items()}
    best = max(sources, key=lambda band: len(sources[band]))
    for band in (band for band in bands if band != best):
        ours = _seen_by(bands[best], sources[band])[:_BRIGHTEST]
        theirs = _seen_by(bands[band], sources[best])[: 5 * len(ours)]
        if min(len(ours), len(theirs)) < _LEAST_SOURCES:
            continue
        offsets = ours[:, None] - theirs
        offset, share = _matched(offsets, 0)
        if share < _LEAST_MATCHED:
            cells, counts = np.unique(np.round(offsets / _NEAR), return_counts=True)
            trials = _NEAR * cells[np.argsort(-counts)[:8]]
            offset, share = max((_matched(offsets, x) for x in trials), key=lambda found: found[1])
            if share < 1.5 * _LEAST_MATCHED:
                raise ValueError(
                    f"the bands are not registered: the sources of {band} are not those of {best}, "
                    f"as if it were flipped, turned or of another field; {_ADVICE}"
                )
        if abs(offset) > _NEAR / 3:
            raise ValueError(
                f"the bands are not registered: {_apart(band, best, offset, 0)}; {_ADVICE}"
            )


def check_offsets(bands: Combination, peaks: dict[str, Array]) -> None:
    """Refuse bands whose sources are a part of a pixel apart, in all or a quarter of the frame."""
    if len(names := list(bands.bands)) == 1:
        return
    best = names.index(max(bands.shares, key=lambda band: bands.shares[band].variance))
    bright = peaks["band_flux"] > REGISTERED_SNR * peaks["band_error"]
    centres = np.where(bright, peaks["band_x"] + 1j * peaks["band_y"], np.nan)
    quarter = 2 * (peaks["y"] > bands.shape[0] / 2) + (peaks["x"] > bands.shape[1] / 2)
    for band, offsets in zip(names, (centres - centres[:, [best]]).T, strict=True):
        if band == names[best]:
            continue
        known = np.isfinite(offsets)
        parts = [
            _median(offsets[rows]) for rows in (known, *(known & (quarter == i) for i in range(4)))
        ]
        for part, (offset, error) in enumerate(parts):
            if abs(offset) - 3 * error > MOST_OFFSET:
                raise ValueError(
                    f"the bands are not registered: {'in a quarter of the frame, ' * (part > 0)}"
                    f"{_apart(band, names[best], offset)}, and the limit is {MOST_OFFSET}; "
                    f"{_ADVICE}"
                )
        offset, error = parts[0]
        if band in bands.shares and abs(offset) - 2 * error > _DOUBTFUL_OFFSET:
            warn(
                f"{_apart(band, names[best], offset)}, which can add a shear of "
                f"{abs(offset) ** 2 / 20:.0e}. To avoid that, {_ADVICE}"
            )


def _sources(band: PreparedFrame) -> Array:
    """Return x + iy of the peaks of a band's binned light, from the brightest down."""
    light = band.sky.light
    y, x = where(light[1:-1, 1:-1] > _LIT * band.sigma)
    dy, dx = np.indices((3, 3)).reshape(2, 9, 1)
    around = light[y + dy, x + dx]
    peaks = np.flatnonzero((around <= around[4]).all(axis=0))
    peaks = peaks[np.argsort(-around[4, peaks])]
    ys, xs = map(bin_centres, band.sky.edges)
    weights = around[:, peaks].clip(0).astype(float)
    return ((xs[x[peaks] + dx] + 1j * ys[y[peaks] + dy]) * weights).sum(0) / weights.sum(0)


def _seen_by(band: PreparedFrame, places: Array) -> Array:
    return places[~band.planes.bad[places.imag.astype(int), places.real.astype(int)]]


def _matched(offsets: Array, trial: complex) -> tuple[complex, float]:
    """Return the typical offset near a trial, and the share of the rows that have such a one."""
    nearest = offsets[np.arange(len(offsets)), np.abs(offsets - trial).argmin(axis=1)]
    near = nearest[np.abs(nearest - trial) < _NEAR]
    if len(near) < 3:
        return trial, 0.0
    return complex(np.median(near.real), np.median(near.imag)), len(near) / len(nearest)


def _median(offsets: Array) -> tuple[complex, float]:
    """Return the median of some x + iy, and the error of either part."""
    if len(offsets) < _LEAST_SOURCES:
        return 0, np.inf
    middle = complex(np.median(offsets.real), np.median(offsets.imag))
    return middle, float(1.07 * np.median(np.abs(offsets - middle)) / np.sqrt(len(offsets) - 2))


def _apart(band: str, other: str, offset: complex, digits: int = 2) -> str:
    return (
        f"the sources of {band} lie ({offset.real:z.{digits}f}, {offset.imag:z.{digits}f}) pixels "
        f"in (x, y) from those of {other}"
    )
