"""Work on tiles and their neighbours, on threads or on a cluster."""

import itertools
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym._base.dask_tasks import Shared
from pdfsym._base.progress import progress
from pdfsym._base.tasks import spread_in_order
from pdfsym._base.threads import ordered_map
from pdfsym.files.runs.store import Bundle, records_of

from .points import SkyPoints, Tile

_BYTES_FOR_EACH_ROW = 220
_NEIGHBOUR_ROWS, _ROWS_IN_RUN = 1 << 17, 1 << 18
_LEAST_TASKS, _MOST_STEPS_IN_TASK = 8, 256


class Job(Protocol):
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
    found, ends = [], first if second is None else second
    runs = np.cumsum([tile.size for tile in first.tiles]) // _ROWS_IN_RUN
    for number, tile in enumerate(first.tiles):
        near = ends.near(tile, separation)
        near = near if second is not None else near[near >= number]
        turns = np.cumsum([ends.tiles[i].size for i in near]) // _NEIGHBOUR_ROWS
        for turn in np.unique(turns):
            others = [ends.tiles[i] for i in near[turns == turn]]
            for i in range(0, tile.size, most_rows):
                step = Step(tile, others, range(i, min(i + most_rows, tile.size)))
                found.append(((runs[number], near[turns == turn][0]), step))
    return [step for _, step in sorted(found, key=lambda placed: placed[0])]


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

    def run(self, job: Job, todo: Sequence[Step]) -> Iterator[Floats]:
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
        for found in spread_in_order(_remote, tasks, self.client, "correlate", "tasks"):
            yield from found

    def _task(self, job: Job, todo: Sequence[Step]) -> tuple[Any, ...]:
        numbers: dict[Tile, int] = {}
        for tile in (tile for step in todo for tile in (step.tile, *step.others)):
            numbers.setdefault(tile, len(numbers))
            self._sent.setdefault(tile, Shared(tile.bundle))
        plain = [(numbers[s.tile], [numbers[other] for other in s.others], s.rows) for s in todo]
        return _Task(job, plain, self._room, self.threads), [self._sent[tile] for tile in numbers]


@dataclass(frozen=True)
class _Task:
    job: Job
    todo: list[Any]
    room: float
    threads: int


def _remote(task: _Task, bundles: list[Bundle]) -> list[Floats]:
    return list(_take(task.job, task.todo, bundles.__getitem__, _Cache(task.room), task.threads))


def _take(
    job: Job, todo: list[Any], bundle_of: Callable[[Any], Bundle], cache: "_Cache", threads: int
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
class _Entry:
    lock: threading.Lock = field(default_factory=threading.Lock)
    built: Any = None
    size: int = 0


class _Cache:
    """The tiles that were built last, up to a number of bytes."""

    def __init__(self, room: float) -> None:
        self._room, self._lock = room, threading.Lock()
        self._entries: OrderedDict[Hashable, _Entry] = OrderedDict()

    def get(self, tile: Hashable, build: Callable[[Array], Any], bundle: Bundle) -> Any:
        with self._lock:
            entry = self._entries.setdefault((tile, build), _Entry())
            self._entries.move_to_end((tile, build))
        with entry.lock:
            if entry.built is None:
                entry.built = build(records := records_of(bundle))
                with self._lock:
                    if self._entries.get((tile, build)) is entry:
                        entry.size = _BYTES_FOR_EACH_ROW * len(records)
                        self._room -= entry.size
                    while self._room < 0:
                        self._room += self._entries.popitem(last=False)[1].size
        return entry.built
