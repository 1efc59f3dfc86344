"""Catalogues as the searches for pairs take them: records, in tiles.

A record has `xyz`, its `tile`, and what its statistic needs of:

- `summed`: e1, e2, R and their variance, which cells add up. A lens has its weight for R.
- `counted`: G1 G2 N U V, or e1 e2 R, for a walk over single pairs.
- `keys`: two random words, for the pseudo-shears and for subsampling.
- `labels`: points that share one of these make no pair.
- `geometry`: as the core's Geometry, for physical radii.
- `z` and `id`.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym._base.subsamples import SUBSAMPLE_SIZE, subsample
from pdfsym.catalogs.labels import scrambled
from pdfsym.catalogs.sphere import chord, directions, turn_to
from pdfsym.files.runs.store import Bundle, Store, records_of
from pdfsym.fitting.symmetrization import FirstGuess
from pdfsym.statistics.records import packed, stacked, unstacked
from pdfsym.statistics.responses import Scale


@dataclass(frozen=True, eq=False)
class Tile:
    """The points of one region, patch and redshift bin."""

    bundle: Bundle
    size: int
    patch: int
    """−1 for sources whose pairs go with the patches of their lenses."""
    box: Floats
    """The least and the greatest x, y and z."""
    scale: float = 1
    """The most that a unit of separation is in radians."""
    response: float = 0
    """The sum of its points' R, which for lenses is their weight."""


@dataclass(frozen=True, eq=False)
class SkyPoints:
    """A sample: a catalogue, or one of its redshift bins."""

    tiles: list[Tile]
    subsample: Array
    """A subsample of the records."""
    are_lenses: bool = False
    has_repeats: bool = False
    """Whether galaxies keep several records, each with a share of them."""
    null: tuple[float, float] | None = None
    """G and N under these count as zero."""
    scale: Scale | None = None
    """What its sheared copies say of its response."""
    identity: int = 0
    """A number that its positions decide."""

    def __len__(self) -> int:
        return sum(tile.size for tile in self.tiles)

    @cached_property
    def boxes(self) -> Floats:
        """(least or greatest, tile, axis)."""
        return np.stack([tile.box for tile in self.tiles], axis=1)

    def near(self, tile: Tile, separation: float) -> Array:
        """Return the numbers of the tiles that may hold points this near to those of a tile."""
        gaps = np.maximum(self.boxes[0] - tile.box[1], tile.box[0] - self.boxes[1]).clip(0)
        return np.flatnonzero(np.linalg.norm(gaps, axis=1) <= chord(separation * tile.scale))

    def first_guess(self, bins: int) -> FirstGuess:
        """Examine a subsample. Any component has the PDF of the first, as sources are isotropic."""
        sampled = self.subsample["counted"][subsample(len(self.subsample), 1 << 16)]
        G1, _, N, U, _ = without_nulls(sampled, self.null).T.astype(float)
        return FirstGuess.of(G1, N + U, bins)

    @cached_property
    def without_stars(self) -> "SkyPoints":
        """The points with zero for estimators that are rounding error, and make a false peak."""
        binning = self.first_guess(2).binning
        return replace(self, null=(binning.null_g, binning.null_b))

    def scatter(self) -> float:
        """Return the rms of one component of G."""
        return float(np.sqrt(np.mean(np.square(self.subsample["counted"][:, :2], dtype=float))))

    def in_cells(self, size: float, rng: np.random.Generator, store: Store) -> "SkyPoints":
        """Average the estimators within cubes of this side in radians, and within tiles."""
        sizes, sampled = [], []

        def pieces() -> Iterator[tuple[Array, Array]]:
            for number, tile in enumerate(self.tiles):
                cells = _cells(records_of(tile.bundle), self.null, size, rng)
                sizes.append(len(cells))
                sampled.append(
                    cells[subsample(len(cells), SUBSAMPLE_SIZE * len(cells) // len(self) + 1)]
                )
                yield cells, np.full(len(cells), number)

        bundles = store.sort(pieces(), len(self)).values()
        # A cell's centre is lifted back to the sphere, and may so leave its tile's box.
        tiles = [
            Tile(bundle, n, tile.patch, tile.box + np.array([[-1], [1]]) * size**2)
            for bundle, n, tile in zip(bundles, sizes, self.tiles, strict=True)
        ]
        return SkyPoints(tiles, np.concatenate(sampled))


def without_nulls(counted: Array, null: tuple[float, float] | None) -> Array:
    """Set the estimators of stars to zero."""
    if null is None:
        return counted
    stars = (np.abs(counted[:, :3]) <= [null[0], null[0], null[1]]).all(axis=1, keepdims=True)
    return np.where(stars, np.float32(0), counted)


def _cells(
    records: Array, null: tuple[float, float] | None, size: float, rng: np.random.Generator
) -> Array:
    xyz = records["xyz"].T
    cell = np.unique(scrambled(*np.floor(xyz / size).astype(np.int64)), return_inverse=True)[1]
    centres = np.array([np.bincount(cell, axis) for axis in xyz], float)
    centres /= np.linalg.norm(centres, axis=0)
    turn = turn_to(*directions(xyz), *directions(centres[:, cell]))
    turned = stacked(unstacked(without_nulls(records["counted"], null)).turned(turn))
    means = np.transpose([np.bincount(cell, x) / np.bincount(cell) for x in turned.T])
    keys = rng.integers(1 << 32, size=(len(means), 2), dtype=np.uint32)
    return packed(xyz=centres.T, counted=means.astype(np.float32), keys=keys)
