"""Long work: its progress, and its share among threads, processes or a cluster."""

import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from pdfsym import _core

from .checks import integer, optional_import
from .workers import KilledError, Outcome, on_cluster, on_helpers

_state = threading.local()
T = TypeVar("T")
R = TypeVar("R")

_CONNECT_SECONDS = 15
MAX_THREADS = 1024


@contextmanager
def progress(total: float, label: str, unit: str) -> Iterator[Callable[[float], object]]:
    """Yield a function that advances a bar. Only the outermost shows, on a terminal."""
    on_terminal = getattr(sys.stderr, "isatty", bool)()
    if not on_terminal or getattr(_state, "showing", False):
        yield lambda _: None
        return
    from tqdm import tqdm

    _state.showing = True
    try:
        with tqdm(
            total=total,
            desc=getattr(_state, "stage", label),
            unit=f" {unit}",
            unit_scale=total > 999,
            delay=0.5,
            leave=False,
        ) as bar:
            yield bar.update
    finally:
        _state.showing = False


@contextmanager
def stage(label: str) -> Iterator[None]:
    """Give the bars of one stage of a long task its name, in place of their own."""
    _state.stage = label
    try:
        yield
    finally:
        del _state.stage


def blocks(total: int, size: int, label: str, unit: str) -> Iterator[slice]:
    """Cut range(total) into slices, showing progress if there are several."""
    if 0 < total <= size:
        yield slice(0, total)
        return
    with progress(total, label, unit) as advance:
        for start in range(0, total, size):
            stop = min(start + size, total)
            yield slice(start, stop)
            advance(stop - start)


def thread_count(threads: int | None = None) -> int:
    """Return `threads`; else PDFSYM_THREADS or OMP_NUM_THREADS; else the cores in reach."""
    if threads is not None:
        return integer("threads", threads, 1, MAX_THREADS)
    for variable in ("PDFSYM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(variable, "")
        if setting.isdecimal() and int(setting) > 0:
            return min(int(setting), MAX_THREADS)
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


def ordered_map(work: Callable[[T], R], items: Iterable[T], threads: int) -> Iterator[R]:
    """Yield work(item) in order, with only a few results waiting at any time.

    After Ctrl-C or an error, the threads' calls of the core are cut short.
    """
    if threads == 1:
        yield from map(work, items)
        return
    stop = _core.StopFlag()
    pool = ThreadPoolExecutor(threads, initializer=stop.watch)
    waiting: deque[Future[R]] = deque()
    try:
        for item in items:
            waiting.append(pool.submit(work, item))
            if len(waiting) > threads:
                yield waiting.popleft().result()
        while waiting:
            yield waiting.popleft().result()
    finally:
        stop.set()
        pool.shutdown(cancel_futures=True)


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """Yield a client of the scheduler at an address or in a scheduler file; None for None."""
    if address is None:
        yield None
        return
    where = {"scheduler_file" if address.endswith(".json") else "address": address}
    if address.endswith(".json") and not Path(address).is_file():
        raise ValueError(f"{address}: no such scheduler file")
    distributed = optional_import("distributed", "dask")
    try:
        client = distributed.Client(**where, timeout=_CONNECT_SECONDS, set_as_default=False)
    except OSError:
        raise ValueError(f"no Dask scheduler answers at {address}") from None
    with client:
        yield client


def spread(
    work: Callable[..., R],
    tasks: Sequence[tuple[Any, ...]],
    client: Any,
    label: str,
    unit: str,
    if_killed: Callable[[int, KilledError], R] | None = None,
    helpers: int = 0,
) -> Iterator[tuple[int, R]]:
    """Yield (i, work(*tasks[i])) as each ends.

    A task whose worker dies is run again and still counts once, so work must be repeatable. One
    that always kills its process gives `if_killed(i, error)`, or else that error. Workers' warnings
    are given here. Without a client, so many `helpers` do the work, and a death is not retried.
    """
    if client is None and not helpers and len(tasks) == 1:  # leave the bar to the task itself
        yield 0, work(*tasks[0])
        return
    if client is None and not helpers:
        ended = ((index, partial(work, *task)) for index, task in enumerate(tasks))
    else:
        ended = _unpacking(
            on_helpers(work, tasks, helpers) if client is None else on_cluster(work, tasks, client)
        )
    with progress(len(tasks), label, unit) as advance, closing(ended):
        for index, result_of in ended:
            try:
                result = result_of()
            except KilledError as error:
                if if_killed is None:
                    raise
                result = if_killed(index, error)
            yield index, result
            advance(1)


def _unpacking(
    outcomes: Generator[tuple[int, Outcome], None, None],
) -> Generator[tuple[int, partial[Any]], None, None]:
    with closing(outcomes):
        yield from ((index, partial(outcome.unpacked)) for index, outcome in outcomes)


def spread_in_order(
    work: Callable[..., R], tasks: Sequence[tuple[Any, ...]], client: Any, label: str, unit: str
) -> Iterator[R]:
    """Yield the results of `spread` in the order of their tasks."""
    early: dict[int, R] = {}
    turn = 0
    for index, result in spread(work, tasks, client, label, unit):
        early[index] = result
        while turn in early:
            yield early.pop(turn)
            turn += 1


def task_threads(threads: int | None, client: Any) -> int | None:
    """On a cluster each task takes one thread, as the scheduler fills the cores."""
    return 1 if threads is None and client is not None else threads
