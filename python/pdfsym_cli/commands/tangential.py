"""pdfsym tangential"""

from argparse import Namespace
from typing import Any

from pdfsym_cli.options import add_command, add_pairs


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym tangential catalog.fits --lenses lenses.csv --log-edges 0.5 30 8 --plot gt.png
        pdfsym tangential catalog.fits --lenses l.fits --cosmology Planck18 --log-edges 0.1 5 8
    """
    summary = "measure the tangential shear, or Delta Sigma, around lenses"
    about = """
        Measure the tangential and cross shear around a list of lenses. With --cosmology, measure
        the excess surface density Delta Sigma instead. Lensing makes no cross shear, so that should
        be zero.
    """
    parser = add_command(commands, "tangential", run, summary, about, examples)
    add_pairs(parser, "arcminutes, or Mpc with --cosmology")
    add = parser.add_argument
    add(
        "--lenses",
        required=True,
        metavar="FILE",
        help="A table of lenses with ra and dec, and for Delta Sigma also z.",
    )
    add("--lens-weight-column", metavar="COLUMN", help="The column that holds each lens's weight.")
    add("--randoms", metavar="FILE", help="A table of random points, whose signal is subtracted.")
    add(
        "--boost",
        action="store_true",
        help="Correct for galaxies that belong to the lenses, with the boost factor that the "
        "--randoms give.",
    )
    add(
        "--cosmology",
        metavar="NAME",
        help="Measure Delta Sigma in one of astropy's cosmologies, such as Planck18.",
    )
    add(
        "--source-z",
        type=_redshift_or_file,
        metavar="Z|FILE",
        help="One redshift for all sources, or a file of their distributions n(z) (default: their "
        "column z).",
    )
    add(
        "--comoving",
        action="store_true",
        help="Give comoving radii and Delta Sigma, instead of physical ones.",
    )
    add(
        "--h-units",
        action="store_true",
        help="Give radii in Mpc/h, and Delta Sigma in h Msun/pc^2.",
    )
    add(
        "--z-gap",
        type=float,
        default=0.1,
        help="Use only the sources that are this far behind a lens in redshift (default: 0.1).",
    )


def _redshift_or_file(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text


def run(options: Namespace) -> None:
    """Measure the shear about lenses."""
    import pdfsym
    from pdfsym._base.checks import choice
    from pdfsym._base.tasks import connect
    from pdfsym_cli.inputs import given, given_catalog, pair_options, sacc_options
    from pdfsym_cli.output import report

    settings, export = pair_options(options), sacc_options(options)
    if options.cosmology:
        from astropy.cosmology import realizations

        name = choice("--cosmology", options.cosmology, realizations.available)
        settings |= {"cosmology": getattr(realizations, name), "z_gap": options.z_gap}
    if options.sacc and options.cosmology:
        raise ValueError("--sacc takes the shear in angles, not with --cosmology")
    settings |= given(options, "randoms", "boost", "lens_weight_column")
    settings |= given(options, "source_z", "comoving", "h_units")
    catalog = given_catalog(options)
    with connect(options.scheduler) as client:
        found = pdfsym.tangential_shear(options.lenses, catalog, client=client, **settings)
    report(found, options)
    if options.sacc:
        pdfsym.write_sacc(found, **export)
