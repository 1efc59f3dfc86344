"""Sums over the pairs in a bin of separation, by the core or TreeCorr, here or on a cluster."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, reduce
from operator import add
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Floats, optional_import
from pdfsym._base.subsamples import subsample
from pdfsym._base.tasks import spread
from pdfsym._base.threads import ordered_map
from pdfsym.catalogs.sphere import chord, directions

from .patches import PatchSums
from .points import SkyPoints

# The sums of a bin start with these two; a tally's follow.
PAIRS, STEPS, TALLY = 0, 1, slice(2, None)

_PAIRS_IN_PIECE = 2e6
_MOST_POINTS_IN_PIECE = 1 << 13
_ESTIMATE_POINTS = 6000


@dataclass(frozen=True)
class BinPairs:
    """The pairs between two sets of points, or within one, whose separation is in [least, most)."""

    first: SkyPoints
    second: SkyPoints | None
    about_lenses: bool
    least: float
    most: float
    patches: int
    pairs: float
    """A rough number of them."""
    lots: int = 1
    """Points get one of this many lots at random, and pair only with their own."""


def estimate_pairs(first: SkyPoints, second: SkyPoints | None, edges: Floats) -> Floats:
    """Estimate the pairs in each bin from subsamples."""
    from scipy.spatial import KDTree

    ends = (first, first if second is None else second)
    if not all(map(len, ends)):
        return np.zeros(len(edges) - 1)
    trees = [KDTree(end.xyz.T[subsample(len(end), _ESTIMATE_POINTS)]) for end in ends]
    scale = 1 if first.geometry is None else np.sqrt(np.mean(first.geometry[0] ** 2))
    within = trees[0].count_neighbors(trees[1], np.maximum(chord(edges * scale), 1e-11))
    share = trees[0].n / len(ends[0]) * trees[1].n / len(ends[1])
    return np.diff(within) / share / (2 if second is None else 1)


@dataclass
class Runner:
    """Where the sums are done."""

    threads: int
    client: Any = None
    _sent: dict[SkyPoints | None, Any] = field(default_factory=lambda: {None: None})
    _index: Callable[..., _core.SkyCatalog] = field(default_factory=lambda: lru_cache(2)(_index))

    def walk(self, bin_: BinPairs, tally: Callable[[], _core.Tally]) -> PatchSums:
        """Visit every pair of like lot."""
        sizes = np.bincount(bin_.first.patch, minlength=bin_.patches)
        each = _PAIRS_IN_PIECE * len(bin_.first) * bin_.lots / max(bin_.pairs, 1)
        step = int(np.clip(each, 1, _MOST_POINTS_IN_PIECE))
        pieces = [
            (patch, begin, min(begin + step, end))
            for patch, end in enumerate(np.cumsum(sizes).tolist())
            for begin in range(end - sizes[patch], end, step)
        ]
        return self._share(
            _walk, bin_, pieces, tally, self._index if self.client is None else _index
        )

    def treecorr(self, bin_: BinPairs, slop: tuple[float, float]) -> PatchSums:
        """Return the sums of a MeanTally. `slop` is TreeCorr's in ln θ, and in angle."""
        return self._share(_treecorr, bin_, list(range(bin_.patches)), slop)

    def _share(
        self, work: Callable[..., PatchSums], bin_: BinPairs, pieces: list[Any], *more: Any
    ) -> PatchSums:
        """Give each task a run of the pieces, which are in order of patch."""
        if self.client is None:
            return work(bin_, pieces, self.threads, *more)
        for end in {bin_.first, bin_.second} - self._sent.keys():
            self._sent[end] = self.client.scatter(end, broadcast=True, hash=False)
        rest = (bin_.about_lenses, bin_.least, bin_.most, bin_.patches, bin_.pairs, bin_.lots)
        remote = self.client.submit(
            BinPairs, self._sent[bin_.first], self._sent[bin_.second], *rest
        )
        count = min(len(pieces), max(sum(self.client.nthreads().values()), 1))
        cuts = [len(pieces) * i // count for i in range(count + 1)]
        tasks = [(remote, pieces[cuts[i] : cuts[i + 1]], self.threads, *more) for i in range(count)]
        found = dict(spread(work, tasks, self.client, "pairs", "tasks"))
        return reduce(add, (found[i] for i in range(count)))


def _index(points: SkyPoints, patches: int, lots: int) -> _core.SkyCatalog:
    lot = (points.keys[1] % lots).astype(np.int32)
    return _core.SkyCatalog(
        points.xyz,
        points.values,
        points.keys[0],
        points.patch,
        patches,
        lot,
        points.labels.T,
        points.geometry,
    )


def _walk(
    bin_: BinPairs,
    pieces: Sequence[tuple[int, int, int]],
    threads: int,
    tally: Callable[[], _core.Tally],
    index: Callable[..., _core.SkyCatalog],
) -> PatchSums:
    first = index(bin_.first, bin_.patches, bin_.lots)
    second = first if bin_.second is None else index(bin_.second, bin_.patches, bin_.lots)

    def work(piece: tuple[int, int, int]) -> Any:
        return _core.tally_pairs(
            first, second, bin_.about_lenses, bin_.least, bin_.most, *piece, tally()
        )

    sums = PatchSums.zeros(bin_.patches, 2 + tally().size)
    for piece, found in zip(pieces, ordered_map(work, pieces, threads), strict=True):
        sums.include(piece[0], *found)
    return sums


class _TreePatch:
    """One patch of points, as TreeCorr takes it."""

    def __init__(self, points: SkyPoints, is_lens: bool) -> None:
        ra, dec = directions(points.xyz)
        columns = {}
        if not is_lens:
            # With weight N and shear G/N, TreeCorr sums both G G′ and N N′.
            G1, G2, N = points.estimators[:3].astype(float)
            N[np.abs(N) < 1e-12] = 1e-12
            columns = {"g1": G1 / N, "g2": G2 / N, "w": N, "wpos": np.ones_like(N)}
        treecorr = optional_import("treecorr", "sky")
        self.catalog = treecorr.Catalog(ra=ra, dec=dec, ra_units="deg", dec_units="deg", **columns)
        self.centre = points.xyz.mean(axis=1)
        self.radius = np.linalg.norm(points.xyz.T - self.centre, axis=1).max()


def _treecorr(
    bin_: BinPairs, firsts: Sequence[int], threads: int, slop: tuple[float, float]
) -> PatchSums:
    treecorr = optional_import("treecorr", "sky")
    ends = (bin_.first, bin_.second or bin_.first)
    least, most = chord(max(bin_.least, 1e-11)), chord(bin_.most)
    kind = treecorr.NGCorrelation if bin_.about_lenses else treecorr.GGCorrelation
    slops = {"bin_slop": slop[0] / np.log(most / least), "angle_slop": slop[1]}
    found = kind(min_sep=least, max_sep=most, nbins=1, verbose=0, **slops)

    def patches(points: SkyPoints, is_lens: bool) -> dict[int, _TreePatch]:
        return {
            p: _TreePatch(points.take(points.patch == p), is_lens) for p in np.unique(points.patch)
        }

    ones = patches(ends[0], bin_.about_lenses)
    others = ones if bin_.second is None else patches(ends[1], False)
    sums = PatchSums.zeros(bin_.patches, 6)
    if bin_.pairs < _PAIRS_IN_PIECE * bin_.patches:
        threads = 1  # waking TreeCorr's threads for each pair of patches would take longer
    for p, one in ((p, ones[p]) for p in firsts if p in ones):
        for q, other in others.items():
            gap = np.linalg.norm(one.centre - other.centre) - one.radius - other.radius
            if gap > most or (bin_.second is None and q < p):
                continue
            found.clear()
            if one is other:
                found.process_auto(one.catalog, num_threads=threads)
            else:
                found.process_cross(one.catalog, other.catalog, num_threads=threads)
            sums.include(p, np.array([q]), _tree_sums(found, bin_)[None])
    for patch in (*ones.values(), *others.values()):
        patch.catalog.clear_cache()  # a tree would else live until the next garbage collection
    return sums


def _tree_sums(found: Any, bin_: BinPairs) -> Floats:
    pairs, weight = found.npairs[0], found.weight[0]
    if bin_.about_lenses:
        parts = found.raw_xi[0], found.raw_xi_im[0]
    else:
        parts = (found.xip[0] + found.xim[0]) / 2, (found.xip[0] - found.xim[0]) / 2
    mean = 2 * np.arcsin(np.clip(found.meanr[0] / weight, 0, 2) / 2) if weight else bin_.least
    steps = np.clip((mean - bin_.least) / (bin_.most - bin_.least), 0, 1) * _core.SEPARATION_STEPS
    return np.array([pairs, pairs * steps, *parts, weight, pairs])
