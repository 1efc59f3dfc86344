"""What a scene's peaks say of its frame: whether the bands line up, and why it does not respond."""

from itertools import combinations

import numpy as np

from pdfsym._base.checks import Array, warn
from pdfsym.catalog.rows import Influence
from pdfsym.frames.bands import GRID_ADVICE, MOST_OFFSET
from pdfsym.frames.maps import where
from pdfsym.frames.prepare import PreparedFrame
from pdfsym.frames.sky import bin_centres

from .combination import Combination
from .poisson import POISSON_BIAS

# The sources whose places are compared, and the least number of them.
REGISTERED_SNR = 12
# Whole skies are compared by so many of their brightest sources, whose bins are over so many times
# the noise of a pixel. A match lies within so many pixels, and this share must have one.
_BRIGHTEST, _LIT, _NEAR, _LEAST_MATCHED = 60, 1.5, 6.0, 0.3
_DOUBTFUL_OFFSET = MOST_OFFSET / 2
_MOST_NOISE_SHARE = 0.1
# A peak over this SNR is a source. Its curvature t is 1 for a star, and less for a galaxy.
_SOURCE_SNR, _STAR_T = 8.0, (0.93, 1.07)
_LEAST_SOURCES = 5


def check_skies(bands: dict[str, PreparedFrame]) -> None:
    """Refuse bands whose sources lie several pixels apart or are unlike, or whose pixels repeat."""
    for one, other in combinations(bands, 2):
        a, b = bands[one].sky, bands[other].sky
        if a.roughness == b.roughness and np.array_equal(a.light, b.light, equal_nan=True):
            raise ValueError(f"the bands {one} and {other} have the same pixels")
    if len(bands) == 1:
        return
    sources = {band: _sources(frame) for band, frame in bands.items()}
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
            offset, share = max((_matched(offsets, x) for x in trials), key=lambda match: match[1])
            if share < 1.5 * _LEAST_MATCHED:
                raise ValueError(
                    f"the bands are not registered: the sources of {band} are not those of {best}, "
                    f"as if it were flipped, turned or of another field; {GRID_ADVICE}"
                )
        if abs(offset) > _NEAR / 3:
            raise ValueError(
                f"the bands are not registered: {_apart(band, best, offset, 0)}; {GRID_ADVICE}"
            )


def check_offsets(bands: Combination, peaks: dict[str, Array]) -> None:
    """Refuse bands whose sources are a part of a pixel apart, in all or a quarter of the frame."""
    names = list(bands.bands)
    if len(names) == 1:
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
                    f"{GRID_ADVICE}"
                )
        offset, error = parts[0]
        if band in bands.shares and abs(offset) - 2 * error > _DOUBTFUL_OFFSET:
            warn(
                f"{_apart(band, names[best], offset)}, which can add a shear of "
                f"{abs(offset) ** 2 / 20:.0e}. To avoid that, {GRID_ADVICE}"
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


def noise_share(bands: Combination, peaks: dict[str, Array]) -> float:
    """Return the noise term's share of R. Warn if it is surely large, or if there is no R."""
    from_noise, R = peaks["R_noise"], peaks["R"]
    total = R.sum()
    if not total > 3 * np.sqrt(2 * np.sum(np.minimum(R, 0) ** 2)):
        warn(f"the frame hardly responds to shear: {_why_no_response(bands, peaks)}")
        return float("nan")
    share = float(from_noise.sum() / total)
    error = np.sqrt(np.sum((from_noise - share * R) ** 2)) / total
    if abs(share) > _MOST_NOISE_SHARE + 3 * error:
        advice = "Train weights on similar frames, with train_scene_weights"
        if bands.source_variance * POISSON_BIAS > _MOST_NOISE_SHARE / 2:
            advice = "Much of it is the sources' own Poisson noise, so check the gain"
        warn(
            f"the noise term is {share:.0%} of the response, so an error of 10% in the noise's "
            f"power would give a multiplicative bias of {abs(share) / 10:.0e}. {advice}"
        )
    return share


def _why_no_response(bands: Combination, peaks: dict[str, Array]) -> str:
    lost, bright = peaks["weightless"], peaks["snr"] > _SOURCE_SNR
    t = peaks["t"][bright & ~lost]
    bad = np.logical_or.reduce([band.planes.bad for band in bands.for_shapes]).mean()
    if bad > 0.8 or 0.8 * len(lost) < lost.sum():
        return (
            f"{bad:.1%} of its pixels are masked, and nearly all the others lie too near those or "
            "an edge"
        )
    if len(t) >= _LEAST_SOURCES and np.quantile(t, 0.75) > _STAR_T[1]:
        return (
            "its sources are sharper than the PSF. Check that the PSF is this frame's, on pixels "
            "of the same size, and that cosmic rays are masked"
        )
    if len(t) >= _LEAST_SOURCES and np.quantile(t, 0.25) > _STAR_T[0]:
        return "its sources are no wider than the PSF, so they seem to be stars"
    if len(t) >= _LEAST_SOURCES and (rows := Influence.of(peaks["R"]).ruling()):
        places = ", ".join(f"({peaks['x'][i]:.0f}, {peaks['y'][i]:.0f})" for i in rows.rows[:5])
        return (
            f"a few sources outweigh the rest, at (x, y) = {places}. Mask them, or take the "
            "default weights"
        )
    if not len(t):
        return f"it has no source over an SNR of {_SOURCE_SNR:g}, as if it were blank sky"
    return f"it is too small or too shallow, with {len(t)} sources over an SNR of {_SOURCE_SNR:g}"
