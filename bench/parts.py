"""The command line of a benchmark that has several parts."""

import argparse
import os
import sys
import warnings
from collections.abc import Callable
from contextlib import nullcontext
from pathlib import Path

import pdfsym
from report import PAGE, recorded

Part = Callable[[argparse.Namespace], None]


def run_parts(about: str, *parts: Part) -> None:
    """Run the parts that are named, or all. Only those at their full size go into the manual.

    Each gets the command's options, and as `images` the folder for its plots.
    """
    by_name = {part.__name__: part for part in parts}
    parser = argparse.ArgumentParser(description=about)
    parser.add_argument("parts", nargs="*", default=list(by_name), help=", ".join(by_name))
    parser.add_argument("--scale", type=float, default=1, help="of the number of frames")
    parser.add_argument("--only", default="", help="words in the names of the cases to run")
    options = parser.parse_args()
    if not set(options.parts) <= set(by_name):
        parser.error(f"the parts are {', '.join(by_name)}")
    is_whole = options.scale == 1 and not options.only
    options.images = PAGE.parent / "images" if is_whole else Path()
    os.environ["OMP_NUM_THREADS"] = "1"
    warnings.simplefilter("ignore", pdfsym.PdfsymWarning)
    for name in options.parts:
        with recorded(f"bench/{Path(sys.argv[0]).name} {name}") if is_whole else nullcontext():
            by_name[name](options)
