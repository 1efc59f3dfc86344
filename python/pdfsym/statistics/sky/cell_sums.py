"""Sums over all pairs in many bins of separation at once, by trees of cells."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats
from pdfsym._base.subsamples import subsample
from pdfsym.catalogs.labels import scrambled
from pdfsym.statistics.records import field_of, has

from .pair_sums import PAIRS, STEPS, BinPairs
from .patches import PatchSums
from .points import SkyPoints
from .runner import Runner, steps

SLOP = 0.024
# A bin's sums are those of a MeanTally, but the last is the variance of either component.
_SIZE, _VARIANCE = 6, 5
# Cells are also small beside the narrowest bin.
_SLOP_IN_WIDTHS = 0.125
# The cells' errors average out only over many of them, which a small field need not have. So a bin
# is cut into at least this many pairs of cells, over the square of the slop.
_LEAST_CELL_PAIRS = 2000
# Narrow bins that only serve an integral get the cells of one that is this share of its edge wide.
_USUAL_WIDTH = 1 / 3
_ESTIMATE_POINTS, _ESTIMATE_SLOP = 6000, 0.01


def estimate_pairs(first: SkyPoints, second: SkyPoints | None, edges: Floats) -> Floats:
    """Estimate the pairs in each bin from subsamples. A bin that these miss may not be empty."""
    ends = [first] if second is None else [first, second]
    if not all(map(len, ends)):
        return np.zeros(len(edges) - 1)
    sampled = [end.subsample.take(subsample(len(end.subsample), _ESTIMATE_POINTS)) for end in ends]
    trees = [
        _core.CellTree(
            own["xyz"],
            np.zeros((len(own), 4), np.float32),
            field_of(own, "geometry"),
            None,
            end.are_lenses,
        )
        for own, end in zip(sampled, ends, strict=True)
    ]
    share = len(sampled[0]) / len(ends[0]) * len(sampled[-1]) / len(ends[-1])
    pairs = _core.sum_cell_pairs(
        trees[0],
        trees[-1:],
        edges.tolist(),
        _ESTIMATE_SLOP * (share < 1),
        [np.inf] * (len(edges) - 1),
    )[0, :, PAIRS]
    return (pairs + (share < 1)) / share


def sum_cells(
    each: Sequence[BinPairs],
    slop: float,
    runner: Runner,
    *,
    integrated: bool = False,
) -> list[tuple[PatchSums, float]]:
    """Return the sums of bins that touch, and the share of each one's pairs that `exclude` left.

    Pairs that share a label are summed apart and taken off, by inclusion and exclusion. Bins that
    will be `integrated` over may trade pairs with their neighbours, so they do not limit the cells.
    """
    first, second, patches = each[0].first, each[0].second, each[0].patches
    edges = np.array([each[0].least, *(own.most for own in each)])
    widths, pairs = np.diff(edges) / edges[1:], np.array([own.pairs for own in each])
    if integrated:
        pairs = pairs * np.maximum(_USUAL_WIDTH / widths, 1)
    else:
        slop = min(slop, _SLOP_IN_WIDTHS * float(widths.min()))
    largest = pairs * slop**2 / _LEAST_CELL_PAIRS
    todo = steps(first, second, edges[-1], 1 << 24)
    labels = range(first.subsample["labels"].shape[1] if has(first.subsample, "labels") else 0)
    sums, everything = PatchSums.zeros(patches, (len(edges) - 1) * _SIZE), np.zeros(0)
    for shared in (c for n in range(len(labels) + 1) for c in itertools.combinations(labels, n)):
        trees = _Tree(shared, first.are_lenses), _Tree(shared, False)
        job = _Descent(trees, edges, slop, largest)
        for step, found in zip(todo, runner.run(job, todo), strict=True):
            others = np.array([other.patch for other in step.others])
            sums.include(step.tile.patch, others, (-1) ** len(shared) * found)
        everything = everything if shared else sums.total[PAIRS::_SIZE]
    bins = [sums.part(slice(i, i + _SIZE)) for i in range(0, sums.total.size, _SIZE)]
    kept = sums.total[PAIRS::_SIZE].clip(0) / np.maximum(everything, 1) + (everything == 0)
    if first.has_repeats or (second is not None and second.has_repeats):
        # Rows of one galaxy share their shape noise, so a pair of galaxies that keeps a share of
        # its pairs of rows keeps the square of that share of its variance.
        for own, share in zip(bins, kept, strict=True):
            own.first[:, _VARIANCE] *= share
    return list(zip(bins, kept.tolist(), strict=True))


@dataclass(frozen=True)
class _Tree:
    shared: tuple[int, ...]
    of_lenses: bool

    def __call__(self, records: Array) -> _core.CellTree:
        labels = scrambled(*records["labels"].T[list(self.shared)]) if self.shared else None
        return _core.CellTree(
            records["xyz"],
            records["summed"],
            field_of(records, "geometry"),
            labels,
            self.of_lenses,
        )


@dataclass(frozen=True)
class _Descent:
    builders: tuple[_Tree, _Tree]
    edges: Floats
    slop: float
    largest: Floats

    def __call__(self, first: Any, seconds: list[Any], rows: range) -> Floats:
        sums = _core.sum_cell_pairs(
            first, seconds, self.edges.tolist(), self.slop, self.largest.tolist()
        )
        sums[..., STEPS] -= sums[..., PAIRS] * self.edges[:-1]
        sums[..., STEPS] *= _core.SEPARATION_STEPS / np.diff(self.edges)
        return sums.reshape(len(seconds), -1)
