"""pdfsym map"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import (
    add_catalogs,
    add_command,
    add_mean,
    add_memory,
    add_output,
)


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym map catalog.fits --cell 5 -o map.fits --plot map.png
        pdfsym map catalog.fits --cell 0.5 --mass 1.5 --plot mass.png
    """
    parser = add_command(commands, "map", run, "map the shear, or the mass", examples)
    add_catalogs(parser)
    add_output(parser, "save the result")
    cells = parser.add_mutually_exclusive_group(required=True).add_argument
    cells("--cell", type=float, metavar="ARCMIN", help="on a grid")
    cells("--nside", type=int, metavar="N", help="on HEALPix")
    parser.add_argument("--healpix", metavar="FILE", help="with --nside, export Q and U for healpy")
    parser.add_argument(
        "--mass",
        type=float,
        metavar="ARCMIN",
        help="with --cell, give the convergence, smoothed by a Gaussian of this sigma",
    )
    add_mean(parser)
    add_memory(parser)


def run(options: Namespace) -> None:
    """Map the shear."""
    import pdfsym
    from pdfsym_cli.inputs import fit_options, given, given_catalog
    from pdfsym_cli.output import report

    if options.healpix and options.nside is None:
        raise ValueError("--healpix needs --nside")
    if options.mass is not None and options.cell is None:
        raise ValueError("--mass needs --cell")
    settings = given(options, "cell", "nside", "max_memory", "subtract_mean")
    found = pdfsym.shear_map(given_catalog(options), **settings, **fit_options(options))
    report(found if options.mass is None else pdfsym.mass_map(found, options.mass), options)
    if options.healpix:
        pdfsym.write_healpix(found, options.healpix, overwrite=options.overwrite)
