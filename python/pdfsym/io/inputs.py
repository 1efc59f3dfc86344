"""Inputs by their names and first bytes, and the shares that large ones are read in."""

import glob
import itertools
import os
import re
import shutil
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from astropy.utils.data import get_readable_fileobj

from .errors import PathLike, WriteError
from .outputs import scratch_folder

FORMAT_VERSION = 1
_FORMATS = {
    b"SIMPLE  ": "fits",
    b"\x89HDF": "hdf5",
    b"PAR1": "parquet",
    b"\x93NUMPY": "npy",
    b"#ASDF": "asdf",
    b"PK\x03\x04": "archive",
    b"\xd0\xcf\x11\xe0": "archive",
    b"\x28\xb5\x2f\xfd": "archive",
}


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
        key = (path.resolve(), member)
        if key in seen:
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


def expand(patterns: Sequence[str]) -> list[str]:
    """Expand the globs that a shell has not, in order of name."""
    names = []
    for pattern in patterns:
        path, member = split_member(pattern)
        if path.exists() or not any(c in str(path) for c in "*?["):
            names.append(pattern)
        elif matches := sorted(glob.glob(str(path), recursive=True)):  # noqa: PTH207
            names += [name if member is None else f"{name}[{member}]" for name in matches]
        else:
            raise ValueError(f"no file matches {pattern}")
    return names


def short_names(names: Iterable[str]) -> dict[str, str]:
    """Return what an output calls each file: its name, with a folder only if others share that."""
    alike: dict[str, dict[str, tuple[str, ...]]] = defaultdict(dict)
    for name in names:
        path, member = split_member(name)
        last = path.name if member is None else f"{path.name}[{member}]"
        alike[last][name] = (*path.parts[:-1], last)
    short: dict[str, str] = {}
    for group in alike.values():
        paths = set(group.values())
        depth = next(n for n in itertools.count(1) if len({x[-n:] for x in paths}) == len(paths))
        short |= {name: "/".join(parts[-depth:]) for name, parts in group.items()}
    return {name: os.fsencode(x).decode(errors="backslashreplace") for name, x in short.items()}


def without_folders(text: str, names: Iterable[str]) -> str:
    """Take the folders of some files out of a message that is to be saved."""
    folders = {str(split_member(name)[0].parent) for name in names} - {".", os.sep}
    for folder in sorted(folders, key=len, reverse=True):
        text = re.sub(rf"(?<![^\s(]){re.escape(folder + os.sep)}", "", text)
    return text


def sniff(path: Path) -> str:
    """Name a file's format by its first bytes. Any other is "text"."""
    with path.open("rb") as file:
        start = file.read(8)
        for mark, form in _FORMATS.items():
            if start.startswith(mark):
                return form
        # HDF5 may start after a user block, whose size is a power of 2.
        for power in range(9, path.stat().st_size.bit_length()):
            file.seek(1 << power)
            if file.read(8) == b"\x89HDF\r\n\x1a\n":
                return "hdf5"
    return "text"


@contextmanager
def unzipped(path: Path) -> Iterator[Path]:
    """Yield the file itself or, if it is compressed, a temporary copy that is not."""
    with path.open("rb") as file, get_readable_fileobj(file, encoding="binary") as content:
        if content is file:
            yield path
            return
        with scratch_folder() as folder:
            try:
                with (folder / path.name).open("wb") as plain:
                    shutil.copyfileobj(content, plain)
            except OSError as error:
                if error.errno is None:  # the input is corrupt
                    raise
                raise WriteError(
                    f"cannot unpack {path} in {folder.parents[1]}: {error.strerror}. Set TMPDIR "
                    "to a folder with more room"
                ) from error
            yield folder / path.name


@dataclass(frozen=True)
class Share:
    """One of several runs of a table's rows, of about equal length."""

    index: int = 0
    count: int = 1

    def of(self, size: int) -> slice:
        """Return its share of so many rows, or groups of rows."""
        return slice(size * self.index // self.count, size * (self.index + 1) // self.count)

    def __str__(self) -> str:
        return f"part {self.index + 1} of {self.count}"

    def placed(self, message: str) -> str:
        """Say where the rows that a message numbers are counted from."""
        if re.search(r"\brow \d", message):
            return f"{message} (counting from the start of {self} of the file)"
        return message


ALL = Share()


def shares_of(name: Any, most_bytes: float) -> list[Share]:
    """Cut FITS, HDF5 or Parquet into parts of up to about this size. Other formats stay whole."""
    path = split_member(name)[0]
    try:
        count = int(sum(file.stat().st_size for file in files_in(path)) // most_bytes) + 1
        if count > 1 and (path.is_dir() or sniff(path) in ("fits", "hdf5", "parquet")):
            return [Share(index, count) for index in range(count)]
    except OSError:
        pass  # its reader says why
    return [ALL]


def files_in(path: Path) -> list[Path]:
    """Return a file, or all those under a folder, with part.2 before part.10.

    Names that start with . or _ are a tool's own notes.
    """
    if not path.is_dir():
        return [path]
    entries = [entry for entry in path.iterdir() if not entry.name.startswith((".", "_"))]
    entries.sort(key=lambda entry: (re.sub(r"\d+", lambda n: n[0].zfill(20), entry.name), entry))
    return [file for entry in entries for file in files_in(entry)]
