"""A second process, which works for this one and may die without taking it along.

The system kills a process that runs out of memory, and gives it no error to catch. The helper is a
new interpreter: a fork could hang in another library's threads, and multiprocessing would run the
user's script a second time.
"""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from multiprocessing.connection import Connection, Pipe
from typing import Any, TypeVar

from pdfsym import _core

from .outcomes import KilledError, outcome_of
from .progress import hide_bars

R = TypeVar("R")

_START = "import sys; sys.path[:] = sys.argv[2:]; import pdfsym._base.helper as h; h.serve()"
# In seconds, for it to clean up after itself.
_GRACE = 0.5


class Helper:
    """Starts its process when there is work, and again after a death. Close it at the end."""

    def __init__(self) -> None:
        self._running: tuple[subprocess.Popen[bytes], Connection] | None = None
        self._can_start = bool(sys.executable)

    def call(self, work: Callable[..., R], *arguments: Any) -> R:
        """Return work(*arguments), from here if no process can be started."""
        if self._running is None and self._can_start:
            self._start()
        if self._running is None:
            return work(*arguments)
        process, pipe = self._running
        try:
            pipe.send((work, arguments))
            outcome = pipe.recv()
        except (EOFError, ConnectionError):
            self.close()
            raise KilledError(_cause(process.returncode)) from None
        return outcome.unpacked()

    def close(self) -> None:
        """End the process, whatever it is doing."""
        if self._running is None:
            return
        (process, pipe), self._running = self._running, None
        with process, pipe:
            process.terminate()
            with suppress(subprocess.TimeoutExpired):
                process.wait(_GRACE)
            process.kill()

    def _start(self) -> None:
        ours, theirs = Pipe()
        try:
            with theirs:
                process = subprocess.Popen(
                    [sys.executable, "-c", _START, str(theirs.fileno()), *map(str, sys.path)],
                    stdin=subprocess.PIPE,
                    pass_fds=[theirs.fileno()],
                    env=os.environ | {"PDFSYM_ISA": _core.isa()},
                    process_group=0,  # so that Ctrl-C comes to its parent alone
                )
            self._running = process, ours
            ours.recv()
        except (EOFError, OSError):
            self._can_start = False
            self.close()


def serve() -> None:
    """Do what the parent asks, for as long as it lives."""
    hide_bars()
    threading.Thread(target=_end_with_parent, daemon=True).start()
    with suppress(EOFError, ConnectionError), Connection(int(sys.argv[1])) as pipe:
        pipe.send("ready")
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
