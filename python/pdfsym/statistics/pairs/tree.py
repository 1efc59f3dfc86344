"""Sums over the pairs of tiles, by trees of cells, on threads or on a cluster."""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats
from pdfsym._base.sampling import subsample
from pdfsym._base.tasks import ordered_map, progress, spread_in_order
from pdfsym._base.workers import Shared
from pdfsym.catalog.rows import scrambled
from pdfsym.statistics.records import Bundle, field_of, has, records_of

from .estimates import PAIRS, STEPS, BinPairs, PatchSums
from .tiles import SkyPoints, Tile

_BYTES_FOR_EACH_ROW = 220
_NEIGHBOUR_ROWS, _ROWS_IN_RUN = 1 << 17, 1 << 18
_LEAST_TASKS, _MOST_STEPS_IN_TASK = 8, 256
# A bin's sums: its pairs, their separations, both components, the response, and the variance of
# either component.
_SIZE, _VARIANCE = 6, 5
# Cells are also small beside the narrowest bin.
_SLOP_IN_WIDTHS = 0.125
# The cells' errors average out only over many of them, which a small field need not have. So a bin
# is cut into at least this many pairs of cells, over the square of the slop.
_LEAST_CELL_PAIRS = 2000
# Narrow bins that only serve an integral get the cells of one that is this share of its edge wide.
_USUAL_WIDTH = 1 / 3
_ESTIMATE_POINTS, _ESTIMATE_SLOP = 6000, 0.01


class TileJob(Protocol):
    """Sums over the pairs of tiles."""

    @property
    def builders(self) -> tuple[Callable[[Array], Any], Callable[[Array], Any]]:
        """What makes the core's form of a tile, at either end. Equal ones share their results."""

    def __call__(self, first: Any, seconds: list[Any], rows: range) -> Floats:
        """Return the sums of some rows of the first with each of the seconds."""


@dataclass(frozen=True)
class Step:
    """Some rows of a tile, and some of its neighbours."""

    tile: Tile
    others: list[Tile]
    rows: range


def steps(
    first: SkyPoints, second: SkyPoints | None, separation: float, most_rows: int
) -> list[Step]:
    """Cover all pairs up to a separation, each once. The steps do not depend on the memory.

    A run of tiles takes its neighbours in turn, so that those are built once for all of them, even
    if they do not all fit in memory.
    """
    placed_steps, ends = [], first if second is None else second
    runs = np.cumsum([tile.size for tile in first.tiles]) // _ROWS_IN_RUN
    for number, tile in enumerate(first.tiles):
        near = ends.near(tile, separation)
        near = near if second is not None else near[near >= number]
        turns = np.cumsum([ends.tiles[i].size for i in near]) // _NEIGHBOUR_ROWS
        for turn in np.unique(turns):
            others = [ends.tiles[i] for i in near[turns == turn]]
            for i in range(0, tile.size, most_rows):
                step = Step(tile, others, range(i, min(i + most_rows, tile.size)))
                placed_steps.append(((runs[number], near[turns == turn][0]), step))
    return [step for _, step in sorted(placed_steps, key=lambda placed: placed[0])]


class Runner:
    """Where the steps are taken."""

    def __init__(self, threads: int, client: Any, memory: float) -> None:
        self.threads, self.client, self._room = threads, client, memory / 2
        self._cache = _Cache(self._room)
        self._sent: dict[Tile, Shared] = {}

    @property
    def cores(self) -> int:
        """How many steps run at once."""
        return self.threads if self.client is None else max(sum(self.client.nthreads().values()), 1)

    def run(self, job: TileJob, todo: Sequence[Step]) -> Iterator[Floats]:
        """Yield each step's sums, in order."""
        if self.client is None:
            plain = [(step.tile, step.others, step.rows) for step in todo]
            with progress(len(todo), "correlate", "tiles") as advance:
                for sums in _take(job, plain, lambda tile: tile.bundle, self._cache, self.threads):
                    yield sums
                    advance(1)
            return
        count = max(_LEAST_TASKS, 4 * self.cores, len(todo) // _MOST_STEPS_IN_TASK)
        cuts = sorted({len(todo) * i // count for i in range(count + 1)})
        tasks = [self._task(job, todo[begin:end]) for begin, end in itertools.pairwise(cuts)]
        for of_task in spread_in_order(_remote, tasks, self.client, "correlate", "tasks"):
            yield from of_task

    def _task(self, job: TileJob, todo: Sequence[Step]) -> tuple[Any, ...]:
        numbers: dict[Tile, int] = {}
        for tile in (tile for step in todo for tile in (step.tile, *step.others)):
            numbers.setdefault(tile, len(numbers))
            self._sent.setdefault(tile, Shared(tile.bundle))
        plain = [(numbers[s.tile], [numbers[other] for other in s.others], s.rows) for s in todo]
        return _Task(job, plain, self._room, self.threads), [self._sent[tile] for tile in numbers]


@dataclass(frozen=True)
class _Task:
    job: TileJob
    todo: list[Any]
    room: float
    threads: int


def _remote(task: _Task, bundles: list[Bundle]) -> list[Floats]:
    return list(_take(task.job, task.todo, bundles.__getitem__, _Cache(task.room), task.threads))


def _take(
    job: TileJob, todo: list[Any], bundle_of: Callable[[Any], Bundle], cache: "_Cache", threads: int
) -> Iterator[Floats]:
    def work(step: tuple[Any, list[Any], range]) -> Floats:
        (tile, others, rows), (one, other) = step, job.builders
        first = cache.get(tile, one, bundle_of(tile))
        seconds = [
            first if each == tile else cache.get(each, other, bundle_of(each)) for each in others
        ]
        return job(first, seconds, rows)

    return ordered_map(work, todo, threads)


@dataclass
class _Built:
    lock: threading.Lock = field(default_factory=threading.Lock)
    built: Any = None
    size: int = 0


class _Cache:
    """The tiles that were built last, up to a number of bytes."""

    def __init__(self, room: float) -> None:
        self._room, self._lock = room, threading.Lock()
        self._entries: OrderedDict[Hashable, _Built] = OrderedDict()

    def get(self, tile: Hashable, build: Callable[[Array], Any], bundle: Bundle) -> Any:
        with self._lock:
            entry = self._entries.setdefault((tile, build), _Built())
            self._entries.move_to_end((tile, build))
        with entry.lock:
            if entry.built is None:
                records = records_of(bundle)
                entry.built = build(records)
                with self._lock:
                    if self._entries.get((tile, build)) is entry:
                        entry.size = _BYTES_FOR_EACH_ROW * len(records)
                        self._room -= entry.size
                    while self._room < 0:
                        self._room += self._entries.popitem(last=False)[1].size
        return entry.built


def estimate_pairs(first: SkyPoints, second: SkyPoints | None, edges: Floats) -> Floats:
    """Estimate the pairs in each bin from subsamples. A bin that these miss may not be empty."""
    ends = [first] if second is None else [first, second]
    if not all(map(len, ends)):
        return np.zeros(len(edges) - 1)
    sampled = [end.subsample.take(subsample(len(end.subsample), _ESTIMATE_POINTS)) for end in ends]
    trees = [
        _core.CellTree(
            records["xyz"],
            np.zeros((len(records), 4), np.float32),
            field_of(records, "geometry"),
            None,
            end.are_lenses,
        )
        for records, end in zip(sampled, ends, strict=True)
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
    edges = np.array([each[0].least, *(bin_.most for bin_ in each)])
    widths, pairs = np.diff(edges) / edges[1:], np.array([bin_.pairs for bin_ in each])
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
        for step, of_step in zip(todo, runner.run(job, todo), strict=True):
            others = np.array([other.patch for other in step.others])
            sums.include(step.tile.patch, others, (-1) ** len(shared) * of_step)
        everything = everything if shared else sums.total[PAIRS::_SIZE]
    bins = [sums.part(slice(i, i + _SIZE)) for i in range(0, sums.total.size, _SIZE)]
    kept = sums.total[PAIRS::_SIZE].clip(0) / np.maximum(everything, 1) + (everything == 0)
    if first.has_repeats or (second is not None and second.has_repeats):
        # Rows of one galaxy share their shape noise, so a pair of galaxies that keeps a share of
        # its pairs of rows keeps the square of that share of its variance.
        for of_bin, share in zip(bins, kept, strict=True):
            of_bin.first[:, _VARIANCE] *= share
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
