"""pdfsym shapes"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import add_catalogs, add_command, add_output


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = "pdfsym shapes catalog.fits -o shapes.fits --save-weights weights.ecsv"
    summary = "turn the estimators of stamps into shapes and responses"
    about = """
        Add the shape e1 e2 and its shear response R to each row, by the method "score". Any other
        code can then take the shear as sum(e) / sum(R). The stamps must have their extended
        columns, as they do by default.
    """
    parser = add_command(commands, "shapes", run, summary, about, examples)
    add_catalogs(parser, fit=False)
    add_output(parser, "The catalogue to write.", required=True, plot=False)
    parser.add_argument(
        "--weights",
        metavar="FILE",
        help="Use these saved weights (default: learnt from the catalogue).",
    )
    parser.add_argument(
        "--save-weights", metavar="FILE", help="Also save the weights, to use on another catalogue."
    )


def run(options: Namespace) -> None:
    """Write each galaxy's e1, e2 and R."""
    import pdfsym
    from pdfsym.files.lists import as_one
    from pdfsym_cli.inputs import given_catalog
    from pdfsym_cli.output import print_json

    catalog = as_one(given_catalog(options))
    weights = (
        pdfsym.load_result(options.weights) if options.weights else pdfsym.learn_weights(catalog)
    )
    pdfsym.write_catalog(
        pdfsym.score_shapes(catalog, weights), options.output, overwrite=options.overwrite
    )
    if options.save_weights:
        pdfsym.save_result(weights, options.save_weights, overwrite=options.overwrite)
    if options.json:
        return print_json({"output": options.output, "rows": len(catalog)})
    print(f"{options.output}: {len(catalog)} rows with e1 e2 R")
