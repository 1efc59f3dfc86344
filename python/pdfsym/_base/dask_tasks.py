"""Tasks on a Dask cluster whose workers may die."""

import threading
import time
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError
from contextlib import contextmanager
from typing import Any

from .checks import optional_import, warn
from .outcomes import KilledError, Outcome, outcome_of

# In seconds: between two looks for workers, and without any before a warning.
_WATCH_INTERVAL, _PATIENCE = 2.0, 120.0


class Shared:
    """An argument that many tasks have in a list, and that is sent to the cluster once."""

    def __init__(self, value: Any) -> None:
        self._value = value
        self._future: Any = None

    def future(self, client: Any) -> Any:
        """The scheduler keeps a task's arguments, so this, unlike scattered data, can be redone."""
        if self._future is None or self._future.status in ("error", "cancelled"):
            self._future = client.submit(_same, self._value, pure=False)
        return self._future


def on_cluster(
    work: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], client: Any
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield each task's number and outcome as it ends.

    Dask gives a task up once a few workers have died that held it, even if it was only waiting
    there. So such tasks are tried again at the end, one at a time.
    """
    with _watched(client):
        suspects = []
        for index, outcome in _together(work, enumerate(tasks), client):
            if isinstance(outcome.error, KilledError):
                suspects.append(index)
            else:
                yield index, outcome
        for index in sorted(suspects):
            yield from _together(work, [(index, tasks[index])], client)


def _together(
    work: Callable[..., Any], tasks: Iterable[tuple[int, tuple[Any, ...]]], client: Any
) -> Iterator[tuple[int, Outcome]]:
    distributed = optional_import("distributed", "dask")
    waiting = {}
    try:
        for index, task in tasks:
            arguments = [_sent(argument, client) for argument in task]
            waiting[client.submit(outcome_of, work, *arguments, pure=False)] = index
        for future in distributed.as_completed(list(waiting), loop=client.loop):
            try:
                outcome = future.result()
            except distributed.KilledWorker:
                said = "every worker that took a task was killed, most likely for lack of memory"
                outcome = Outcome(error=KilledError(said))
            except CancelledError as error:
                raise OSError(f"Dask's scheduler is lost, or cancelled a task: {error}") from None
            index = waiting.pop(future)
            future.release()
            yield index, outcome
    finally:
        for future in waiting:  # the scheduler cancels what nobody holds
            future.release()


def _sent(argument: Any, client: Any) -> Any:
    if type(argument) is list:
        return [own.future(client) if isinstance(own, Shared) else own for own in argument]
    return argument


def _same(value: Any) -> Any:
    return value


@contextmanager
def _watched(client: Any) -> Iterator[None]:
    done = threading.Event()
    threading.Thread(target=_watch, args=(client, done), daemon=True).start()
    try:
        yield
    finally:
        done.set()


def _watch(client: Any, done: threading.Event) -> None:
    """Do not let a run wait in silence for workers that may never come."""
    local = optional_import("distributed", "dask").LocalCluster
    deadline = time.monotonic() + _PATIENCE
    while not done.wait(_WATCH_INTERVAL):
        try:
            if client.nthreads():
                deadline = time.monotonic() + _PATIENCE
            elif isinstance(cluster := client.cluster, local) and not cluster.workers:
                # Dask does not start a worker again that died while it was starting.
                cluster.scale(len(cluster.worker_spec))
        except Exception:  # the tasks' own futures say what became of the scheduler
            continue
        if time.monotonic() > deadline:
            deadline = float("inf")
            warn(
                f"the Dask cluster has had no workers for {_PATIENCE:.0f} s. The run will go on "
                "waiting until one starts"
            )
