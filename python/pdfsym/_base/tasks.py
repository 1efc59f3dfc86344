"""Work done in this process, in helpers, or on a Dask cluster."""

from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from .checks import optional_import
from .dask_tasks import on_cluster
from .helper import on_helpers
from .outcomes import KilledError, Outcome
from .progress import progress

R = TypeVar("R")

_CONNECT_SECONDS = 15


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
        yield from ((index, partial(own.unpacked)) for index, own in outcomes)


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
