"""The command line of a benchmark that has several parts."""

import argparse
import os
import warnings
from collections.abc import Callable
from pathlib import Path

import pdfsym


def run_parts(
    about: str, parts: dict[str, Callable[[argparse.Namespace], None]], plot: str
) -> None:
    """Run the parts that are named, or all."""
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("parts", nargs="*", default=list(parts), help=", ".join(parts))
    parser.add_argument("--scale", type=float, default=1, help="of the number of frames")
    parser.add_argument("--only", default="", help="words in the names of the cases to run")
    parser.add_argument("--plot", type=Path, default=plot)
    os.environ["OMP_NUM_THREADS"] = "1"
    warnings.simplefilter("ignore", pdfsym.PdfsymWarning)
    chosen = parser.parse_args()
    for part in chosen.parts:
        parts[part](chosen)
