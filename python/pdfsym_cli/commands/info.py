"""pdfsym info"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import add_command


def register(commands: Any) -> None:
    """Add the command and its options."""
    summary = "print the version and how pdfsym was built"
    about = """
        Print the version of pdfsym, the FFTW library and the instruction set that it uses, and its
        default number of threads.
    """
    add_command(commands, "info", run, summary, about, "pdfsym info")


def run(options: Namespace) -> None:
    """Print what the core runs on."""
    import pdfsym
    from pdfsym_cli.output import print_json

    if options.json:
        return print_json(pdfsym.info())
    for name, value in pdfsym.info().items():
        print(f"{name + ':':17}{value}")
