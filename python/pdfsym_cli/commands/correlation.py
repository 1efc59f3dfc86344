"""pdfsym correlation"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import add_command, add_pairs


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym correlation catalog.fits --log-edges 1 60 8 --patches 50 -o xi.fits --plot xi.png
        pdfsym correlation catalog.fits --edges 2 5 15 --z-edges 0.2 0.6 1.2 --sacc xi.sacc
        pdfsym correlation KiDS.fits --survey kids --bin-column z_bin --log-edges 0.5 300 9
    """
    summary = "measure the shear correlation functions xi+ and xi-"
    about = """
        Measure the two-point correlation functions of the shear, xi+ and xi-, for each pair of
        tomographic bins. Without --patches, the errors include shape noise but not cosmic variance.
    """
    parser = add_command(commands, "correlation", run, summary, about, examples)
    add_pairs(parser, "arcminutes")
    add = parser.add_argument
    add(
        "--other",
        nargs="+",
        metavar="CATALOG",
        help="Measure the cross-correlation with this second catalogue.",
    )
    add(
        "--large",
        choices=("tree", "subsample", "cells"),
        default="tree",
        help="How to sum a bin that has more than --max-pairs (default: tree).",
    )


def run(options: Namespace) -> None:
    """Measure ξ±."""
    import pdfsym
    from pdfsym._base.tasks import connect
    from pdfsym_cli.inputs import given_catalog, loaders, pair_options, sacc_options
    from pdfsym_cli.output import report

    catalog, settings = given_catalog(options), pair_options(options)
    export = sacc_options(options)
    other = options.other and loaders(options, options.other)
    with connect(options.scheduler) as client:
        found = pdfsym.correlation(catalog, other, large=options.large, client=client, **settings)
    report(found, options)
    if options.sacc:
        pdfsym.write_sacc(found, **export)
