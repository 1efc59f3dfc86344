"""Outputs that appear whole or not at all, and scratch folders. A lock shows that one is in use."""

import glob
import gzip
import hashlib
import os
import secrets
import shutil
import socket
import tempfile
import time
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from .errors import OutputExistsError, PathLike, WriteError

_LOCK = "pdfsym.lock"


def suffix_of(path: PathLike) -> str:
    """Return the suffix that gives a file's format, in lower case and before any .gz."""
    return Path(os.fspath(path).lower().removesuffix(".gz")).suffix


def check_writable(path: PathLike, overwrite: bool) -> None:
    """Refuse now what `whole_file` would refuse after the work."""
    target = Path(path)
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file")
    if target.exists() and not overwrite:
        raise OutputExistsError(f"{path} exists: give --overwrite (overwrite=True) to replace it")
    if not target.resolve().parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no directory {target.parent}")


@contextmanager
def reserved(paths: Iterable[PathLike], overwrite: bool) -> Iterator[None]:
    """Keep other runs from these outputs during long work, and remove drafts that a kill left.

    An output that cannot be written, or that another run has reserved, is refused.
    """
    with ExitStack() as stack:
        for path in paths:
            check_writable(path, overwrite)
            lock = _lock(_beside(path, ".lock"))
            if lock.is_locked:  # by this thread
                continue
            try:
                stack.enter_context(lock)
            except TimeoutError:
                if not Path(lock.lock_file).exists():
                    raise WriteError(f"cannot write {path}: no file can be made there") from None
                raise WriteError(f"another run is writing {path}") from None
            except OSError as error:
                raise WriteError(f"cannot write {path}: {error.strerror}") from error
            stack.callback(Path(lock.lock_file).unlink, missing_ok=True)
            remove_drafts(path)
        yield


def _lock(path: Path) -> Any:
    from filelock import FileLock

    return FileLock(path, blocking=False, is_singleton=True)


def remove_drafts(path: PathLike, idle: float = -float("inf")) -> None:
    """Remove the drafts of an output that have not changed for so many seconds."""
    start = _beside(path, "")
    for draft in start.parent.glob(f"{start.name}*.draft"):
        with suppress(OSError):
            if time.time() - draft.stat().st_mtime > idle:
                draft.unlink()


@contextmanager
def whole_file(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary name, whose file takes the place of `path` once it is complete.

    It is gzipped on the way if `path` ends in .gz.
    """
    check_writable(path, overwrite)
    with _draft_of(path) as draft:
        if os.fspath(path).lower().endswith(".gz"):
            with _draft_of(path) as plain:
                yield plain
                _gzip(plain, draft)
        else:
            yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        check_writable(path, overwrite)
        draft.replace(Path(path).resolve())


def _gzip(plain: Path, packed: Path) -> None:
    with (
        plain.open("rb") as source,
        packed.open("wb") as file,
        gzip.GzipFile("", "wb", 6, file, mtime=0) as target,
    ):
        shutil.copyfileobj(source, target)


def _beside(path: PathLike, ending: str) -> Path:
    """Return a hidden name that goes with an output, however long its own is."""
    target = Path(path).resolve()
    return target.with_name(f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:16]}{ending}")


@contextmanager
def _draft_of(path: PathLike) -> Iterator[Path]:
    draft = _beside(path, f"{secrets.token_hex(4)}.draft")
    try:
        yield draft
    except (ValueError, WriteError):
        raise
    except OSError as error:
        raise WriteError(f"cannot write {path}: {_reason(error, draft)}") from error
    finally:
        with suppress(OSError):
            draft.unlink()


def _reason(error: OSError, draft: Path) -> str:
    """Libraries drop the system's reason, so ask for it again by writing some more."""
    if error.errno is None:
        try:
            with draft.open("ab") as file:
                file.write(bytes(1 << 20))
        except OSError as again:
            error = again
    return os.strerror(error.errno) if error.errno else str(error)


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """Yield a new, empty folder in TMPDIR."""
    remove_abandoned()
    root, prefix = _scratch_place()
    try:
        holder = tempfile.TemporaryDirectory(prefix=prefix, dir=root, ignore_cleanup_errors=True)
    except OSError as error:
        raise WriteError(
            f"cannot make a scratch folder in {root}: {error.strerror}. Set TMPDIR to another "
            "folder"
        ) from error
    with holder as name, _lock(Path(name, _LOCK)):
        Path(name, "files").mkdir()
        yield Path(name, "files")


def remove_abandoned() -> None:
    """Remove the scratch folders of this machine's runs that were killed."""
    root, prefix = _scratch_place()
    for files in root.glob(f"{glob.escape(prefix)}*/files"):
        lock = _lock(files.with_name(_LOCK))
        if not (lock.is_locked or files.parent.is_symlink()):
            with suppress(OSError), lock:
                shutil.rmtree(files.parent)


def _scratch_place() -> tuple[Path, str]:
    """Return the folder for scratch folders, and how the names of this user and machine start.

    Python would pass over a bad TMPDIR for /tmp, which is often small. And a lock may not be seen
    from another machine.
    """
    root = os.environ.get("TMPDIR") or tempfile.gettempdir()
    return Path(root).resolve(), f"pdfsym-{os.getuid()}-{socket.gethostname()}@"
