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
from pdfsym.files.shelves import Store, records_of
from pdfsym.fitting.methods import Method
from pdfsym.fitting.methods.mean import CappedMean
from pdfsym.statistics.reading import ADDED, ID, WEIGHT, directions_of, weighted_shapes
from pdfsym.statistics.records import has, merged, packed, stacked
from pdfsym.statistics.redshift import MOST_Z
from pdfsym.statistics.responses import CopySums, Responses

from .inputs import LABELS, SkyRows
from .patches import Patches, check_count
from .points import SkyPoints, Tile
from .regions import Regions
from .tomography import WHOLE, Tomography

Z_STEP = 0.01
_SOURCES_IN_TILE, _LENSES_IN_TILE = 1 << 15, 1 << 11
_BLOCK = 1 << 15
_NO_LABEL = np.iinfo(np.int64).min  # of randoms


@dataclass(frozen=True)
class Plan:
    """How all catalogues of one statistic are laid out."""

    store: Store
    rng: np.random.Generator
    threads: int
    exclude: tuple[str, ...]
    id_column: str | None
    tomography: Tomography = WHOLE
    geometry: Callable[[Floats, bool], Floats] | None = None
    """Takes redshifts, and whether they are of lenses."""
    may_be_strong: bool = False
    efficiency: Callable[[Floats], Floats] | None = None
    """How much a source counts, by its redshift."""

    @property
    def keeps_rows(self) -> bool:
        """Whether rows of one id stay apart, as their labels differ."""
        return bool(set(self.exclude) - {self.id_column})


@dataclass(frozen=True)
class Tiled:
    """A catalogue's points in each redshift bin."""

    layers: list[SkyPoints]
    excluded: int
    n_of_z: Floats
    """(redshift bin, step of z): the sum of the weighted response. NaN without redshifts."""
    responses: Responses | None = None
    """Of each redshift bin, if the catalogue has sheared copies."""


def tile(
    catalogs: Sequence[SkyRows], patches: int | str | None, plan: Plan
) -> tuple[list[Tiled], int]:
    """Return catalogues that share their patches, and the number of those."""
    finder = Patches.of(catalogs, patches)
    counts = not any({WEIGHT, ID} & rows.few.columns.keys() for rows in catalogs)
    found = [_tiled(rows, _Packer.of(rows, finder, plan, counts), plan) for rows in catalogs]
    if patches is None:
        return found, 1
    occupied = sorted({t.patch for tiled in found for points in tiled.layers for t in points.tiles})
    check_count(len(occupied))
    if len(occupied) < finder.count:
        warn(
            f"{finder.count - len(occupied)} of {finder.count} patches are empty, and were left out"
        )
        for points in (points for tiled in found for points in tiled.layers):
            points.tiles[:] = [replace(t, patch=occupied.index(t.patch)) for t in points.tiles]
        found = [
            replace(each, responses=each.responses and each.responses.of_patches(occupied))
            for each in found
        ]
    return found, len(occupied)


def z_table(catalogs: Sequence[Tiled]) -> Floats | None:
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
    geometry: Callable[[Floats, bool], Floats] | None
    has_z: bool
    labels: int
    threads: int

    @classmethod
    def of(cls, rows: SkyRows, patches: Patches, plan: Plan, counts: bool) -> "_Packer":
        def with_unit(method: Method | None) -> tuple[Method | None, float]:
            return method, np.abs(_shapes(method, rows.few).R).mean() or 1.0

        method = rows.method and rows.method.settled(rows.few)
        methods = {"summed": with_unit(method and method.averaged(rows.few))}
        if counts:
            is_average = methods["summed"][0] is method
            methods["counted"] = methods["summed"] if is_average else with_unit(method)
        if plan.may_be_strong and method and np.isfinite(method.linear_to):
            methods["strong"] = with_unit(CappedMean.of(rows.few))

        most = _SOURCES_IN_TILE * max(len(plan.tomography) / 2, 1) if method else _LENSES_IN_TILE
        xyz, share = directions_of(rows.few), len(rows.few) / rows.chunks.size
        regions = Regions(xyz, patches(rows.few, xyz), patches.count, most * share)
        layout = patches, regions, plan.tomography, plan.geometry
        return cls(methods, *layout, rows.has_z, len(plan.exclude), plan.threads)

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
        layer, count = self._layer(rows), self.patches.count
        patch = self.patches(rows, directions_of(rows)).clip(max=count - 1)
        weight = 1.0 if efficiency is None else efficiency(rows["z"])
        return np.where(layer < 0, -1, layer * count + patch), weight

    def _layer(self, rows: Rows) -> Array:
        layer = self.tomography(rows)
        if self.geometry is None:
            return layer
        # A code for "unknown", such as −1 or 99, is no redshift.
        return np.where((rows["z"] > 0) & (rows["z"] < MOST_Z), layer, -1)

    def _pack(self, rows: Rows) -> Array:
        xyz, n = directions_of(rows), len(rows)
        tile = self.regions(xyz, self.patches(rows, xyz)) * self.layers
        tile = np.where((layer := self._layer(rows)) < 0, -1, tile + layer)
        values: dict[str, Array] = {}
        for field, (method, unit) in self.methods.items():
            values[field] = np.zeros((n, 5 if field == "counted" else 4), np.float32)
            if field == "counted" and method is self.methods["summed"][0]:
                values[field][:, :3] = values["summed"][:, :3]
                continue
            own = stacked(_shapes(method, rows))[:, : 5 if field == "counted" else 3]
            values[field][:, : own.shape[1]] = own / unit
            if field != "counted":
                _set_variance(values[field], self.of_lenses)
        labels = rows.columns.get(LABELS, np.full((n, self.labels), _NO_LABEL))
        return packed(
            xyz=xyz,
            geometry=self.geometry and self.geometry(rows["z"], self.of_lenses),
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


def _tiled(rows: SkyRows, packer: _Packer, plan: Plan) -> Tiled:
    responses = None
    if rows.chunks.holds_copies and not packer.of_lenses:
        sums = rows.chunks.map_copies(CopySums.of, partial(packer.sample, plan.efficiency))
        responses = Responses.of(CopySums.join(sums), packer.layers, packer.patches.count)
    size, few = rows.chunks.size, np.concatenate(packer(rows.few))
    pieces: Iterator[Array] = (
        records for chunk in rows.chunks.map(_apply, packer) for records in chunk
    )
    if has(few, "keys"):
        pieces = _with_keys(pieces, size, plan.rng)
    excluded = [rows.chunks.excluded]

    def inside(records: Array) -> Array:
        excluded.append(outside := int(np.count_nonzero(records["tile"] < 0)))
        return records.compress(records["tile"] >= 0) if outside else records

    kept: Iterator[Array] = map(inside, pieces)
    if has(few, "id"):
        kept = (_by_galaxy(lot, plan.keeps_rows) for lot in plan.store.buckets(kept, "id", size))
    bundles = plan.store.sort(((records, records["tile"]) for records in kept), size)

    tiles: list[list[Tile]] = [[] for _ in range(packer.layers)]
    n_of_z = np.full((packer.layers, round(MOST_Z / Z_STEP)), 0 if packer.has_z else np.nan, float)
    spare = [
        few[(few["tile"] >= 0) & (few["tile"] % packer.layers == i)] for i in range(packer.layers)
    ]
    for number, bundle in bundles.items():
        records, (region, layer) = records_of(bundle), divmod(number, packer.layers)
        box = np.array([(axis.min(), axis.max()) for axis in records["xyz"].T.copy()]).T
        scale = records["geometry"][:, 0].max() if has(records, "geometry") else 1
        tiles[layer].append(
            Tile(bundle, len(records), int(packer.regions.patch[region]), box, scale)
        )
        if len(spare[layer]) < 100 and len(rows.few) < size:  # a bin too rare for the subsample
            spare[layer] = np.concatenate([spare[layer], records[:100]])
        if packer.has_z:
            known = (records["z"] >= 0) & (records["z"] < MOST_Z)
            steps = (records["z"][known] / Z_STEP).astype(int)
            n_of_z[layer] += np.bincount(steps, records["summed"][known, 2], n_of_z.shape[1] + 1)[
                :-1
            ]
    repeats = has(few, "id") and plan.keeps_rows
    layers = [
        SkyPoints(own, sample, packer.of_lenses, repeats)
        for own, sample in zip(tiles, spare, strict=True)
    ]
    return Tiled(layers, sum(excluded), n_of_z, responses)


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
