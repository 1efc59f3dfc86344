"""What the compiled core runs on: FFTW, the instruction set and threads."""

import os
import shutil
import sys
import tempfile
from contextlib import nullcontext
from importlib.machinery import PathFinder
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

from pdfsym import _core

from .tasks import thread_count

__version__ = version("pdfsym")


def info() -> dict[str, str | int]:
    """Say what the compiled core runs on.

    Returns
    -------
    dict
        The `version`, the `fftw` and `instruction set` in use, and the default number of `threads`.

    Examples
    --------
    >>> list(pdfsym.info())
    ['version', 'fftw', 'instruction set', 'threads']
    """
    return {
        "version": __version__,
        "fftw": _core.fftw_version(),
        "instruction set": _core.isa(),
        "threads": thread_count(),
    }


def _load_fftw() -> None:
    """Give the core a duplicate of pyFFTW's FFTW, which nothing else in the process can reach.

    All users of one FFTW share its planner, and any of them may clean it up. MKL exports the same
    names. But a library that is loaded from another file has state of its own.
    """
    # Importing pyFFTW would call whichever FFTW has taken the names.
    package = find_spec("pyfftw")
    module = package and PathFinder.find_spec("pyfftw", package.submodule_search_locations)
    if not (module and module.origin):
        raise ImportError("pdfsym takes its FFTW from pyFFTW: install that")
    files = _core.fftw_files(module.origin)
    try:
        with tempfile.TemporaryDirectory() if sys.platform != "linux" else nullcontext() as folder:
            copies = {file: _duplicate(Path(file), folder) for file in set(files)}
            _core.load_fftw(copies[files[0]], copies[files[1]])
    except (OSError, RuntimeError):  # the system forbids a duplicate, so pyFFTW's own must serve
        _core.load_fftw(*files)


def _duplicate(file: Path, folder: str | None) -> str:
    """Without a folder it is made in memory, as a cluster's /tmp often cannot hold code."""
    if folder is not None:
        return str(shutil.copy(file, folder))
    # It stays open: the loader knows a library by its name, which another file would inherit.
    number = os.memfd_create(file.name)
    with os.fdopen(number, "wb", closefd=False) as duplicate:
        duplicate.write(file.read_bytes())
    return f"/proc/self/fd/{number}"


_load_fftw()
if os.environ.get("PDFSYM_ISA"):
    _core.select_isa(os.environ["PDFSYM_ISA"])
