"""Samples as the searches for pairs take them: records, in tiles.

A record has `xyz`, its `tile`, and what its statistic needs of:

- `summed`: e1, e2, R and their variance, which cells add up. A lens has its weight for R.
- `counted`: G1 G2 N U V, or e1 e2 R, for a walk over single pairs.
- `keys`: two random words, for the pseudo-shears and for subsampling.
- `labels`: points that share one of these make no pair.
- `geometry`: as the core's Geometry, for physical radii.
- `z` and `id`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, warn
from pdfsym._base.sampling import SUBSAMPLE_SIZE, subsample
from pdfsym._base.tasks import ordered_map
from pdfsym.catalog.catalog import calibration_of
from pdfsym.catalog.positions import chord, directions, turn_to
from pdfsym.catalog.rows import Rows, Shapes, scrambled
from pdfsym.fitting.methods import Method
from pdfsym.fitting.symmetrization import FirstGuess
from pdfsym.statistics.means import Means
from pdfsym.statistics.records import (
    Bundle,
    Galaxies,
    Store,
    has,
    joined,
    merged,
    packed,
    records_of,
    stacked,
    unstacked,
)
from pdfsym.statistics.redshift import MOST_Z
from pdfsym.statistics.responses import CopySums, Responses, Scale
from pdfsym.statistics.sample import ADDED, ID, WEIGHT, directions_of, weighted_shapes
from pdfsym.statistics.sky_samples import LABELS, WHOLE, SkyRows, Tomography

from .estimates import PatchChoice, Patches, PatchMap, check_count

_POINTS_IN_REGION = 256  # enough to place a cut
_BLOCK = 1 << 15
_NO_LABEL = np.iinfo(np.int64).min  # of randoms
Z_STEP = 0.01
_SOURCES_IN_TILE, _LENSES_IN_TILE = 1 << 15, 1 << 11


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


class Regions:
    """A k-d tree for each patch, made from a subsample so that it does not depend on the files."""

    def __init__(self, xyz: Floats, patch: Array, patches: int, most: float) -> None:
        """`most` is how many of these points a region may hold."""
        step = max(int(most / _POINTS_IN_REGION), 1)
        xyz, patch, most = xyz[::step], patch[::step], most / step
        # A node is (axis, cut, lower child), or for a region (0, infinity, itself).
        nodes = [(0, np.inf, i) for i in range(patches)]
        regions: list[tuple[int, int]] = []
        for number in range(patches):
            waiting = [(number, xyz[patch == number])]
            while waiting:
                node, points = waiting.pop()
                if len(points) > max(most, 1):
                    axis = int(np.ptp(points, axis=0).argmax())
                    cut = float(np.median(points[:, axis]))
                    upper = points[:, axis] > cut
                    if upper.any():
                        lower, nodes[node] = len(nodes), (axis, cut, len(nodes))
                        nodes += [(0, np.inf, lower), (0, np.inf, lower + 1)]
                        waiting += [(lower, points[~upper]), (lower + 1, points[upper])]
                        continue
                regions.append((node, number))
        self._axis, self._cut, self._lower = map(np.array, zip(*nodes, strict=True))
        leaves, self.patch = np.array(regions).T
        self._region = np.full(len(nodes), -1)
        self._region[leaves] = np.arange(len(leaves))

    def __call__(self, xyz: Floats, patch: Array) -> Array:
        """Return each point's region. Regions that follow each other mostly touch."""
        node, rows, flat, starts = (
            patch,
            np.arange(len(patch)),
            xyz.T.ravel(),
            self._axis * len(xyz),
        )
        while (region := self._region.take(node)).min(initial=0) < 0:
            along = flat.take(starts.take(node) + rows)
            node = self._lower.take(node) + (along > self._cut.take(node))
        return region


@dataclass(frozen=True)
class Input:
    """A catalogue, and how it enters a statistic."""

    rows: SkyRows
    tomography: Tomography = WHOLE
    means: Means | None = None
    """The mean shears that are taken off."""
    geometry: Callable[[Rows], Floats] | None = None
    """Gives rows their distances, as the core takes them."""
    efficiency: Callable[[Floats], Floats] | None = None
    """How much a row counts in the response, by its redshift."""


@dataclass(frozen=True)
class Packer:
    """Turns rows into records, here or on a worker."""

    methods: dict[str, tuple[Method | None, float]]
    """For each field of shapes, its method and the unit that brings it near 1."""
    patches: Patches
    regions: Regions
    tomography: Tomography
    geometry: Callable[[Rows], Floats] | None
    has_z: bool
    labels: int
    threads: int
    follows_lenses: bool
    """Whether its pairs go with the patches of their lenses."""
    means: Means | None

    @classmethod
    def of(
        cls, given: Input, patches: Patches, counts: bool, labels: int, threads: int, most: float
    ) -> "Packer":
        """Settle the methods, and regions of about `most` rows. With `counts`, keep what single
        pairs need.
        """
        rows = given.rows

        def with_unit(method: Method | None) -> tuple[Method | None, float]:
            return method, np.abs(_shapes(method, rows.subsample).R).mean() or 1.0

        method = rows.method and rows.method.settled(rows.subsample)
        methods = {"summed": with_unit(method and method.averaged(rows.subsample))}
        if counts:
            is_average = methods["summed"][0] is method
            methods["counted"] = methods["summed"] if is_average else with_unit(method)

        follows_lenses = patches.of_lenses and method is not None
        if follows_lenses:
            patches = Patches()
        xyz, share = directions_of(rows.subsample), len(rows.subsample) / rows.chunks.size
        regions = Regions(xyz, patches(rows.subsample, xyz), patches.count, most * share)
        layout = patches, regions, given.tomography, given.geometry
        return cls(methods, *layout, rows.has_z, labels, threads, follows_lenses, given.means)

    @property
    def layers(self) -> int:
        """The number of tomographic bins."""
        return len(self.tomography)

    @property
    def of_lenses(self) -> bool:
        """Whether the rows have no shapes."""
        return self.methods["summed"][0] is None

    def __call__(self, rows: Rows) -> list[Array]:
        parts = (rows.take(slice(i, i + _BLOCK)) for i in range(0, len(rows), _BLOCK))
        return list(ordered_map(self._pack, parts, self.threads))

    def sample(self, efficiency: Any, rows: Rows) -> tuple[Array, Floats | float]:
        """Number rows by their redshift bin and patch, and say how much each counts."""
        layer, count = self.tomography(rows), self.patches.count
        patch = self.patches(rows, directions_of(rows)).clip(max=count - 1)
        weight = 1.0 if efficiency is None else efficiency(rows["z"])
        return np.where(layer < 0, -1, layer * count + patch), weight

    def _pack(self, rows: Rows) -> Array:
        xyz, n = directions_of(rows), len(rows)
        tile = self.regions(xyz, self.patches(rows, xyz)) * self.layers
        layer = self.tomography(rows)
        tile = np.where(layer < 0, -1, tile + layer)
        values: dict[str, Array] = {}
        for field, (method, unit) in self.methods.items():
            values[field] = np.zeros((n, 5 if field == "counted" else 4), np.float32)
            if field == "counted" and method is self.methods["summed"][0]:
                values[field][:, :3] = values["summed"][:, :3]
                continue
            shapes = _shapes(method, rows)
            shapes = shapes if self.means is None else shapes.unlensed(self.means(rows))
            for i, column in enumerate(shapes.columns()[: 5 if field == "counted" else 3]):
                values[field][:, i] = column / unit
            if field != "counted":
                set_variance(values[field], self.of_lenses)
        labels = rows.columns.get(LABELS, np.full((n, self.labels), _NO_LABEL))
        return packed(
            xyz=xyz,
            geometry=self.geometry and self.geometry(rows),
            labels=labels if self.labels else None,
            id=rows.columns.get(ID),
            added=rows.columns.get(ADDED),
            tile=tile.astype(np.int32),
            z=rows["z"].clip(-1, 1e3).astype(np.float32) if self.has_z else None,
            keys=np.zeros((n, 2), np.uint32) if "counted" in values else None,
            **values,
        )


def _shapes(method: Method | None, rows: Rows) -> Shapes:
    if method is not None:
        return weighted_shapes(method, rows)
    return Shapes(
        np.zeros(len(rows)), np.zeros(len(rows)), rows.columns.get(WEIGHT, np.ones(len(rows)))
    )


def set_variance(values: Array, of_lenses: bool = False) -> None:
    """Fill the last of (e1, e2, R, variance) from the others."""
    values[:, 3] = values[:, 2] ** 2 if of_lenses else (values[:, 0] ** 2 + values[:, 1] ** 2) / 2


@dataclass(frozen=True)
class Tiled:
    """A catalogue's sample in each redshift bin."""

    layers: list[SkyPoints]
    excluded: int
    n_of_z: Floats
    """(redshift bin, step of z): the sum of the weighted response. NaN without redshifts."""


def tile(
    inputs: Sequence[Input],
    choice: PatchChoice,
    store: Store,
    rng: np.random.Generator,
    threads: int,
    singly: bool = True,
) -> tuple[list[Tiled], PatchMap]:
    """Return catalogues that share their patches, and those."""
    catalogs = [each.rows for each in inputs]
    finder = Patches.of(catalogs, choice)
    counts = singly and any(rows.method and rows.method.symmetrizes for rows in catalogs)
    counts &= not any({WEIGHT, ID} & rows.subsample.columns.keys() for rows in catalogs)
    labels = max(
        rows.subsample[LABELS].shape[1] if LABELS in rows.subsample.columns else 0
        for rows in catalogs
    )
    packers = [
        Packer.of(each, finder, counts, labels, threads, _rows_in_region(each)) for each in inputs
    ]
    responses = list(map(_responses, inputs, packers))
    all_tiled = [
        _tiled(rows, packer, store, rng) for rows, packer in zip(catalogs, packers, strict=True)
    ]

    samples = [points for tiled in all_tiled for points in tiled.layers]
    occupied = sorted({t.patch for points in samples for t in points.tiles} - {-1})
    if finder.count > 1:
        check_count(len(occupied))
    if 1 < len(occupied) < finder.count:
        warn(
            f"{finder.count - len(occupied)} of {finder.count} patches are empty, and were left out"
        )
        number = {patch: i for i, patch in enumerate(occupied)}
        for points in samples:
            points.tiles[:] = [replace(t, patch=number.get(t.patch, -1)) for t in points.tiles]
    for tiled, response, packer in zip(all_tiled, responses, packers, strict=True):
        kept = occupied if packer.patches.count > 1 else []
        if response is not None:
            scales = (response.of_sample(i, kept) for i in range(packer.layers))
            tiled.layers[:] = [replace(points, scale=next(scales)) for points in tiled.layers]
    return all_tiled, finder.mapped(occupied, choice.column) if finder.count > 1 else PatchMap()


def calibration_fields(inputs: Sequence[Input]) -> dict[str, Any]:
    """Return what a result says of how its sources were calibrated."""
    subtracted = any(each.means for each in inputs)
    return calibration_of(
        *(each.rows.chunks.settings for each in inputs), mean_subtracted=subtracted
    )


def tracer_fields(catalogs: Sequence[Tiled]) -> dict[str, Any]:
    """Return what a result records of its samples."""
    ids = tuple(points.identity for tiled in catalogs for points in tiled.layers)
    return {"n_of_z": _z_table(catalogs), "tracer_ids": ids}


def _z_table(catalogs: Sequence[Tiled]) -> Floats | None:
    """Return z, and under it each redshift bin's n(z) with an integral of 1; None if there is
    none.
    """
    sums = np.vstack([tiled.n_of_z for tiled in catalogs]).clip(0)
    used = np.flatnonzero((sums > 0).any(axis=0))
    if not used.size:
        return None
    sums, total = sums[:, : used[-1] + 2], sums.sum(axis=1, keepdims=True)
    z = (np.arange(sums.shape[1]) + 0.5) * Z_STEP
    return np.vstack([z, sums / np.where(total > 0, total * Z_STEP, np.nan)])


def _rows_in_region(given: Input) -> float:
    if given.rows.method is None:
        return _LENSES_IN_TILE
    return _SOURCES_IN_TILE * max(len(given.tomography) / 2, 1)


def _responses(given: Input, packer: Packer) -> Responses | None:
    if packer.of_lenses or not given.rows.chunks.holds_copies:
        return None
    sums = given.rows.chunks.map_copies(CopySums.of, partial(packer.sample, given.efficiency))
    return Responses.of(CopySums.join(sums), packer.layers, packer.patches.count)


def _tiled(rows: SkyRows, packer: Packer, store: Store, rng: np.random.Generator) -> Tiled:
    size, sampled = rows.chunks.size, joined(packer(rows.subsample))
    pieces: Iterator[Array] = (records for chunk in rows.chunks.map(packer) for records in chunk)
    if has(sampled, "keys"):
        pieces = map(partial(_with_keys, rng), pieces)
    excluded = [rows.chunks.excluded]

    def inside(records: Array) -> Array:
        outside = int(np.count_nonzero(records["tile"] < 0))
        excluded.append(outside)
        return records.compress(records["tile"] >= 0) if outside else records

    kept: Iterator[Array] = map(inside, pieces)
    if has(sampled, "id"):
        kept = (_by_galaxy(bucket, rows.keeps_rows) for bucket in store.buckets(kept, "id", size))
    bundles = store.sort(((records, records["tile"]) for records in kept), size)

    tiles: list[list[Tile]] = [[] for _ in range(packer.layers)]
    n_of_z = np.full((packer.layers, round(MOST_Z / Z_STEP)), 0 if packer.has_z else np.nan, float)
    layer_of = np.where(sampled["tile"] < 0, -1, sampled["tile"] % packer.layers)
    spare = [sampled.compress(layer_of == i) for i in range(packer.layers)]
    identities = np.zeros((packer.layers, 1), np.int64)

    def described_tile(number: int) -> tuple[Array, Tile, int, Array | float]:
        bundle = bundles[number]
        records = records_of(bundle)
        xyz, response = records["xyz"].T.copy(), records["summed"][:, 2].astype(float)
        box = np.array([xyz.min(axis=1), xyz.max(axis=1)])
        scale = records["geometry"][:, 0].max() if has(records, "geometry") else 1
        patch = -1 if packer.follows_lenses else int(packer.regions.patch[number // packer.layers])
        described = Tile(bundle, len(records), patch, box, scale, response.sum())
        by_z = _histogram(records["z"], response, n_of_z.shape[1]) if packer.has_z else 0.0
        return records, described, xyz.view(np.int64).sum(), by_z

    each = ordered_map(described_tile, bundles, store.threads)
    for number, (records, one_tile, code, by_z) in zip(bundles, each, strict=True):
        layer = number % packer.layers
        tiles[layer].append(one_tile)
        identities[layer] += code  # which wraps round
        n_of_z[layer] += by_z
        # This bin is too rare for the subsample.
        if len(spare[layer]) < 100 and len(rows.subsample) < size:
            spare[layer] = np.concatenate([spare[layer], records[:100]])
    repeats = has(sampled, "id") and rows.keeps_rows
    layers = [
        SkyPoints(of_layer, sample, packer.of_lenses, repeats, identity=identity.item())
        for of_layer, sample, identity in zip(tiles, spare, identities, strict=True)
    ]
    return Tiled(layers, sum(excluded), n_of_z)


def _histogram(z: Array, weights: Floats, size: int) -> Array:
    """Share each row between the two nearest steps, which keeps the mean of redshifts on a grid."""
    known = (z >= 0) & (z < MOST_Z)
    place, weights = (z[known].astype(float) / Z_STEP - 0.5).clip(0, size - 1), weights[known]
    below = place.astype(int)
    above = np.bincount(below + 1, weights * (place - below), size + 1)
    return (np.bincount(below, weights * (below + 1 - place), size + 1) + above)[:-1]


def _with_keys(rng: np.random.Generator, records: Array) -> Array:
    records["keys"] = rng.integers(1 << 32, size=(len(records), 2), dtype=np.uint32)
    return records


def _by_galaxy(records: Array, keeps_rows: bool) -> Array:
    """Average each galaxy's rows; or put them in one place, each with its share."""
    if records["added"].any():  # a place is that of its first row, which should be its heaviest
        records = records.take(np.argsort(-records["summed"][:, 3], kind="stable"))
    galaxies = Galaxies.of(records["id"], records["xyz"], records["added"])
    whole = merged(records, galaxies, "summed")
    set_variance(whole["summed"])
    if not keeps_rows:
        return whole
    shares = whole.take(galaxies.of_row)
    shares["labels"] = records["labels"]
    shares["summed"][:, :3] = records["summed"][:, :3]
    shares["summed"] /= galaxies.divisors[galaxies.of_row, None]
    return shares
