"""What reading and writing raise. Each error names its file."""

import gzip
import os
import re
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Self

PathLike = str | os.PathLike[str]


class FileError(ValueError):
    """A file cannot be read. The message starts with its name."""


class SeveralTablesError(ValueError):
    """A file holds more tables than one. The second argument lists their names."""

    def __str__(self) -> str:
        return str(self.args[0])

    def has(self, names: Iterable[str]) -> bool:
        """Say whether these are among them, in any letter case."""
        return {name.lower() for name in names} <= {name.lower() for name in self.args[1]}


class _OfTwoKinds:
    """Lets tblib, and so Dask, unpickle an error that is both a ValueError and an OSError."""

    def __new__(cls, *arguments: Any) -> Self:
        return OSError.__new__(cls, *arguments)  # type: ignore[type-var]


class MissingFileError(_OfTwoKinds, FileError, FileNotFoundError):
    """There is no such file."""


class WriteError(OSError):
    """A file cannot be written. The message has its name and the system's reason."""


class OutputExistsError(_OfTwoKinds, ValueError, FileExistsError):
    """A file would be overwritten."""


def damaged(how: str) -> ValueError:
    """Return the error for a table that can be read, but is not as it was written."""
    return ValueError(
        f"it is damaged, as {how}. To read it anyway, give verify=False to read_catalog or to a "
        "statistic (--no-verify)"
    )


@contextmanager
def refusing_damage() -> Iterator[None]:
    """Put what Arrow and HDF5 say of a failed checksum in plain words."""
    try:
        yield
    except OSError as error:
        if re.search("CRC checksum|filter returned failure", str(error)):
            raise damaged("its data fail their checksum") from error
        raise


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
