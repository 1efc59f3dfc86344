"""pdfsym info"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import (
    add_command,
)


def register(commands: Any) -> None:
    """Add the command and its options."""
    summary = "print the version, FFTW, instruction set and threads"
    add_command(commands, "info", run, summary, "pdfsym info")


def run(options: Namespace) -> None:
    """Print what the core runs on."""
    import pdfsym
    from pdfsym_cli.output import print_json

    if options.json:
        return print_json(pdfsym.info())
    for name, value in pdfsym.info().items():
        print(f"{name + ':':17}{value}")
