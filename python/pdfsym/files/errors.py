"""What reading and writing raise."""

from typing import Any, Self


class FileError(ValueError):
    """A file cannot be read. The message starts with its name."""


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


class BusyError(WriteError):
    """Another run holds a claim."""
