"""The part of the sky that a catalogue covers, found from a subsample of its rows."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym._base.sampling import subsample
from pdfsym.catalog.positions import ARCMINUTE, unit_vectors
from pdfsym.statistics.sample import place_ids

# A cell holds about so many points, so that few are empty by chance.
_IN_CELL, _PROBES = 12, 4096
_IN_PIXEL, _MOST_PIXELS = 25, 120
_RING = 1 << 32


@dataclass(frozen=True)
class Footprint:
    """The occupied cells of a grid, in which each ring of declination is cut into squares."""

    side: float
    """Of a cell, in degrees."""
    corners: Floats
    """(ra or dec, cell): the least of each."""
    widths: Floats
    """Of each cell in ra."""
    shares: Floats
    """Of each cell that is covered. Those on an edge are judged by their counts."""

    @classmethod
    def of(cls, ra: Floats, dec: Floats) -> "Footprint":
        """Take points in degrees. Those that repeat count once."""
        from scipy.spatial import KDTree

        distinct = np.unique(place_ids(ra, dec, 1 / 3600), return_index=True)[1]
        ra, dec = ra[distinct] % 360, dec[distinct]
        xyz, count = unit_vectors(ra, dec).T, min(_IN_CELL, len(ra) - 1)
        reach = np.median(KDTree(xyz).query(xyz[subsample(len(xyz), _PROBES)], [count + 1])[0])
        side = 180 / np.ceil(180 / np.degrees(np.sqrt(np.pi) * max(reach, 1e-6)))

        def width(ring: Array) -> Floats:
            return 360 / np.ceil(360 / side * np.cos(np.radians((ring + 0.5) * side - 90)))

        ring = np.minimum((dec + 90) // side, round(180 / side) - 1).astype(np.int64)
        cells, n = np.unique(
            ring * _RING + (ra // width(ring)).astype(np.int64), return_counts=True
        )
        ring, column = np.divmod(cells, _RING)
        widths = width(ring)
        corners = np.array([column * widths, ring * side - 90])
        inner = np.ones(len(cells), bool)
        for up in (-1, 0, 1):
            for along in (-1, 0, 1):
                at = (corners[0] + (along + 0.5) * widths) % 360 // width(ring + up)
                inner &= np.isin((ring + up) * _RING + at.astype(np.int64), cells)
        full = n[inner].mean() if np.count_nonzero(inner) > 10 else np.quantile(n, 0.7)
        return cls(side, corners, widths, np.where(inner, 1, n / full))

    @property
    def area(self) -> float:
        """In square arcminutes."""
        return float(self._areas.sum() / ARCMINUTE**2)

    def draw(self, count: int, rng: np.random.Generator) -> dict[str, Floats]:
        """Return points that are spread evenly over it."""
        cell = rng.choice(len(self.shares), count, p=self._areas / self._areas.sum())
        ra, dec = self.corners[:, cell] + rng.random((2, count)) * [
            self.widths[cell],
            np.full(count, self.side),
        ]
        return {"ra": ra, "dec": dec}

    @property
    def _areas(self) -> Floats:
        low, high = np.sin(np.radians([self.corners[1], self.corners[1] + self.side]))
        return self.shares * np.radians(self.widths) * (high - low)


def density_map(ra: Floats, dec: Floats, rows: int) -> dict[str, Any]:
    """Return the rows to the square arcminute, on a grid that holds all of a subsample of them."""
    ordered = np.sort(ra % 360)
    start = ordered[(np.diff(ordered, append=ordered[0] + 360).argmax() + 1) % len(ordered)]
    start -= 360 * (start > ordered[0])
    ra = (ra - start + 1e-9) % 360 + start
    width, height = (max(np.ptp(x), 1e-3) for x in (ra * np.cos(np.radians(dec.mean())), dec))
    step = max(np.sqrt(width * height * _IN_PIXEL / len(ra)), max(width, height) / _MOST_PIXELS)
    counts, y, x = np.histogram2d(dec, ra, [int(height / step) + 1, int(width / step) + 1])
    areas = np.outer(np.diff(np.sin(np.radians(y))), np.radians(np.diff(x))) / ARCMINUTE**2
    density = counts * rows / len(ra) / np.abs(areas)
    return {"ra_edges": x, "dec_edges": y, "density": density.round(4)}
