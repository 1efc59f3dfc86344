"""Temporary files and folders that go even if SIGTERM ends the program."""

import os
import shutil
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

_ENDINGS = (signal.SIGTERM, signal.SIGHUP)
_in_use: list[Path] = []

os.register_at_fork(after_in_child=_in_use.clear)  # they are the parent's to remove


def remove(path: Path) -> None:
    """Remove a file or a whole folder, as far as that can be done."""
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


@contextmanager
def temporary(path: Path) -> Iterator[Path]:
    """Remove a path at the end, or when a signal that the program does not handle ends it."""
    is_main = threading.current_thread() is threading.main_thread()
    unhandled = [own for own in _ENDINGS if is_main and signal.getsignal(own) is signal.SIG_DFL]
    for number in unhandled:
        signal.signal(number, _end)
    _in_use.append(path)
    try:
        yield path
    finally:
        if path in _in_use:
            remove(path)
            _in_use.remove(path)
        for number in unhandled:
            # A generator that holds this may be closed on another thread.
            with suppress(ValueError):
                if signal.getsignal(number) is _end:
                    signal.signal(number, signal.SIG_DFL)


def _end(number: int, _frame: object) -> None:
    for path in _in_use[::-1]:
        remove(path)
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # the first process of a container is not ended by that
