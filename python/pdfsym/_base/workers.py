"""Tasks in other processes, which may die: helpers on this machine, or the workers of Dask.

The system kills a process that runs out of memory, and gives it no error to catch.
"""

import os
import pickle
import signal
import threading
import time
import traceback
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Future, wait
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

from pdfsym import _core

from .checks import collected_warnings, optional_import, warn

# glibc would give each frame's arrays back to the system, which must then clear new ones. And
# BLAS would start a thread for every core in every helper.
_DEFAULTS = {
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(1 << 30),
    "OPENBLAS_NUM_THREADS": "1",
    "LOKY_MAX_MEMORY_LEAK_SIZE": "1e15",
}
# In seconds: between two looks for workers, and without any before a warning.
_WATCH_INTERVAL, _PATIENCE = 2.0, 120.0
_KILLED = "killed, most likely for lack of memory"


class KilledError(OSError):
    """A task's process died."""


@dataclass(frozen=True)
class Outcome:
    """A task's result or its error, and its warnings."""

    result: Any = None
    error: Exception | None = None
    warnings: Sequence[str] = ()

    def unpacked(self) -> Any:
        """Give the warnings here. Then return the result, or raise the error."""
        for message in self.warnings:
            warn(message)
        if self.error is not None:
            raise self.error
        return self.result


def outcome_of(work: Callable[..., Any], *arguments: Any) -> Outcome:
    """Run a task."""
    with collected_warnings() as messages:
        try:
            return Outcome(work(*arguments), None, messages)
        except Exception as error:
            return Outcome(None, portable(error), messages)


def portable(error: Exception) -> Exception:
    """Return an error that another process can unpickle, with a note of where it was raised.

    If its own class does not survive that, it gets the nearest one that does.
    """
    survivor = Exception(str(error))
    for kind in (None, *type(error).__mro__):
        with suppress(Exception):
            bare = error if kind is None else kind(f"{type(error).__name__}: {error}")
            # Its cause and its traceback stay behind, whoever has taught pickle to send those.
            reduced: Any = bare.__reduce__()
            copy = pickle.loads(pickle.dumps(reduced[0](*reduced[1])))
            if isinstance(copy, Exception) and str(copy) == str(bare):
                survivor = copy
                break
    survivor.add_note("In another process:\n" + "".join(traceback.format_tb(error.__traceback__)))
    return survivor


def on_helpers(
    work: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], count: int
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield each task's number and outcome as it ends, from up to `count` helpers at once.

    Each helper is a pool of its own, so that its death is blamed on its task alone.
    """
    waiting = deque(range(len(tasks)))
    idle: list[Any] = []
    running: dict[Future[Outcome], tuple[int, Any]] = {}
    try:
        while waiting or running:
            while waiting and len(running) < count:
                index = waiting.popleft()
                helper = idle.pop() if idle else _new_helper()
                running[helper.submit(_help, os.getpid(), work, *tasks[index])] = index, helper
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                index, helper = running.pop(future)
                if isinstance(future.exception(), BrokenExecutor):
                    yield index, Outcome(error=KilledError(f"its process was {_KILLED}"))
                else:
                    idle.append(helper)
                    yield index, future.result()
    finally:
        for helper in (*idle, *(helper for _, helper in running.values())):
            helper.shutdown(kill_workers=True)


def _new_helper() -> Any:
    """A fork could hang in another library's threads, and multiprocessing would run the user's
    script a second time. loky does neither.
    """
    from loky import ProcessPoolExecutor
    from loky.backend.context import LokyContext

    environment = _DEFAULTS | dict(os.environ) | {"PDFSYM_ISA": _core.isa(), "TQDM_DISABLE": "1"}
    ignore_ctrl_c = partial(signal.signal, signal.SIGINT, signal.SIG_IGN)
    # By name, the context would be that of joblib's own copy of loky, once that is imported.
    return ProcessPoolExecutor(1, context=LokyContext(), initializer=ignore_ctrl_c, env=environment)


def _help(parent: int, work: Callable[..., Any], *arguments: Any) -> Outcome:
    _end_with(parent)
    return outcome_of(work, *arguments)


@cache
def _end_with(parent: int) -> None:
    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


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
                outcome = Outcome(error=KilledError(f"every worker that took a task was {_KILLED}"))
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
        return [item.future(client) if isinstance(item, Shared) else item for item in argument]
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
