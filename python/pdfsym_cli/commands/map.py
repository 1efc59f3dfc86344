"""pdfsym map"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import add_catalogs, add_command, add_mean, add_memory, add_output


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym map catalog.fits --cell 5 -o map.fits --plot map.png
        pdfsym map catalog.fits --cell 0.5 --mass 1.5 --plot mass.png
    """
    summary = "make a map of the shear or of the mass"
    about = """
        Measure the mean shear in each cell of a grid on the sky. With --mass, turn that into a map
        of the convergence, which is the projected mass.
    """
    parser = add_command(commands, "map", run, summary, about, examples)
    add_catalogs(parser)
    add_output(parser, "Save the result as a table.")
    cells = parser.add_mutually_exclusive_group(required=True).add_argument
    cells("--cell", type=float, metavar="ARCMIN", help="Use a square grid with cells of this side.")
    cells("--nside", type=int, metavar="N", help="Use a HEALPix grid with this nside.")
    parser.add_argument(
        "--healpix",
        metavar="FILE",
        help="With --nside, also write the shear as Q and U maps that healpy reads.",
    )
    parser.add_argument(
        "--mass",
        type=float,
        metavar="ARCMIN",
        help="With --cell, give the convergence instead of the shear, smoothed by a Gaussian of "
        "this sigma.",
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
