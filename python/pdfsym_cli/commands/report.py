"""pdfsym report"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import add_catalogs, add_command, add_memory, add_resources, add_tomography

_PASSED_ON = (
    *("stars", "randoms", "z_edges", "bin_column", "theta_min", "theta_max", "patches", "area"),
    *("pixel_scale", "cosmic_shear", "title", "seed", "max_memory", "threads"),
)


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym report catalog.fits
        pdfsym report 'tile*.fits' --residuals piff_hsm.fits --z-edges 0.2 0.6 1.2 -o tests.html
        pdfsym report catalog.fits --where 'snr > 10' --save-json tests.json --figures figures
    """
    summary = "run the null tests of a catalogue, and write a page with their figures"
    about = """
        Run the null tests, which measure things that must be zero in a clean catalogue: the mean
        shear, its trends with the PSF, and B-modes, among others. A test fails if its p-value is
        under 0.05 after allowing for the number of tests.
    """
    parser = add_command(commands, "report", run, summary, about, examples)
    add_catalogs(parser, bins=False)
    add = parser.add_argument
    add(
        "-o",
        "--output",
        dest="page",
        default="report.html",
        metavar="FILE",
        help="The page to write (default: report.html).",
    )
    add("--save-json", metavar="FILE", help="Also write all the numbers as JSON.")
    add("--figures", metavar="FOLDER", help="Also write each figure to this folder, as a PDF.")
    add("--overwrite", action="store_true", help="Replace output files that already exist.")
    add("--title", help="The title of the page.")
    add(
        "--residuals",
        nargs="+",
        metavar="FILE",
        help="Tables that compare stars with the PSF model, from `pdfsym measure` or from Piff "
        "(default: the one beside the catalogue).",
    )
    add(
        "--stars",
        metavar="FILE",
        help="Test the shear about these stars (default: the stars of the residuals).",
    )
    add(
        "--randoms",
        metavar="FILE",
        help="Test the shear about these random points (default: points drawn among the galaxies).",
    )
    add_tomography(parser)
    add(
        "--theta-min",
        type=float,
        metavar="ARCMIN",
        help="The smallest separation to test (default: chosen to suit the field).",
    )
    add(
        "--theta-max",
        type=float,
        metavar="ARCMIN",
        help="The largest separation to test (default: a quarter of the field's side).",
    )
    add(
        "--patches",
        type=int,
        metavar="N",
        help="The number of patches for the jackknife (default: up to 100).",
    )
    add(
        "--area",
        type=float,
        metavar="DEG2",
        help="The survey's area, for the effective density of galaxies (default: found from their "
        "positions).",
    )
    add(
        "--pixel-scale",
        type=float,
        metavar="ARCSEC",
        help="The size of a pixel, for a frame that has no WCS.",
    )
    add(
        "--no-cosmic-shear",
        dest="cosmic_shear",
        action="store_false",
        help="Leave cosmic shear out of the errors. Use this for a simulation that has no lensing.",
    )
    add("--seed", type=int, default=0, help="The seed of the random points (default: 0).")
    add_memory(parser)
    add_resources(parser)
    parser.set_defaults(output=None)


def run(options: Namespace) -> None:
    """Make a report."""
    import pdfsym
    from pdfsym._base.tasks import connect
    from pdfsym.files.outputs import reserved
    from pdfsym.validation.reports import check_outputs
    from pdfsym_cli.inputs import average_options, expand, given, given_catalog
    from pdfsym_cli.output import print_json

    catalog, residuals = given_catalog(options), options.residuals and expand(options.residuals)
    outputs = [options.page, *filter(None, [options.save_json])]
    inputs = catalog, residuals, options.stars, options.randoms
    check_outputs(outputs, inputs, options.figures, options.overwrite)
    options.held.enter_context(reserved(outputs, options.overwrite))
    settings = average_options(options) | given(options, *_PASSED_ON)
    with connect(options.scheduler) as client:
        found = pdfsym.report(catalog, residuals=residuals, client=client, **settings)
    for path in outputs:
        found.save(path, overwrite=options.overwrite)
    if options.figures:
        found.save_figures(options.figures, overwrite=options.overwrite)
    if options.json:
        return print_json(found.to_dict())
    print(f"{found}\nThe report is in {options.page}.")
