"""What the compiled core runs on: FFTW, the instruction set and threads."""

import os
import sys
from importlib.metadata import version

from pdfsym import _core

from . import fftw
from .checks import integer

__version__ = version("pdfsym")

MAX_THREADS = 1024

_FFTW_SOURCE = fftw.load(_core.fftw_linked())
if os.environ.get("PDFSYM_ISA"):
    _core.select_isa(os.environ["PDFSYM_ISA"])


def thread_count(threads: int | None = None) -> int:
    """Return `threads`; else PDFSYM_THREADS or OMP_NUM_THREADS; else the cores in reach."""
    if threads is not None:
        return integer("threads", threads, 1, MAX_THREADS)
    for variable in ("PDFSYM_THREADS", "OMP_NUM_THREADS"):
        setting = os.environ.get(variable, "")
        if setting.isdecimal() and int(setting) > 0:
            return min(int(setting), MAX_THREADS)
    return len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1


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
        "fftw": f"{_core.fftw_version()} ({_FFTW_SOURCE})",
        "instruction set": _core.isa(),
        "threads": thread_count(),
    }
