"""Files that appear whole or not at all, and errors that name their file."""

import gzip
import hashlib
import os
import re
import secrets
import tempfile
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

PathLike = str | os.PathLike[str]

FORMAT_VERSION = 1


class FileError(ValueError):
    """A file cannot be read. The message starts with its name."""


class MissingFileError(FileError, FileNotFoundError):
    """There is no such file."""


class WriteError(OSError):
    """A file cannot be written. The message has its name and the system's reason."""


class OutputExistsError(ValueError, FileExistsError):
    """A file would be overwritten."""


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn whatever a reader raises into a FileError."""
    try:
        if Path(path).is_dir():
            raise ValueError("it is a directory")
        if Path(path).is_file() and Path(path).stat().st_size == 0:
            raise ValueError("the file is empty")
        yield
    except (FileError, ImportError, WriteError, MemoryError, Warning):
        raise
    except FileNotFoundError as error:
        raise MissingFileError(f"{path}: no such file") from error
    except (ValueError, PermissionError) as error:
        raise FileError(f"{path}: {error}") from error
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise FileError(f"{path}: truncated or corrupt ({error})") from error
    except Exception as error:  # other libraries' parsers fail in many ways, on sound files too
        verdict = "truncated or corrupt" if "truncated file" in str(error) else "cannot be read"
        raise FileError(f"{path}: {verdict} ({type(error).__name__}: {error})") from error


def check_version(version: object) -> None:
    """Refuse a file from a later release, whose meaning may differ."""
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise ValueError(
            f"its format version is {version}, and this pdfsym reads up to {FORMAT_VERSION}: "
            "upgrade pdfsym"
        )


def check_claim(path: Path, name: str, nbytes: int) -> None:
    """Refuse an HDF5 dataset that claims more than its file could hold, even compressed."""
    if nbytes > max(2000 * path.stat().st_size, 1 << 28):
        raise ValueError(f"corrupt: {name} claims {nbytes:.3g} bytes")


def check_distinct(outputs: Sequence[PathLike], inputs: Iterable[PathLike]) -> None:
    """Refuse an output that would replace an input or another output, under any name."""
    read = {_identity(split_member(name)[0]) for name in inputs}
    written = [_identity(Path(path)) for path in outputs]
    for path, identity in zip(outputs, written, strict=True):
        if identity in read:
            raise ValueError(f"the output {path} is also an input")
        if written.count(identity) > 1:
            raise ValueError(f"two outputs would both be written to {path}")


def _identity(path: Path) -> object:
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else path.resolve()


def check_writable(path: PathLike, overwrite: bool) -> None:
    """Refuse now what `whole_file` would refuse after the work."""
    target = Path(path)
    if target.exists() and not target.is_file():
        raise ValueError(f"{path} is not a regular file")
    if target.exists() and not overwrite:
        raise OutputExistsError(f"{path} exists: give --overwrite (overwrite=True) to replace it")
    if not target.resolve().parent.is_dir():
        raise ValueError(f"cannot write {path}: there is no directory {target.parent}")


def prepare_output(path: PathLike, overwrite: bool) -> None:
    """Before long work, refuse an output that cannot be written, and remove drafts that a kill
    left.
    """
    check_writable(path, overwrite)
    target = Path(path).resolve()
    for draft in target.parent.glob(f"{_draft_start(target)}*.draft"):
        draft.unlink(missing_ok=True)
    with _draft_of(path) as draft:
        draft.write_bytes(b" ")


@contextmanager
def whole_file(path: PathLike, overwrite: bool) -> Iterator[Path]:
    """Yield a temporary name, whose file takes the place of `path` once it is complete."""
    check_writable(path, overwrite)
    with _draft_of(path) as draft:
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        check_writable(path, overwrite)
        draft.replace(Path(path).resolve())


def _draft_start(target: Path) -> str:
    return f".{hashlib.sha256(os.fsencode(target.name)).hexdigest()[:6]}"


@contextmanager
def _draft_of(path: PathLike) -> Iterator[Path]:
    target = Path(path).resolve()
    draft = target.with_name(f"{_draft_start(target)}{secrets.token_hex(3)}.draft")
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


def split_member(name: PathLike) -> tuple[Path, str | None]:
    """Split "file[MEMBER]" into the file and its HDU or dataset, unless a file has that name."""
    match = re.fullmatch(r"(.+)\[([^][]+)]", os.fspath(name))
    if match is None or Path(name).exists():
        return Path(name), None
    return Path(match[1]), match[2]


def sniff(path: Path) -> str:
    """Return "fits", "hdf5", "parquet", "npy", "gzip" or "text", by the file's first bytes."""
    with path.open("rb") as file:
        form, offset = sniff_bytes(file.read(8)), 512
        # HDF5 may start after a user block, whose size is a power of 2.
        while form == "text" and file.seek(offset) and (start := file.read(8)):
            form, offset = "hdf5" if start == b"\x89HDF\r\n\x1a\n" else form, 2 * offset
        return form


def sniff_bytes(start: bytes) -> str:
    """Name the format that starts with these bytes."""
    magic = {
        "fits": b"SIMPLE  ",
        "hdf5": b"\x89HDF",
        "parquet": b"PAR1",
        "npy": b"\x93NUMPY",
        "gzip": b"\x1f\x8b",
    }
    return next((name for name, mark in magic.items() if start.startswith(mark)), "text")


@contextmanager
def unzipped(path: Path) -> Iterator[Path]:
    """Yield the file itself or, if it is gzipped, a temporary copy that is not."""
    if sniff(path) != "gzip":
        yield path
        return
    with tempfile.NamedTemporaryFile(
        prefix="pdfsym-", suffix=f"-{path.name[-50:]}", buffering=0
    ) as copy:
        with gzip.open(path) as source:
            while block := memoryview(source.read(1 << 20)):
                try:
                    while block:
                        block = block[copy.write(block) :]
                except OSError as error:
                    raise WriteError(
                        f"cannot unpack {path} in {Path(copy.name).parent}: {error.strerror}. Set "
                        "TMPDIR to a folder with more room"
                    ) from error
        yield Path(copy.name)
