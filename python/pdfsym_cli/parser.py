"""The commands' options and help. Nothing here imports the library."""

import argparse
import textwrap
from typing import Any, NoReturn


class Parser(argparse.ArgumentParser):
    """A parser whose errors take one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def count(text: str) -> int:
    """Read a whole number, which may be written as 1e5."""
    value = float(text)
    if not value.is_integer():
        raise ValueError(text)
    return int(value)


def build_parser() -> Parser:
    """Return the parser of all commands."""
    parser = Parser(
        prog="pdfsym",
        description="Weak-lensing shear from Fourier_Quad estimators and PDF symmetrisation.",
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for add in (_demo, _reproduce, _info):
        add(commands)
    return parser


def _command(commands: Any, name: str, run: str, summary: str, examples: str) -> Parser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="examples:\n" + textwrap.indent(textwrap.dedent(examples).strip(), "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(run=run)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    return parser


def _info(commands: Any) -> None:
    summary = "print the version, FFTW, instruction set and threads"
    _command(commands, "info", "showcase.info", summary, "pdfsym info")


def _demo(commands: Any) -> None:
    summary = "recover a known shear from mock images"
    parser = _command(commands, "demo", "showcase.demo", summary, "pdfsym demo --plot demo.png")
    parser.add_argument("-n", type=count, default=100_000, help="sources (default: 1e5)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", metavar="PNG", help="draw the fit, replacing any such file")


def _reproduce(commands: Any) -> None:
    examples = """
        pdfsym reproduce                   # all, with tables 7 and 8 scaled down
        pdfsym reproduce 3 4 --seed 1
        pdfsym reproduce 8 --scale 0.1
    """
    summary = "make the tables of Zhang, Zhang & Luo 2017 again"
    parser = _command(commands, "reproduce", "showcase.reproduce", summary, examples)
    parser.add_argument("tables", nargs="*", type=int, metavar="TABLE", help="1 to 8; default all")
    parser.add_argument("--scale", type=float, help="sample size over the paper's")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--figures", default="figures", metavar="DIR", help="for the PNGs (default: figures)"
    )
