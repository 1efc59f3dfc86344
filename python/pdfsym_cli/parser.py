"""The commands' options and help. Nothing here imports the library."""

import argparse
import textwrap
from typing import Any, NoReturn


class Parser(argparse.ArgumentParser):
    """A parser whose errors take one line."""

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


def count(text: str) -> int:
    """Read a whole number, which may be written as 1e5."""
    value = float(text)
    if not value.is_integer():
        raise ValueError(text)
    return int(value)


def level(text: str) -> float | str:
    """Read a number, or the word edge."""
    return text if text == "edge" else float(text)


def renames(text: str) -> dict[str, str]:
    """Read NAME=THEIRS,NAME=THEIRS."""
    return dict(item.split("=", 1) for item in text.split(","))


def fractions(text: str) -> dict[str, float]:
    """Read KIND, or KIND=FRACTION,KIND=FRACTION."""
    return {kind: float(x) for kind, x in renames(text).items()} if "=" in text else {text: 1.0}


def build_parser() -> Parser:
    """Return the parser of all commands."""
    parser = Parser(
        prog="pdfsym",
        description="Weak-lensing shear from Fourier_Quad estimators and PDF symmetrisation.",
    )
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for add in (
        _measure,
        _shear,
        _correlation,
        _tangential,
        _map,
        _groups,
        _bias,
        _shapes,
        _simulate,
        _demo,
        _reproduce,
        _info,
    ):
        add(commands)
    return parser


def _command(commands: Any, name: str, run: str, summary: str, examples: str) -> Parser:
    parser = commands.add_parser(
        name,
        help=summary,
        description=f"{summary[0].upper()}{summary[1:]}.",
        epilog="examples:\n" + textwrap.indent(textwrap.dedent(examples).strip(), "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(run=run)
    parser.add_argument("--json", action="store_true", help="print the result as JSON")
    parser.set_defaults(plot=None, scheduler=None)
    return parser


def _add_output(parser: Parser, what: str, *, required: bool = False, plot: bool = True) -> None:
    parser.add_argument("-o", "--output", required=required, metavar="FILE", help=what)
    if plot:
        parser.add_argument("--plot", metavar="PNG", help="draw the result")
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def _add_resources(parser: Parser, *, cluster: bool = True) -> None:
    parser.add_argument("--threads", type=int, metavar="N", help="default: all cores")
    if cluster:
        parser.add_argument("--scheduler", metavar="ADDRESS", help="of Dask, or its .json file")


def _add_catalogs(parser: Parser, *, fit: bool = True) -> None:
    add = parser.add_argument
    add("catalogs", nargs="+", metavar="CATALOG", help="files or globs, taken as one catalogue")
    add("--where", metavar="CONDITION", help="keep only rows such as 'snr_f > 4 and z < 1.2'")
    add("--columns", type=renames, metavar="G1=NAME,...", help="what the files call the columns")
    add("--remove-field", action="store_true", help="take the field distortion gf1 gf2 out")
    if not fit:
        return
    add("--method", choices=("pdf", "mean", "score"), default="pdf", help="default: pdf")
    add("--bins", type=int, default=8, metavar="N", help="of the PDF; even (default: 8)")
    add("--normalize", action="store_true", help="divide the estimators by flux squared")
    add("--weights", metavar="FILE", help="for score, from `pdfsym shapes`; default: learnt")


def _measure(commands: Any) -> None:
    examples = """
        pdfsym measure stamps.fits --psf psf.fits -o catalog.fits
        pdfsym measure 'gal*.fits' --psf 'psf*.fits' --sky 1000 --psf-sky 1000 -o catalog.csv
        pdfsym measure frame.fits --detect --stars stars.csv -o catalog.fits
        pdfsym measure 'mosaic.fits[3]' --positions galaxies.fits --psf psf.piff --chip 3 -o c.fits
    """
    summary = "measure the estimators of stamps or CCD frames"
    parser = _command(commands, "measure", "pixels.measure", summary, examples)
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="FITS, HDF5 or .npy files or globs; FILE[NAME] picks an HDU or dataset",
    )
    _add_output(parser, "the catalogue; a killed run resumes from FILE.parts", required=True)
    files: dict[str, Any] = {"nargs": "+", "metavar": "FILE"}
    add(
        "--psf",
        **files,
        help="images, Piff or PSFEx, for all inputs or for each; default: the input's own PSF",
    )
    add("--noise", **files, help="noise stamps; default: the input's own NOISE, if any")
    add("--sky", type=level, metavar="LEVEL", help="to subtract; 'edge' is each stamp's border")
    add("--psf-sky", type=level, metavar="LEVEL", help="the same for the PSF")
    add("--beta", type=float, metavar="PIXELS", help="default: 1.5 times the PSF's scale")
    add("--extended", action="store_true", default=None, help="add what --method score needs")
    add("--noise-variance", type=float, metavar="VAR", help="of a pixel; default: measured")
    add(
        "--jacobian",
        type=float,
        nargs=4,
        metavar=("DUDX", "DUDY", "DVDX", "DVDY"),
        help="puts stamps in the sky frame",
    )
    _add_resources(parser)
    add = parser.add_argument_group("CCD frames").add_argument
    add("--detect", action="store_true", help="find the sources")
    add("--positions", **files, help="sources by ra dec, or by zero-based x y")
    add("--on-frame-only", action="store_true", default=None, help="drop rows flagged EDGE")
    add("--stars", **files, help="learn the PSF from stars at these positions")
    add("--psf-order", type=int, metavar="N", help="of its variation; default: up to 2")
    add("--chip", type=int, metavar="N", help="of a Piff model")
    add("--mask", **files, help="not zero where pixels are bad; default: the frame's MASK")
    add("--weight", **files, help="zero where pixels are bad; default: the frame's WEIGHT")
    add("--size", type=int, metavar="PIXELS", help="of a stamp; default: 48, or more for the PSF")
    add("--threshold", type=float, metavar="SIGMA", help="for outlines (default: 1.5)")
    add("--saturation", type=float, metavar="LEVEL", help="default: the header's SATURATE")
    add("--noise-stamps", action="store_true", default=None, help="use empty sky nearby")
    add("--keep-distortion", action="store_true", default=None, help="for the field test")


def _shear(commands: Any) -> None:
    examples = """
        pdfsym shear catalog.fits --plot shear.png
        pdfsym shear '*_all.cat' --where 'snr_f > 4' --remove-field --json
    """
    parser = _command(commands, "shear", "science.shear", "fit one shear to catalogues", examples)
    _add_catalogs(parser)
    _add_output(parser, "save the result as a table")
    _add_resources(parser)


def _add_pairs(parser: Parser, unit: str) -> None:
    _add_catalogs(parser)
    _add_output(parser, "save the result, with its covariance")
    _add_resources(parser)
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where("--edges", type=float, nargs="+", metavar="EDGE", help=f"of the bins, in {unit}")
    where(
        "--log-edges",
        type=float,
        nargs=3,
        metavar=("MIN", "MAX", "BINS"),
        help="or spaced evenly in log",
    )
    add = parser.add_argument
    add("--patches", metavar="N|COLUMN", help="for a jackknife covariance")
    add("--exclude", nargs="+", default=(), metavar="COLUMN", help="drop pairs that share a value")
    add("--max-pairs", type=float, metavar="N", help="in a bin (default: 2e8; inf for all)")
    add("--seed", type=int, default=0)


def _correlation(commands: Any) -> None:
    examples = """
        pdfsym correlation catalog.fits --log-edges 1 60 8 --patches 50 -o xi.fits --plot xi.png
        pdfsym correlation catalog.fits --edges 2 5 15 --z-edges 0.2 0.6 1.2 --sacc xi.sacc
    """
    summary = "measure the shear correlations xi+ and xi-"
    parser = _command(commands, "correlation", "science.correlation", summary, examples)
    _add_pairs(parser, "arcminutes")
    add = parser.add_argument
    add("--other", nargs="+", metavar="CATALOG", help="correlate with these")
    add("--z-edges", type=float, nargs="+", metavar="Z", help="all pairs of these redshift bins")
    add("--large", choices=("subsample", "cells"), default="subsample", help="past --max-pairs")
    add("--sacc", metavar="FILE", help="export to SACC")


def _tangential(commands: Any) -> None:
    examples = """
        pdfsym tangential catalog.fits --lenses lenses.csv --log-edges 0.5 30 8 --plot gt.png
        pdfsym tangential catalog.fits --lenses l.fits --cosmology Planck18 --log-edges 0.1 5 8
    """
    summary = "measure the shear, or Delta Sigma, about lenses"
    parser = _command(commands, "tangential", "science.tangential", summary, examples)
    _add_pairs(parser, "arcminutes, or Mpc with --cosmology")
    add = parser.add_argument
    add("--lenses", required=True, metavar="FILE", help="with ra dec, and z for Delta Sigma")
    add("--randoms", metavar="FILE", help="points whose signal is subtracted")
    add("--cosmology", metavar="NAME", help="one of astropy's, for Delta Sigma")
    add("--z-gap", type=float, default=0.1, help="least z behind a lens (default: 0.1)")


def _map(commands: Any) -> None:
    examples = "pdfsym map catalog.fits --cell 5 -o map.fits --plot map.png"
    parser = _command(commands, "map", "science.shear_map", "map the shear", examples)
    _add_catalogs(parser)
    _add_output(parser, "save the result")
    cells = parser.add_mutually_exclusive_group(required=True).add_argument
    cells("--cell", type=float, metavar="ARCMIN", help="on a grid")
    cells("--nside", type=int, metavar="N", help="on HEALPix")


def _groups(commands: Any) -> None:
    examples = """
        pdfsym groups catalog.fits --by exposure
        pdfsym groups catalog.fits --by snr_f --count 10 --plot snr.png
    """
    summary = "fit a shear for each value or bin of a column"
    parser = _command(commands, "groups", "science.groups", summary, examples)
    _add_catalogs(parser)
    _add_output(parser, "save the result")
    parser.add_argument("--by", required=True, metavar="COLUMN")
    where = parser.add_mutually_exclusive_group().add_argument
    where("--edges", type=float, nargs="+", metavar="EDGE", help="of its bins")
    where("--count", type=int, metavar="N", help="or this many bins of equal counts")


def _bias(commands: Any) -> None:
    examples = """
        pdfsym bias 'mock*.fits' --plot bias.png
        pdfsym bias '*_all.cat' --truth gf1 gf2      # the field-distortion test
    """
    parser = _command(commands, "bias", "science.bias", "fit m and c to a known shear", examples)
    _add_catalogs(parser)
    _add_output(parser, "save the result")
    add = parser.add_argument
    add(
        "--truth",
        nargs=2,
        default=("g1_true", "g2_true"),
        metavar="COLUMN",
        help="default: g1_true g2_true",
    )
    add("--groups", type=int, default=10, metavar="N", help="bins of the truth (default: 10)")


def _shapes(commands: Any) -> None:
    examples = "pdfsym shapes catalog.fits -o shapes.fits --save-weights weights.ecsv"
    summary = "add each galaxy's e1 e2 R of the score method"
    parser = _command(commands, "shapes", "science.shapes", summary, examples)
    _add_catalogs(parser, fit=False)
    _add_output(parser, "the catalogue with e1 e2 R", required=True, plot=False)
    parser.add_argument("--weights", metavar="FILE", help="default: learnt from the catalogue")
    parser.add_argument("--save-weights", metavar="FILE")


def _simulate(commands: Any) -> None:
    examples = """
        pdfsym simulate -n 1e4 --g1 0.02 -o stamps.fits
        pdfsym simulate -n 1e6 --kind random_walk=0.8,star=0.2 --snr 20 200 --catalog -o mock.fits
    """
    summary = "write mock stamps, or their catalogue"
    parser = _command(commands, "simulate", "pixels.simulate", summary, examples)
    add = parser.add_argument
    _add_output(parser, "stamps with their PSF, as .fits or .h5", required=True)
    add("--catalog", action="store_true", help="write their estimators, and no pixels")
    add("--extended", action="store_true", help="with --catalog, for --method score")
    add("-n", type=count, default=10_000, help="galaxies (default: 1e4)")
    add(
        "--kind",
        type=fractions,
        default="random_walk",
        help="random_walk, ring, star, a mixture of those, or sersic",
    )
    for name in ("--g1", "--g2", "--kappa"):
        add(name, type=float, default=0.0)
    add("--size", type=int, default=48, metavar="PIXELS", help="of a stamp (default: 48)")
    add("--psf-g", type=float, nargs=2, metavar=("G1", "G2"), help="the PSF's ellipticity")
    add("--snr", type=float, nargs=2, metavar=("LOW", "HIGH"), help="default: no noise")
    add("--noise-stamps", action="store_true", help="add a stamp of noise for each")
    add("--seed", type=int, help="default: a fresh one, which the file records")
    _add_resources(parser, cluster=False)


def _info(commands: Any) -> None:
    summary = "print the version, FFTW, instruction set and threads"
    _command(commands, "info", "showcase.info", summary, "pdfsym info")


def _demo(commands: Any) -> None:
    summary = "recover a known shear from mock images"
    parser = _command(commands, "demo", "showcase.demo", summary, "pdfsym demo --plot demo.png")
    parser.add_argument("-n", type=count, default=100_000, help="sources (default: 1e5)")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plot", metavar="PNG", help="draw the fit, replacing any such file")


def _reproduce(commands: Any) -> None:
    examples = """
        pdfsym reproduce                   # all, with tables 7 and 8 scaled down
        pdfsym reproduce 3 4 --seed 1
        pdfsym reproduce 8 --scale 0.1
    """
    summary = "make the tables of Zhang, Zhang & Luo 2017 again"
    parser = _command(commands, "reproduce", "showcase.reproduce", summary, examples)
    parser.add_argument("tables", nargs="*", type=int, metavar="TABLE", help="1 to 8; default all")
    parser.add_argument("--scale", type=float, help="sample size over the paper's")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument(
        "--figures", default="figures", metavar="DIR", help="for the PNGs (default: figures)"
    )
