"""Scratch folders in TMPDIR, and the removal of those that a killed run left."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from .claims import claimed
from .errors import WriteError
from .leftovers import remove, temporary

_PREFIX, _LOCK = "pdfsym-", "pdfsym.lock"
_TMPDIR_AT_IMPORT = os.environ.get("TMPDIR")


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a new, empty folder."""
    remove_abandoned()
    with ExitStack() as stack:
        try:
            made = Path(tempfile.mkdtemp(prefix=_PREFIX, dir=_root()))
            stack.enter_context(temporary(made))
            stack.enter_context(claimed(made / _LOCK))
            (folder := stack.enter_context(temporary(made / "files"))).mkdir()
        except WriteError:
            raise
        except OSError as error:
            raise WriteError(
                f"cannot make a scratch folder in {_root()}: {error.strerror}. Set TMPDIR to "
                "another folder"
            ) from error
        yield folder


def remove_abandoned() -> None:
    """Remove this user's scratch folders whose runs are dead."""
    with suppress(OSError):
        for folder in _root().glob(f"{_PREFIX}*"):
            with suppress(OSError):
                # A lock that names no holder yet is being taken.
                if _is_ours(folder) and (folder / _LOCK).lstat().st_size:
                    with claimed(folder / _LOCK):
                        remove(folder / "files")
                    folder.rmdir()


def _is_ours(folder: Path) -> bool:
    return not folder.is_symlink() and folder.stat().st_uid == os.getuid()


def _root() -> Path:
    """Python reads TMPDIR only once, and passes over a bad one for /tmp, which is often small."""
    if not (given := os.environ.get("TMPDIR")):
        return Path(tempfile.gettempdir()).resolve()
    if not Path(given).is_dir():
        raise WriteError(f"TMPDIR is {given}, but there is no such folder: make it, or set another")
    if not os.access(given, os.W_OK | os.X_OK):
        raise WriteError(f"TMPDIR is {given}, which cannot be written: set another")
    return Path(tempfile.gettempdir() if given == _TMPDIR_AT_IMPORT else given).resolve()
