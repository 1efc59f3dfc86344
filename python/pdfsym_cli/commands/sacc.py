"""pdfsym sacc"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import add_command, add_n_of_z


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym correlation catalog.fits --log-edges 1 60 8 --patches 100 -o xi.fits
        pdfsym tangential catalog.fits --lenses l.fits --edges 5 20 --patches-of xi.fits -o gt.fits
        pdfsym sacc xi.fits gt.fits -o joint.sacc
    """
    summary = "write saved results to one SACC file, with their joint covariance"
    about = """
        Join saved two-point results in one SACC file, which likelihood codes read. They must have
        been measured with the same jackknife patches.
    """
    parser = add_command(commands, "sacc", run, summary, about, examples)
    add = parser.add_argument
    add(
        "results",
        nargs="+",
        metavar="RESULT",
        help="Files that `pdfsym correlation`, `tangential` or `modes` saved with -o.",
    )
    add(
        "-o", "--output", dest="sacc", required=True, metavar="FILE", help="The SACC file to write."
    )
    add("--overwrite", action="store_true", help="Replace that file if it already exists.")
    add_n_of_z(parser)
    parser.set_defaults(output=None)


def run(options: Namespace) -> None:
    """Join results."""
    import pdfsym
    from pdfsym_cli.inputs import expand, sacc_options
    from pdfsym_cli.output import check_outputs, print_json

    names = expand(options.results)
    check_outputs(options, [*names, *filter(None, [options.n_of_z])])
    pdfsym.write_sacc(list(map(pdfsym.load_result, names)), **sacc_options(options))
    if options.json:
        return print_json({"output": options.sacc, "results": names})
    print(f"{options.sacc}: {', '.join(names)}")
