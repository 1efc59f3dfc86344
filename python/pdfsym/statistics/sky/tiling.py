"""From the chunks of catalogues to their tiles, in bounded memory."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, warn
from pdfsym._base.threads import ordered_map
from pdfsym.catalogs.repeats import Galaxies
from pdfsym.catalogs.rows import Rows
from pdfsym.catalogs.shapes import Shapes
from pdfsym.files.lists import described
from pdfsym.files.shelves import Store, records_of
from pdfsym.fitting.methods import Method
from pdfsym.fitting.methods.mean import CappedMean
from pdfsym.statistics.reading import ADDED, ID, WEIGHT, directions_of, weighted_shapes
from pdfsym.statistics.records import has, merged, packed, stacked
from pdfsym.statistics.redshift import MOST_Z
from pdfsym.statistics.responses import CopySums, Responses

from .inputs import LABELS, SkyRows, mean_shears
from .patches import PatchChoice, Patches, PatchMap, check_count
from .points import SkyPoints, Tile
from .regions import Regions
from .tomography import WHOLE, Tomography

Z_STEP = 0.01
_SOURCES_IN_TILE, _LENSES_IN_TILE = 1 << 15, 1 << 11
_BLOCK = 1 << 15
_NO_LABEL = np.iinfo(np.int64).min  # of randoms


@dataclass(frozen=True)
class Input:
    """A catalogue, and how it enters a statistic."""

    rows: SkyRows
    tomography: Tomography = WHOLE
    subtracts_mean: bool = False
    """Whether each tomographic bin's mean shear is taken off."""
    may_be_strong: bool = False
    """Whether it also needs its shapes by the mean that takes over where the shear is strong."""
    geometry: Callable[[Rows], Floats] | None = None
    """Gives rows their distances, as the core takes them."""
    efficiency: Callable[[Floats], Floats] | None = None
    """How much a row counts in the response, by its redshift."""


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
) -> tuple[list[Tiled], PatchMap]:
    """Return catalogues that share their patches, and those."""
    catalogs = [each.rows for each in inputs]
    finder = Patches.of(catalogs, choice)
    counts = not any({WEIGHT, ID} & rows.few.columns.keys() for rows in catalogs)
    labels = max(
        rows.few[LABELS].shape[1] if LABELS in rows.few.columns else 0 for rows in catalogs
    )
    packers = [_Packer.of(each, finder, counts, labels, threads) for each in inputs]
    responses = list(map(_responses, inputs, packers))
    found = [_tiled(rows, own, store, rng) for rows, own in zip(catalogs, packers, strict=True)]

    samples = [points for tiled in found for points in tiled.layers]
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
    for tiled, own, packer in zip(found, responses, packers, strict=True):
        kept = occupied if packer.patches.count > 1 else []
        if own is not None:
            scales = (own.of_sample(i, kept) for i in range(packer.layers))
            tiled.layers[:] = [replace(points, scale=next(scales)) for points in tiled.layers]
    return found, finder.mapped(occupied, choice.column) if finder.count > 1 else PatchMap()


def calibration_fields(inputs: Sequence[Input]) -> dict[str, Any]:
    """Return what a result says of how its sources were calibrated."""
    subtracted = any(each.subtracts_mean for each in inputs)
    return described(*(each.rows.chunks.settings for each in inputs), mean_subtracted=subtracted)


def tracer_fields(catalogs: Sequence[Tiled]) -> dict[str, Any]:
    """Return what a result records of its samples."""
    ids = tuple(points.identity for tiled in catalogs for points in tiled.layers)
    return {"n_of_z": _z_table(catalogs), "tracer_ids": ids}


def _z_table(catalogs: Sequence[Tiled]) -> Floats | None:
    """Return z, and under it each redshift bin's n(z) with an integral of 1; None if there is
    none.
    """
    sums = np.vstack([tiled.n_of_z for tiled in catalogs]).clip(0)
    if not (used := np.flatnonzero((sums > 0).any(axis=0))).size:
        return None
    sums, total = sums[:, : used[-1] + 2], sums.sum(axis=1, keepdims=True)
    z = (np.arange(sums.shape[1]) + 0.5) * Z_STEP
    return np.vstack([z, sums / np.where(total > 0, total * Z_STEP, np.nan)])


@dataclass(frozen=True)
class _Packer:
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
    means: Array | None = None
    """The complex shear that is taken off each redshift bin."""

    @classmethod
    def of(
        cls, given: Input, patches: Patches, counts: bool, labels: int, threads: int
    ) -> "_Packer":
        rows = given.rows

        def with_unit(method: Method | None) -> tuple[Method | None, float]:
            return method, np.abs(_shapes(method, rows.few).R).mean() or 1.0

        method = rows.method and rows.method.settled(rows.few)
        methods = {"summed": with_unit(method and method.averaged(rows.few))}
        if counts:
            is_average = methods["summed"][0] is method
            methods["counted"] = methods["summed"] if is_average else with_unit(method)
        if given.may_be_strong and method and np.isfinite(method.linear_to):
            methods["strong"] = with_unit(CappedMean.of(rows.few))

        most = _SOURCES_IN_TILE * max(len(given.tomography) / 2, 1) if method else _LENSES_IN_TILE
        if follows_lenses := patches.of_lenses and method is not None:
            patches = Patches()
        xyz, share = directions_of(rows.few), len(rows.few) / rows.chunks.size
        regions = Regions(xyz, patches(rows.few, xyz), patches.count, most * share)
        layout = patches, regions, given.tomography, given.geometry
        packer = cls(methods, *layout, rows.has_z, labels, threads, follows_lenses)
        if not given.subtracts_mean:
            return packer
        return replace(packer, means=mean_shears(rows, methods["summed"][0], given.tomography))

    @property
    def layers(self) -> int:
        return len(self.tomography)

    @property
    def of_lenses(self) -> bool:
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
        tile = np.where((layer := self.tomography(rows)) < 0, -1, tile + layer)
        values: dict[str, Array] = {}
        for field, (method, unit) in self.methods.items():
            values[field] = np.zeros((n, 5 if field == "counted" else 4), np.float32)
            if field == "counted" and method is self.methods["summed"][0]:
                values[field][:, :3] = values["summed"][:, :3]
                continue
            shapes = _shapes(method, rows)
            shapes = shapes if self.means is None else shapes.unlensed(self.means[layer])
            own = stacked(shapes)[:, : 5 if field == "counted" else 3]
            values[field][:, : own.shape[1]] = own / unit
            if field != "counted":
                _set_variance(values[field], self.of_lenses)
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


def _set_variance(values: Array, of_lenses: bool = False) -> None:
    values[:, 3] = values[:, 2] ** 2 if of_lenses else (values[:, 0] ** 2 + values[:, 1] ** 2) / 2


def _apply(rows: Rows, packer: _Packer) -> list[Array]:
    return packer(rows)


def _responses(given: Input, packer: _Packer) -> Responses | None:
    if packer.of_lenses or not given.rows.chunks.holds_copies:
        return None
    sums = given.rows.chunks.map_copies(CopySums.of, partial(packer.sample, given.efficiency))
    return Responses.of(CopySums.join(sums), packer.layers, packer.patches.count)


def _tiled(rows: SkyRows, packer: _Packer, store: Store, rng: np.random.Generator) -> Tiled:
    size, few = rows.chunks.size, np.concatenate(packer(rows.few))
    pieces: Iterator[Array] = (
        records for chunk in rows.chunks.map(_apply, packer) for records in chunk
    )
    if has(few, "keys"):
        pieces = _with_keys(pieces, size, rng)
    excluded = [rows.chunks.excluded]

    def inside(records: Array) -> Array:
        excluded.append(outside := int(np.count_nonzero(records["tile"] < 0)))
        return records.compress(records["tile"] >= 0) if outside else records

    kept: Iterator[Array] = map(inside, pieces)
    if has(few, "id"):
        kept = (_by_galaxy(lot, rows.keeps_rows) for lot in store.buckets(kept, "id", size))
    bundles = store.sort(((records, records["tile"]) for records in kept), size)

    tiles: list[list[Tile]] = [[] for _ in range(packer.layers)]
    n_of_z = np.full((packer.layers, round(MOST_Z / Z_STEP)), 0 if packer.has_z else np.nan, float)
    spare = [
        few[(few["tile"] >= 0) & (few["tile"] % packer.layers == i)] for i in range(packer.layers)
    ]
    identities = np.zeros((packer.layers, 1), np.int64)
    for number, bundle in bundles.items():
        records, (region, layer) = records_of(bundle), divmod(number, packer.layers)
        xyz, response = records["xyz"].T.copy(), records["summed"][:, 2].astype(float)
        box = np.array([xyz.min(axis=1), xyz.max(axis=1)])
        scale = records["geometry"][:, 0].max() if has(records, "geometry") else 1
        patch = -1 if packer.follows_lenses else int(packer.regions.patch[region])
        tiles[layer].append(Tile(bundle, len(records), patch, box, scale, response.sum()))
        identities[layer] += xyz.view(np.int64).sum()  # which wraps round
        if len(spare[layer]) < 100 and len(rows.few) < size:  # a bin too rare for the subsample
            spare[layer] = np.concatenate([spare[layer], records[:100]])
        if packer.has_z:
            n_of_z[layer] += _histogram(records["z"], response, n_of_z.shape[1])
    repeats = has(few, "id") and rows.keeps_rows
    layers = [
        SkyPoints(own, sample, packer.of_lenses, repeats, identity=identity.item())
        for own, sample, identity in zip(tiles, spare, identities, strict=True)
    ]
    return Tiled(layers, sum(excluded), n_of_z)


def _histogram(z: Array, weights: Floats, size: int) -> Array:
    """Share each row between the two nearest steps, which keeps the mean of redshifts on a grid."""
    known = (z >= 0) & (z < MOST_Z)
    place, weights = (z[known].astype(float) / Z_STEP - 0.5).clip(0, size - 1), weights[known]
    below = place.astype(int)
    above = np.bincount(below + 1, weights * (place - below), size + 1)
    return (np.bincount(below, weights * (below + 1 - place), size + 1) + above)[:-1]


def _with_keys(pieces: Iterator[Array], size: int, rng: np.random.Generator) -> Iterator[Array]:
    """Give row i the words i and size + i of the stream, however the rows come in pieces."""
    first = copy.deepcopy(rng)
    for start in range(0, size, 1 << 20):
        rng.integers(1 << 32, size=min(size - start, 1 << 20), dtype=np.uint32)
    for records in pieces:
        for column, stream in enumerate((first, rng)):
            records["keys"][:, column] = stream.integers(
                1 << 32, size=len(records), dtype=np.uint32
            )
        yield records


def _by_galaxy(records: Array, keeps_rows: bool) -> Array:
    """Average each galaxy's rows; or put them in one place, each with its share."""
    if records["added"].any():  # a place is that of its first row, which should be its heaviest
        records = records.take(np.argsort(-records["summed"][:, 3], kind="stable"))
    galaxies = Galaxies.of(records["id"], records["xyz"], records["added"])
    fields = [field for field in ("summed", "strong") if has(records, field)]
    whole = merged(records, galaxies, *fields)
    for field in fields:
        _set_variance(whole[field])
    if not keeps_rows:
        return whole
    shares = whole.take(galaxies.of_row)
    shares["labels"] = records["labels"]
    for field in fields:
        shares[field][:, :3] = records[field][:, :3]
        shares[field] /= galaxies.divisors[galaxies.of_row, None]
    return shares
