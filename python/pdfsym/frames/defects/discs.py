"""Discs over what a scene cannot measure: stars that are too bright, and very large galaxies.

Levels are in units of σ/β and fluxes in units of σβ, where σ is the noise of a pixel and β is in
pixels, so that they do not depend on the pixels' size.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, warn
from pdfsym._base.sampling import median
from pdfsym.catalog.flags import Flag
from pdfsym.frames.maps import Islands, bordered, where
from pdfsym.frames.noise import MeasuredFrame
from pdfsym.frames.sky import Background, bin_centres

from .marks import Mark, paint

# A star is too bright from this level, or if bad pixels hide at least this much of its flux.
_BRIGHT, _HIDDEN = 2000.0, 1000.0
# In a crowded frame, stars that are only bright are masked from the brightest down, until the discs
# add up to this share of it. At least so many always are.
_MOST_SHARE, _ALWAYS = 0.1, 20
# A galaxy is too large if a disc of this many β fits inside its isophote at this level.
_LARGE, _ISOPHOTE = 12.0, 5.0
# Its mask is made of such discs, this much wider.
_WIDER = 1.3
# A star's halo ends where one ring is within this level of the next, which is this much wider.
_FAINT, _RING = 0.5, 1.25
# In β, the least and the most that a halo reaches.
_LEAST_HALO, _MOST_HALO = 3.0, 300.0
# The unit of level is at least the typical source's peak over this, so that a mock with hardly
# any noise keeps its galaxies.
_TYPICAL_PEAK = 100.0


def find_discs(frame: MeasuredFrame, beta: float, kinds: Flag) -> list[Mark]:
    """Return the discs to mask. Saturated stars are covered whatever the kinds."""
    planes, sky = frame.planes, frame.sky
    light = _Light.of(sky, frame.sigma / beta, beta)
    automatic = Flag.BRIGHT in kinds
    saturated = np.zeros(light.levels.shape, bool)
    if planes.saturated is not None:
        at = zip(sky.edges, where(planes.saturated), strict=True)
        saturated[tuple(np.searchsorted(edges, places, "right") - 1 for edges, places in at)] = True
    broken = saturated | light.hidden_cores(sky.lost) if automatic else saturated
    patches = list(_patches(broken | (light.levels > _BRIGHT) if automatic else broken))
    patches.sort(key=lambda patch: -np.fmax.reduce(light.levels[patch], initial=0))
    discs: list[Mark] = []
    room, spared = _MOST_SHARE * planes.pixels.size, 0
    for patch in patches:
        if room < 0 and len(discs) >= _ALWAYS and not broken[patch].any():
            spared += 1
            continue
        discs.append(light.halo(patch, Flag.SATURATED if saturated[patch].any() else Flag.BRIGHT))
        room -= np.pi * discs[-1].radius ** 2
    if spared and planes.saturated is None:
        warn(
            f"the frame is crowded, so {spared} of its bright stars are left unmasked. If any of "
            "them are saturated, give the saturation level or mask their cores"
        )
    return discs + list(light.large_galaxies(discs)) if Flag.LARGE in kinds else discs


@dataclass(frozen=True)
class _Light:
    """A frame in bins of a few pixels."""

    levels: Array
    """Over the sky; NaN where a bin has no data."""
    ys: Floats
    xs: Floats
    beta: float
    width: float
    """Of a bin, in pixels."""

    @classmethod
    def of(cls, sky: Background, unit: float, beta: float) -> "_Light":
        peaks = Islands.of(~sky.empty & (sky.light > _ISOPHOTE * unit)).most(sky.light)
        unit = max(unit, median(peaks) / _TYPICAL_PEAK if len(peaks) else 0)
        ys, xs = map(bin_centres, sky.edges)
        return cls(sky.light / np.float32(unit), ys, xs, beta, int(sky.edges[0][-1]) / len(ys))

    def hidden_cores(self, lost: Array) -> Array:
        """Mark the bad pixels that lie in bright light. `lost` counts them in each bin."""
        cores = np.zeros(lost.shape, bool)
        rows, columns = where(lost > 0)
        if not len(rows):
            return cores
        padded = bordered(self.levels)
        around = np.fmax.reduce([padded[rows + i, columns + j] for i, j in np.ndindex(3, 3)])
        rows, columns, around = (each[around > _ISOPHOTE] for each in (rows, columns, around))
        if len(rows):
            cores[rows, columns] = True
            patch = Islands.of(cores, diagonal=True).numbers
            hidden = np.bincount(patch, around * lost[rows, columns]) / self.beta**2
            cores[rows, columns] = hidden[patch] > _HIDDEN
        return cores

    def halo(self, core: tuple[Array, Array], flag: Flag) -> Mark:
        """Follow the median light of rings outwards. Galaxies hardly move a median."""
        y, x = (
            float(at.take(bins).sum()) / len(bins)
            for at, bins in zip((self.ys, self.xs), core, strict=True)
        )
        radius = max(self.width * math.sqrt(len(core[0]) / math.pi), _LEAST_HALO * self.beta)
        inner = np.inf
        while radius < _MOST_HALO * self.beta:
            outer = max(radius * _RING, radius + self.width)
            level = _core.ring_median(self.levels, self.ys, self.xs, y, x, radius, outer)
            if math.isfinite(level):
                if inner - level < _FAINT:
                    return Mark(y, x, radius / _RING, flag)
                inner = level
            elif math.isfinite(inner):
                break
            radius = outer
        return Mark(y, x, radius, flag)

    def large_galaxies(self, stars: list[Mark]) -> Iterator[Mark]:
        """Cover the broad parts of each isophote with discs, the widest first.

        A chain of blended galaxies can be long, but it is not broad.
        """
        bright, least = self.levels > _ISOPHOTE, _LARGE * self.beta / self.width
        paint(bright, stars, False, self.ys, self.xs)
        r = max(int(least) - 1, 1)  # most frames have no room even for a cross of that size
        arms = bright[: -2 * r, r:-r], bright[2 * r :, r:-r], bright[r:-r, : -2 * r]
        if not (arms[0] & arms[1] & arms[2] & bright[r:-r, 2 * r :]).any():
            return
        for rows, columns in _patches(bright, np.pi * (least - 1) ** 2):
            from scipy.ndimage import distance_transform_edt

            top, left = rows.min() - 1, columns.min() - 1
            inside = np.zeros((rows.max() - top + 2, columns.max() - left + 2), bool)
            inside[rows - top, columns - left] = True
            depth = distance_transform_edt(inside)[rows - top, columns - left]
            y, x, depth = (a[depth >= least] for a in (self.ys[rows], self.xs[columns], depth))
            while len(depth):
                i = depth.argmax()
                disc = Mark(y[i], x[i], _WIDER * self.width * depth[i], Flag.LARGE)
                yield disc
                left_out = np.hypot(y - disc.y, x - disc.x) + self.width * depth > disc.radius
                y, x, depth = y[left_out], x[left_out], depth[left_out]


def _patches(marked: Array, least: float = 1) -> Iterator[tuple[Array, Array]]:
    """Yield the rows and columns of each connected patch of at least so many bins."""
    places, patch = Islands.of(marked, diagonal=True)
    places, sizes = places[np.argsort(patch, kind="stable")], np.bincount(patch)
    for size, end in np.transpose([sizes, np.cumsum(sizes)])[sizes >= least]:
        yield np.divmod(places[end - size : end], marked.shape[1])
