"""Catalogues as the search for pairs takes them."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym._base.subsamples import subsample
from pdfsym.catalogs.columns import ESTIMATORS
from pdfsym.catalogs.shapes import Shapes
from pdfsym.catalogs.sphere import directions, local_axes, turn_to, unit_vectors
from pdfsym.fitting.symmetrization import FirstGuess

from .inputs import SkyRows
from .patches import assign_patches, shared_codes


@dataclass(frozen=True, eq=False)
class SkyPoints:
    """Points on the sky. The last axis of each array runs over them."""

    xyz: Floats
    values: Array
    """Float32: the local axes (west x, y; north x, y, z), then the estimators scaled to about 1."""
    keys: Array
    """Two random words each: for the pseudo-shears, and for subsampling."""
    patch: Array
    labels: Array
    """Points that share one of these make no pair."""
    geometry: Floats | None = None
    """For physical radii, as the core's Geometry."""

    @classmethod
    def at(
        cls, ra: Floats, dec: Floats, rng: np.random.Generator, shapes: Shapes | None = None
    ) -> "SkyPoints":
        """Place points in one patch."""
        values = np.zeros((10, ra.size), np.float32)
        west, north = local_axes(ra, dec)
        values[:2], values[2:5] = west[:2], north
        if shapes is not None:
            scale = np.abs(shapes.R).mean() or 1.0
            for row, column in zip(values[5:], shapes.columns(), strict=False):
                row[:] = column / scale
        keys = rng.integers(1 << 32, size=(2, ra.size), dtype=np.uint32)
        none = np.zeros((0, ra.size), np.int32)
        return cls(unit_vectors(ra, dec), values, keys, np.zeros(ra.size, np.int32), none)

    def __len__(self) -> int:
        return self.patch.size

    @property
    def estimators(self) -> Array:
        """G1 G2 N U V."""
        return self.values[5:]

    def take(self, rows: Array) -> "SkyPoints":
        """Return some of the points."""
        arrays = {field.name: getattr(self, field.name) for field in fields(self)}
        return replace(self, **{name: x[..., rows] for name, x in arrays.items() if x is not None})

    def first_guess(self, bins: int) -> FirstGuess:
        """Examine a subsample. Any component has the PDF of the first, as sources are isotropic."""
        G1, _, N, U, _ = self.estimators[:, subsample(len(self), 1 << 16)].astype(float)
        return FirstGuess.of(G1, N + U, bins)

    @cached_property
    def without_stars(self) -> "SkyPoints":
        """The points with zero for estimators that are rounding error, and make a false peak."""
        null, values = self.first_guess(2).binning, self.values.copy()
        stars = (np.abs(values[5:7]) <= null.null_g).all(axis=0) & (abs(values[7]) <= null.null_b)
        values[5:, stars] = 0
        return replace(self, values=values)

    def scatter(self) -> float:
        """Return the rms of one component of G."""
        return float(np.sqrt(np.mean(np.square(self.estimators[:2], dtype=float))))

    def in_cells(self, size: float, rng: np.random.Generator) -> "SkyPoints":
        """Average the estimators within cubes of this side in radians, and within patches."""
        corner = np.floor(self.xyz / size).astype(np.int64)
        order = np.lexsort((*corner, self.patch))
        fresh = np.append(True, np.diff(np.vstack([corner, self.patch])[:, order]).any(axis=0))
        cell = np.empty(len(self), int)
        cell[order] = np.cumsum(fresh) - 1
        ra, dec = directions(np.array([np.bincount(cell, axis) for axis in self.xyz]))
        own = Shapes.of_estimators(dict(zip(ESTIMATORS, self.estimators, strict=True)))
        turned = own.turned(turn_to(*directions(self.xyz), ra[cell], dec[cell]))
        e1, e2, R, U, V = (np.bincount(cell, x) / np.bincount(cell) for x in turned.columns())
        means = Shapes(e1, e2, R, (U, V))
        return replace(SkyPoints.at(ra, dec, rng, means), patch=self.patch[order[fresh]])


def place(
    catalogs: Sequence[SkyRows], patches: int | str | None, rng: np.random.Generator
) -> tuple[list[SkyPoints], int]:
    """Return the points of catalogues that share labels and patches, and the number of patches.

    A catalogue that was read without labels shares none.
    """
    points = [SkyPoints.at(rows.ra, rows.dec, rng, rows.shapes) for rows in catalogs]
    names = len(catalogs[0].labels)
    codes = [shared_codes([c.labels[i] for c in catalogs if c.labels])[0] for i in range(names)]
    patch, count = assign_patches([p.xyz for p in points], [c.patch for c in catalogs], patches)
    for i, (own, rows) in enumerate(zip(points, catalogs, strict=True)):
        shared = [each[i] for each in codes] if rows.labels else np.full((names, len(own)), -1)
        points[i] = replace(own, patch=patch[i], labels=np.array(shared, np.int32))
    return points, count
