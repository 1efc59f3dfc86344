"""Other processes, which work for this one and may die without taking it along.

The system kills a process that runs out of memory, and gives it no error to catch. A helper is a
new interpreter: a fork could hang in another library's threads, and multiprocessing would run the
user's script a second time.
"""

import os
import signal
import subprocess
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe, wait
from typing import Any

from pdfsym import _core

from .outcomes import KilledError, Outcome, outcome_of
from .progress import hide_bars

_START = "import sys; sys.path[:] = sys.argv[2:]; import pdfsym._base.helper as h; h.serve()"
# glibc would give each frame's arrays back to the system, which must then clear new ones. And
# BLAS would start a thread for every core in every helper.
_DEFAULTS = {
    "MALLOC_MMAP_MAX_": "0",
    "MALLOC_TRIM_THRESHOLD_": str(1 << 30),
    "OPENBLAS_NUM_THREADS": "1",
}
# In seconds, for it to clean up after itself.
_GRACE = 0.5


def on_helpers(
    work: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], count: int
) -> Generator[tuple[int, Outcome], None, None]:
    """Yield each task's number and outcome as it ends, from up to `count` helpers at once.

    A helper that dies gives a KilledError, and another takes its place. If none can be started, the
    work is done here.
    """
    waiting, helpers = deque(range(len(tasks))), list[_Helper]()
    try:
        while waiting or any(helper.task is not None for helper in helpers):
            with suppress(OSError):
                while sys.executable and len(helpers) < min(count, len(waiting)):
                    helpers.append(_Helper())
            if not helpers:
                count, index = 0, waiting.popleft()
                yield index, outcome_of(work, *tasks[index])
                continue
            ready = wait([helper.pipe for helper in helpers])
            helper = next(helper for helper in helpers if helper.pipe in ready)
            ended, outcome = helper.task, helper.received()
            if helper.pipe.closed:
                helpers.remove(helper)
                count -= not helper.has_started
            elif waiting:
                helper.give(waiting[0], work, tasks[waiting.popleft()])
            if ended is not None:
                yield ended, outcome
    finally:
        for helper in helpers:
            helper.process.terminate()
        for helper in helpers:
            helper.close()


class _Helper:
    """It answers once when it has started, and then once for each task."""

    def __init__(self) -> None:
        self.task: int | None = None
        self.has_started = False
        self.pipe, theirs = Pipe()
        with theirs:
            self.process = subprocess.Popen(
                [sys.executable, "-c", _START, str(theirs.fileno()), *map(str, sys.path)],
                stdin=subprocess.PIPE,
                pass_fds=[theirs.fileno()],
                env=_DEFAULTS | dict(os.environ) | {"PDFSYM_ISA": _core.isa()},
                process_group=0,  # so that Ctrl-C comes to its parent alone
            )

    def give(self, task: int, work: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        self.task = task
        with suppress(ConnectionError):  # its death shows in its answer
            self.pipe.send((work, arguments))

    def received(self) -> Outcome:
        self.task = None
        try:
            outcome, self.has_started = self.pipe.recv(), True
        except (EOFError, ConnectionError):
            self.close()
            return Outcome(error=KilledError(_cause(self.process.returncode)))
        return outcome

    def close(self) -> None:
        """End the process, whatever it is doing."""
        with self.process, self.pipe:
            with suppress(subprocess.TimeoutExpired):
                self.process.wait(_GRACE)
            self.process.kill()


def serve() -> None:
    """Do what the parent asks, for as long as it lives."""
    hide_bars()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError), Connection(int(sys.argv[1])) as pipe:
        pipe.send(Outcome())
        while True:
            work, arguments = pipe.recv()
            pipe.send(outcome_of(work, *arguments))


def _end_with_parent() -> None:
    os.read(0, 1)
    os.kill(os.getpid(), signal.SIGTERM)


def _cause(status: int) -> str:
    if status == -signal.SIGKILL:
        return "its process was killed, most likely for lack of memory"
    return f"its process ended ({signal.strsignal(-status) if status < 0 else f'status {status}'})"
