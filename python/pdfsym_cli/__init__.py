"""The command `pdfsym`.

It stands beside the library, not in it, so that `--help` need not wait for astropy to load.
"""

import importlib
import io
import os
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from functools import partial

from .parser import build_parser
from .process import Ended, complain, ended_as_by_ctrl_c, only_results, warn_once


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # for terminals that cannot show ±
    options = build_parser().parse_args(arguments)
    os.environ.setdefault("MPLBACKEND", "agg")
    with warnings.catch_warnings():
        warnings.showwarning = partial(warn_once, set())
        try:
            with ended_as_by_ctrl_c(), only_results(), options.held:
                module, _, function = options.run.partition(".")
                status = getattr(importlib.import_module(f"pdfsym_cli.{module}"), function)(options)
            sys.stdout.flush()
            return status or 0
        except Ended as ended:
            with suppress(OSError):  # the terminal may have gone
                complain("error", f"ended by {ended.signal.name}")
            return 128 + ended.signal
        except KeyboardInterrupt:
            complain("error", "interrupted")
            return 130
        except BrokenPipeError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
            return 141
        except (ValueError, OSError, ImportError, MemoryError) as error:
            if os.environ.get("PDFSYM_TRACEBACK"):
                raise
            complain("error", str(error) or type(error).__name__)
            return 1
