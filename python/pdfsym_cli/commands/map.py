"""pdfsym map"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import (
    add_catalogs,
    add_command,
    add_output,
)


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = "pdfsym map catalog.fits --cell 5 -o map.fits --plot map.png"
    parser = add_command(commands, "map", run, "map the shear", examples)
    add_catalogs(parser)
    add_output(parser, "save the result")
    cells = parser.add_mutually_exclusive_group(required=True).add_argument
    cells("--cell", type=float, metavar="ARCMIN", help="on a grid")
    cells("--nside", type=int, metavar="N", help="on HEALPix")


def run(options: Namespace) -> None:
    """Map the shear."""
    import pdfsym
    from pdfsym_cli.inputs import fit_options, given_catalog
    from pdfsym_cli.output import report

    cells = {"cell": options.cell, "nside": options.nside}
    report(pdfsym.shear_map(given_catalog(options), **cells, **fit_options(options)), options)
