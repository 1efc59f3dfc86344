"""pdfsym modes"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import add_catalogs, add_command, add_two_point


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym modes catalog.fits --cosebis 1 100 --patches 100 --plot cosebis.png
        pdfsym modes catalog.fits --radii 1 2 4 8 --z-edges 0.2 0.6 1.2 --sacc aperture.sacc
    """
    summary = "measure E-modes and B-modes, as COSEBIs or as the aperture mass"
    about = """
        Split the shear correlations into E-modes, which lensing makes, and B-modes, which it does
        not. A small p-value for the B-modes is a sign of a systematic error.
    """
    parser = add_command(commands, "modes", run, summary, about, examples)
    add_catalogs(parser, bins=False)
    kind = parser.add_mutually_exclusive_group(required=True).add_argument
    kind(
        "--cosebis",
        type=float,
        nargs=2,
        metavar=("MIN", "MAX"),
        help="Measure COSEBIs over this range of separations, in arcminutes.",
    )
    kind(
        "--radii",
        type=float,
        nargs="+",
        metavar="ARCMIN",
        help="Measure the aperture mass at these radii instead.",
    )
    add = parser.add_argument
    add("--modes", type=int, metavar="N", help="The number of COSEBIs modes (default: 5).")
    add(
        "--aperture",
        choices=("gaussian", "polynomial"),
        help="The filter of the aperture mass (default: gaussian).",
    )
    add(
        "--theta-bins",
        type=int,
        metavar="N",
        help="The number of narrow bins in which the pairs are summed (default: enough for the "
        "filters).",
    )
    add_two_point(parser)


def run(options: Namespace) -> None:
    """Measure the modes."""
    import pdfsym
    from pdfsym._base.tasks import connect
    from pdfsym_cli.inputs import given, given_catalog, sacc_options, tree_options
    from pdfsym_cli.output import report

    if given(options, "aperture" if options.cosebis else "modes"):
        raise ValueError("--modes goes with --cosebis, and --aperture with --radii")
    catalog, export, settings = given_catalog(options), sacc_options(options), tree_options(options)
    settings |= given(
        options, "modes", "aperture", "theta_bins", "z_edges", "bin_column", "exclude"
    )
    measure: Any = pdfsym.cosebis if options.cosebis else pdfsym.aperture_mass
    with connect(options.scheduler) as client:
        found = measure(catalog, *(options.cosebis or [options.radii]), client=client, **settings)
    report(found, options)
    if options.sacc:
        pdfsym.write_sacc(found, **export)
