"""Lock files, which tell a run that is alive from one that was killed.

The system drops a lock when its process dies. But on many shared file systems a lock is not seen
from other machines, so the holder also touches its file now and then.
"""

import errno
import fcntl
import os
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .errors import BusyError
from .leftovers import temporary

# In seconds: between two touches, and without one before the holder counts as dead.
_TOUCH_INTERVAL, _SILENCE = 10.0, 120.0

# A process gets its own lock again for the asking, and loses it by closing the file a second time.
_holders: dict[Path, threading.Thread] = {}

os.register_at_fork(after_in_child=_holders.clear)


def is_own(path: Path) -> bool:
    """Say whether this thread holds a claim."""
    return _holders.get(path) is threading.current_thread()


@contextmanager
def claimed(path: Path) -> Iterator[None]:
    """Hold the lock file of this resolved name, or raise a BusyError that says who does."""
    own = threading.current_thread()
    if is_own(path) or _holders.setdefault(path, own) is not own:
        raise BusyError("this process")
    with ExitStack() as stack:
        stack.callback(_holders.pop, path, None)
        stack.callback(os.close, file := _locked(path))
        stack.enter_context(temporary(path))
        os.ftruncate(file, 0)
        os.pwrite(file, f"process {os.getpid()} on {socket.gethostname()}".encode(), 0)
        done = threading.Event()
        threading.Thread(target=_touch, args=(path, done), daemon=True).start()
        stack.callback(done.set)
        yield


def _locked(path: Path) -> int:
    while True:
        with ExitStack() as unless_locked:
            file, is_new = _opened(path)
            unless_locked.callback(os.close, file)
            holder = os.pread(file, 300, 0).decode(errors="replace")
            is_certain = not holder or holder.endswith(f" on {socket.gethostname()}")
            try:
                fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno in (errno.EACCES, errno.EAGAIN):
                    raise BusyError(holder or "another process") from None
                is_certain = is_new  # this file system has no locks
            stat = os.fstat(file)
            if not is_certain and (wait := stat.st_mtime + _SILENCE - time.time()) > 0:
                raise BusyError(
                    f"{holder or 'another process'}; if that was killed, try again in "
                    f"{wait + 1:.0f} s or remove {path}"
                )
            with suppress(FileNotFoundError):  # its last holder may have removed it meanwhile
                if os.path.samestat(stat, path.lstat()):
                    unless_locked.pop_all()
                    return file


def _opened(path: Path) -> tuple[int, bool]:
    """Return the file, and whether it had to be made."""
    while True:
        with suppress(FileExistsError):
            return os.open(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666), True
        try:
            return os.open(path, os.O_RDWR | os.O_NOFOLLOW), False
        except FileNotFoundError:
            continue
        except PermissionError:
            raise BusyError(f"another user's; if it was killed, remove {path}") from None


def _touch(path: Path, done: threading.Event) -> None:
    while not done.wait(_TOUCH_INTERVAL):
        with suppress(OSError):
            os.utime(path)
