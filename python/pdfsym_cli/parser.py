"""The parser of all commands."""

import importlib
from contextlib import ExitStack
from importlib.metadata import version

from .options import Parser

COMMANDS = (
    *("measure", "check", "defects", "report"),
    *("shear", "correlation", "tangential", "modes", "psf", "map", "groups", "bias", "sacc"),
    *("shapes", "train", "simulate", "demo", "reproduce", "info"),
)


def build_parser() -> Parser:
    """Return the parser of all commands."""
    parser = Parser(
        prog="pdfsym",
        description="Measure weak-lensing shear, from a survey's images to shear correlations.",
        epilog="Run `pdfsym COMMAND --help` for a command's options and examples.",
    )
    parser.add_argument("--version", action="version", version=f"pdfsym {version('pdfsym')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in COMMANDS:
        importlib.import_module(f"pdfsym_cli.commands.{name}").register(commands)
    parser.set_defaults(held=ExitStack())  # the outputs that a command has reserved
    return parser
