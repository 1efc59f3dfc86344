"""The tiles of a coadd, which share the pixels along their borders."""

import base64
import zlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array, Floats, filled
from pdfsym._base.columns import as_table

from .copies import unsheared
from .flags import Flag
from .positions import unit_vectors

# Two frames share their noise if, of the fainter half of the rows in their overlap, most lie this
# close to a row of the other, and the SNRs of those typically differ by under this.
_SAME_PLACE, _SAME_SNR = np.radians(0.3 / 3600), 0.35
_OTHER_SNR = 0.95  # the typical difference if the noise is independent
_LEAST_ROWS = 8
# A frame that meets more others is one of a deep stack, whose many pairs are not worth comparing.
_MOST_NEIGHBOURS = 64
# Rows this near to an edge have lost their weight, and have no match.
_RIM = np.radians(2 / 3600)
FOOTPRINT, BLANK = "footprint", "blank_cells"
"""In meta: ra and dec of each of a frame's corners, and any of its cells that hold no data."""
# A frame has so many cells along each axis, and each is judged by so many pixels along each of its.
_CELLS, _SAMPLES = 128, 3


def blank_cells(bad: Array) -> dict[str, str]:
    """Return the entry of a catalogue's meta that says where most of its frame's pixels are bad."""
    shares = (np.arange(_CELLS * _SAMPLES) + 0.5) / (_CELLS * _SAMPLES)
    rows, columns = ((shares * size).astype(int) for size in bad.shape)
    sampled = bad[rows][:, columns].reshape(_CELLS, _SAMPLES, _CELLS, _SAMPLES)
    blank = sampled.mean(axis=(1, 3)) > 0.5
    packed = zlib.compress(np.packbits(blank).tobytes())
    return {BLANK: base64.urlsafe_b64encode(packed).decode()} if blank.any() else {}


def trim_tiles(catalogs: Sequence[Any], *, tiles: bool | None = None) -> list[Table]:
    """Give each part of the sky to one of the tiles of a coadd that cover it.

    Parameters
    ----------
    catalogs
        From `measure_scene` or `measure_image`, each of one frame with a WCS.
    tiles
        Whether frames that overlap are tiles. By default they are if they show the same noise
        there, which repeated exposures do not, and meet no more than 64 others.

    Returns
    -------
    list of astropy.table.Table
        The same rows. Those that lie deeper inside another tile's data have the flag OTHER_TILE.

    Examples
    --------
    >>> sky = pdfsym.mocks.Sky(size=512, centre=(30, 0)).draw(seed=0)
    >>> parts = np.s_[:, :300], np.s_[:, 200:]
    >>> tiles = [pdfsym.measure_scene(sky.image[at], sky.psf, wcs=sky.wcs[at]) for at in parts]
    >>> left, right = pdfsym.trim_tiles(tiles)
    >>> bool(left["x"][left["flags"] == 0].max() < 250)
    True
    """
    tables = [as_table(catalog) for catalog in catalogs]
    for i, table in enumerate(tables):
        if len(table.meta.get(FOOTPRINT, ())) != 8:
            raise ValueError(
                f"catalogue {i} does not record its frame's corners: measure one frame with its "
                "WCS, and keep the table's meta"
            )
    metas = [table.meta for table in tables]
    for i, trimmed in list(trimmed_tiles(metas, tables.__getitem__, tiles)):
        tables[i] = trimmed
    return tables


def trimmed_tiles(
    metas: Sequence[Mapping[str, Any]], load: Callable[[int], Table], tiles: bool | None
) -> Iterator[tuple[int, Table]]:
    """Yield the number and the flagged catalogue of each frame that loses rows to another."""
    if tiles is False or len(metas) < 2:
        return
    from scipy.cluster.hierarchy import DisjointSet
    from scipy.spatial import KDTree

    outlines = [_Outline(meta[FOOTPRINT], meta.get(BLANK)) for meta in metas]
    load = lru_cache(16)(load)
    centres = np.array([outline.centre for outline in outlines])
    near = KDTree(centres).query_ball_point(centres, 2 * max(each.radius for each in outlines))
    met = [
        [j for j in js if j != i and outlines[i].may_meet(outlines[j])] for i, js in enumerate(near)
    ]
    # Tiles that only touch at a corner have too few rows to tell, but are joined through others.
    coadds = DisjointSet(range(len(outlines)))
    for i, j in ((i, j) for i, others in enumerate(met) for j in others if i < j):
        if not tiles and max(len(met[i]), len(met[j])) > _MOST_NEIGHBOURS:
            continue
        if (
            tiles
            or coadds.connected(i, j)
            or _share_noise(*((load(k), outlines[k]) for k in (i, j)))
        ):
            coadds.merge(i, j)
    for i, others in enumerate(met):
        rivals = [j for j in others if coadds.connected(i, j)]
        if not rivals:
            continue
        xyz = _directions(load(i))
        depth = outlines[i].depth(xyz)
        # Of two tiles in which a row lies equally deep, the earlier keeps it.
        deeper = [outlines[j].depth(xyz) > depth * (1 + np.sign(j - i) * 1e-6) for j in rivals]
        lost = np.any(deeper, axis=0)
        if lost.any():
            table = load(i).copy(copy_data=False)
            table["flags"] = table["flags"] | Flag.OTHER_TILE.value * lost.astype(np.int32)
            yield i, table


class _Outline:
    """A frame's four edges, as great circles, and the blank cells between them."""

    def __init__(self, corners: Sequence[float], blank: str | None) -> None:
        self._blank = blank
        self._corners = points = unit_vectors(*np.reshape(corners, (4, 2)).T).T
        self.centre = points.mean(axis=0)
        self.radius = float(np.linalg.norm(points - self.centre, axis=1).max())
        normals = np.cross(points, np.roll(points, -1, axis=0) - points)
        inward = np.sign(normals @ self.centre) / np.linalg.norm(normals, axis=1)
        self._normals = normals * inward[:, None]

    def may_meet(self, other: "_Outline") -> bool:
        """Say whether no edge of either has all of the other outside it."""
        pairs = (self, other), (other, self)
        return all((a._normals @ b._corners.T > 0).any(axis=1).all() for a, b in pairs)

    def depth(self, xyz: Floats) -> Floats:
        """Return about the distance to the nearest edge or blank cell, and 0 outside.

        The other edges count too, so that tiles with an edge in common do not tie along it.
        """
        distances = np.nan_to_num(xyz @ self._normals.T)
        inside = (distances > 0).all(axis=1)
        distances = np.maximum(distances, 1e-30)
        return inside / ((1 / distances).sum(axis=1) + 1 / self._from_blank(*distances.T))

    def _from_blank(self, bottom: Floats, right: Floats, top: Floats, left: Floats) -> Any:
        """Take the distances to the edges. In a blank cell it is small but over 0, so that a place
        that is blank in two tiles still goes to one of them.
        """
        if self._blank is None:
            return np.inf
        from scipy import ndimage

        packed = np.frombuffer(zlib.decompress(base64.urlsafe_b64decode(self._blank)), np.uint8)
        has_data = np.unpackbits(packed).reshape(_CELLS, _CELLS) == 0
        sides = np.linalg.norm(self._corners[[3, 1]] - self._corners[0], axis=1) / _CELLS
        clearance = ndimage.distance_transform_edt(has_data, sides) - sides.min() / 2
        places = np.array([bottom / (bottom + top), left / (left + right)]) * _CELLS - 0.5
        between = ndimage.map_coordinates(clearance, places, order=1, mode="nearest")
        return np.maximum(between, sides.min() / 100)


def _directions(table: Table) -> Floats:
    return unit_vectors(filled(table["ra"]), filled(table["dec"])).T


def _share_noise(*frames: tuple[Table, _Outline]) -> bool:
    from scipy.spatial import KDTree

    def in_overlap(table: Table) -> tuple[Floats, Array]:
        table = unsheared(table)
        xyz, snr = _directions(table), filled(table["snr_f" if "G1" in table.colnames else "snr"])
        inside = np.all([outline.depth(xyz) > _RIM for _, outline in frames], axis=0)
        inside &= (np.asarray(table["flags"]) & ~Flag.BLENDED.value == 0) & (snr > 0)
        return xyz[inside], snr[inside]

    (xyz, snr), (other_xyz, other_snr) = (in_overlap(table) for table, _ in frames)
    if min(len(snr), len(other_snr)) < _LEAST_ROWS:
        return False
    faint = snr <= max(np.median(snr), np.sort(snr)[_LEAST_ROWS - 1])
    distance, nearest = KDTree(other_xyz).query(xyz[faint])
    close = distance < _SAME_PLACE
    if close.mean() < 0.5:
        return False
    ours, theirs = snr[faint][close], other_snr[nearest[close]]
    # The noise that was added to copies is each tile's own.
    added = max(table.meta.get("added_variance", 0) for table, _ in frames)
    limit = np.sqrt(_SAME_SNR**2 + _OTHER_SNR**2 * added)
    return bool(np.median(np.abs(ours - theirs * np.median(ours / theirs))) < limit)
