"""pdfsym bias"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import add_catalogs, add_command, add_output


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym bias 'mock*.fits' --plot bias.png
        pdfsym bias '*_all.cat' --truth gf1 gf2      # the field-distortion test
    """
    summary = "measure the multiplicative and additive bias against a known shear"
    about = """
        Fit measured = (1 + m) true + c to a catalogue whose true shears are known. Here m is the
        multiplicative bias, and c is the additive bias.
    """
    parser = add_command(commands, "bias", run, summary, about, examples)
    add_catalogs(parser)
    add_output(parser, "Save the result as a table.")
    add = parser.add_argument
    add(
        "--truth",
        nargs=2,
        default=("g1_true", "g2_true"),
        metavar="COLUMN",
        help="The columns that hold the true shear (default: g1_true g2_true).",
    )
    add(
        "--groups",
        type=int,
        default=10,
        metavar="N",
        help="The number of bins of true shear (default: 10).",
    )


def run(options: Namespace) -> None:
    """Fit m and c."""
    import pdfsym
    from pdfsym_cli.inputs import fit_options, given_catalog
    from pdfsym_cli.output import report

    settings = {"groups": options.groups, **fit_options(options)}
    report(pdfsym.shear_bias(given_catalog(options), tuple(options.truth), **settings), options)
