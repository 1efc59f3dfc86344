"""From the chunks of catalogues to their tiles, in bounded memory."""

import copy
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, warn
from pdfsym._base.threads import ordered_map
from pdfsym.catalogs.repeats import Galaxies
from pdfsym.catalogs.rows import Rows
from pdfsym.files.lists import described
from pdfsym.files.runs.store import Store, joined, records_of
from pdfsym.statistics.reading import ID, WEIGHT
from pdfsym.statistics.records import has, merged
from pdfsym.statistics.redshift import MOST_Z
from pdfsym.statistics.responses import CopySums, Responses

from .inputs import LABELS, SkyRows
from .packing import Input, Packer, set_variance
from .patches import PatchChoice, Patches, PatchMap, check_count
from .points import SkyPoints, Tile

Z_STEP = 0.01
_SOURCES_IN_TILE, _LENSES_IN_TILE = 1 << 15, 1 << 11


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
    counts = singly and not any({WEIGHT, ID} & rows.subsample.columns.keys() for rows in catalogs)
    labels = max(
        rows.subsample[LABELS].shape[1] if LABELS in rows.subsample.columns else 0
        for rows in catalogs
    )
    packers = [
        Packer.of(each, finder, counts, labels, threads, _rows_in_region(each)) for each in inputs
    ]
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


def _rows_in_region(given: Input) -> float:
    if given.rows.method is None:
        return _LENSES_IN_TILE
    return _SOURCES_IN_TILE * max(len(given.tomography) / 2, 1)


def _apply(rows: Rows, packer: Packer) -> list[Array]:
    return packer(rows)


def _responses(given: Input, packer: Packer) -> Responses | None:
    if packer.of_lenses or not given.rows.chunks.holds_copies:
        return None
    sums = given.rows.chunks.map_copies(CopySums.of, partial(packer.sample, given.efficiency))
    return Responses.of(CopySums.join(sums), packer.layers, packer.patches.count)


def _tiled(rows: SkyRows, packer: Packer, store: Store, rng: np.random.Generator) -> Tiled:
    size, sampled = rows.chunks.size, joined(packer(rows.subsample))
    pieces: Iterator[Array] = (
        records for chunk in rows.chunks.map(_apply, packer) for records in chunk
    )
    if has(sampled, "keys"):
        pieces = _with_keys(pieces, size, rng)
    excluded = [rows.chunks.excluded]

    def inside(records: Array) -> Array:
        excluded.append(outside := int(np.count_nonzero(records["tile"] < 0)))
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
        records = records_of(bundle := bundles[number])
        xyz, response = records["xyz"].T.copy(), records["summed"][:, 2].astype(float)
        box = np.array([xyz.min(axis=1), xyz.max(axis=1)])
        scale = records["geometry"][:, 0].max() if has(records, "geometry") else 1
        patch = -1 if packer.follows_lenses else int(packer.regions.patch[number // packer.layers])
        own = Tile(bundle, len(records), patch, box, scale, response.sum())
        by_z = _histogram(records["z"], response, n_of_z.shape[1]) if packer.has_z else 0.0
        return records, own, xyz.view(np.int64).sum(), by_z

    each = ordered_map(described_tile, bundles, store.threads)
    for number, (records, own, code, by_z) in zip(bundles, each, strict=True):
        tiles[layer := number % packer.layers].append(own)
        identities[layer] += code  # which wraps round
        n_of_z[layer] += by_z
        # This bin is too rare for the subsample.
        if len(spare[layer]) < 100 and len(rows.subsample) < size:
            spare[layer] = np.concatenate([spare[layer], records[:100]])
    repeats = has(sampled, "id") and rows.keeps_rows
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
    whole = merged(records, galaxies, "summed")
    set_variance(whole["summed"])
    if not keeps_rows:
        return whole
    shares = whole.take(galaxies.of_row)
    shares["labels"] = records["labels"]
    shares["summed"][:, :3] = records["summed"][:, :3]
    shares["summed"] /= galaxies.divisors[galaxies.of_row, None]
    return shares
