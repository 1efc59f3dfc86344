"""pdfsym groups"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import add_catalogs, add_command, add_output


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym groups catalog.fits --by exposure
        pdfsym groups catalog.fits --by snr_f --count 10 --plot snr.png
    """
    summary = "measure the shear for each value or bin of a column"
    about = """
        Split a catalogue into groups by one of its columns, and fit a constant shear to each group.
    """
    parser = add_command(commands, "groups", run, summary, about, examples)
    add_catalogs(parser)
    add_output(parser, "Save the result as a table.")
    parser.add_argument(
        "--by",
        required=True,
        metavar="COLUMN",
        help="The column to group the rows by. By default, each of its values is a group.",
    )
    where = parser.add_mutually_exclusive_group().add_argument
    where(
        "--edges",
        type=float,
        nargs="+",
        metavar="EDGE",
        help="Make bins of that column, with these edges.",
    )
    where(
        "--count",
        type=int,
        metavar="N",
        help="Make this many bins instead, with equal numbers of rows.",
    )


def run(options: Namespace) -> None:
    """Fit a shear for each group."""
    import pdfsym
    from pdfsym_cli.inputs import fit_options, given_catalog
    from pdfsym_cli.output import report

    edges = options.edges or options.count
    report(
        pdfsym.shear_by(given_catalog(options), options.by, edges, **fit_options(options)), options
    )
