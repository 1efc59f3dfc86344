"""A copy of FFTW that nothing else in the process can reach.

All users of one FFTW share its planner, with its thread count and its wisdom, and any of them may
clean it up. MKL exports the same names. But a library that is loaded from another file has state of
its own, so the core loads a duplicate of FFTW's files.
"""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import PathFinder
from importlib.util import find_spec
from pathlib import Path

from pdfsym import _core


def load(linked: bool) -> str:
    """Give the core the FFTW that it links, or else pyFFTW's. Return a note of which it has."""
    owner, source = (_core.__file__, "linked") if linked else (_pyfftw_module(), "from pyFFTW")
    files = _core.fftw_files(owner)
    for duplicate in (_in_memory, _on_disk):
        with suppress(OSError, RuntimeError), ExitStack() as stack:
            copies = {file: stack.enter_context(duplicate(Path(file))) for file in set(files)}
            _core.load_fftw(copies[files[0]], copies[files[1]], False)
            return source
    _core.load_fftw(owner, owner, True)  # the system runs no code that a process has written
    return f"{source}, and shared with its other users"


def _pyfftw_module() -> str:
    """Find it without importing it, which would call whichever FFTW has taken the names."""
    package = find_spec("pyfftw")
    module = package and PathFinder.find_spec("pyfftw", package.submodule_search_locations)
    if not (module and module.origin):
        raise ImportError("pdfsym was built without FFTW, so it needs pyFFTW: install that")
    return module.origin


@contextmanager
def _in_memory(file: Path) -> Iterator[str]:
    if not hasattr(os, "memfd_create"):
        raise OSError("only Linux has files in memory")
    # It stays open: the loader knows a library by its name, which another file would inherit.
    with os.fdopen(number := os.memfd_create(file.name), "wb", closefd=False) as copy:
        copy.write(file.read_bytes())
    yield f"/proc/self/fd/{number}"


@contextmanager
def _on_disk(file: Path) -> Iterator[str]:
    with tempfile.TemporaryDirectory() as folder:
        yield str(shutil.copy(file, folder))
