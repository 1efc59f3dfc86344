"""Inputs by their names and first bytes, and errors that name their file."""

import gzip
import os
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from .errors import FileError, MissingFileError, WriteError
from .outputs import PathLike
from .scratch import scratch_folder

FORMAT_VERSION = 1


@contextmanager
def reading(path: PathLike) -> Iterator[None]:
    """Turn whatever a reader raises into a FileError."""
    try:
        if Path(path).is_file() and Path(path).stat().st_size == 0:
            raise ValueError("the file is empty")
        yield
    except (FileError, ImportError, WriteError, MemoryError, Warning):
        raise
    except FileNotFoundError as error:
        raise MissingFileError(f"{path}: no such file") from error
    except IsADirectoryError as error:
        raise FileError(f"{path}: it is a directory") from error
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


def refuse_twice(names: Iterable[PathLike]) -> None:
    """Refuse a file that is named twice, by any path, or that lies in a folder that is named."""
    seen: dict[tuple[Path, str | None], PathLike] = {}
    for name in names:
        path, member = split_member(name)
        if (key := (path.resolve(), member)) in seen:
            raise ValueError(f"{name} is given twice, and would be counted twice")
        seen[key] = name
    for (path, _), name in seen.items():
        for parent in path.parents:
            if (parent, None) in seen:
                raise ValueError(f"{name} lies in {seen[parent, None]}, and would be counted twice")


def _identity(path: Path) -> object:
    return (path.stat().st_dev, path.stat().st_ino) if path.exists() else path.resolve()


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
    with scratch_folder() as folder:
        plain = folder / path.name
        with gzip.open(path) as source, plain.open("wb", buffering=0) as copy:
            while block := memoryview(source.read(1 << 20)):
                try:
                    while block:
                        block = block[copy.write(block) :]
                except OSError as error:
                    raise WriteError(
                        f"cannot unpack {path} in {folder.parents[1]}: {error.strerror}. Set "
                        "TMPDIR to a folder with more room"
                    ) from error
        yield plain
