"""pdfsym psf"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import add_catalogs, add_command, add_edges, add_mean, add_tree


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym psf --residuals catalog-residuals.fits --log-edges 1 60 8 --plot rho.png
        pdfsym psf catalog.fits --residuals 'piff/*_hsm.fits' --log-edges 1 60 8 -o leakage.fits
    """
    summary = "measure the errors of a PSF model, and their leakage into the shear"
    about = """
        Measure the rho statistics, which are the correlations of a PSF model's errors. Given a
        catalogue of galaxies, also measure the tau statistics and how much of those errors leaks
        into the shear.
    """
    parser = add_command(commands, "psf", run, summary, about, examples)
    add_catalogs(parser, bins=False, nargs="*")
    parser.add_argument(
        "--residuals",
        required=True,
        nargs="+",
        metavar="FILE",
        help="Tables that compare stars with the PSF model, from `pdfsym measure --residuals` or "
        "from Piff.",
    )
    add_edges(parser, "arcminutes")
    add_tree(parser)
    add_mean(parser)


def run(options: Namespace) -> None:
    """Measure ρ and τ."""
    import pdfsym
    from pdfsym._base.tasks import connect
    from pdfsym_cli.inputs import edges_of, expand, given_catalog, tree_options
    from pdfsym_cli.output import report

    catalog, settings = given_catalog(options) or None, tree_options(options)
    settings |= {"edges": edges_of(options), "subtract_mean": options.subtract_mean}
    with connect(options.scheduler) as client:
        found = pdfsym.psf_statistics(expand(options.residuals), catalog, client=client, **settings)
    report(found, options)
