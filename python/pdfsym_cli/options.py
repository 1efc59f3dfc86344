"""Options that several commands share. Nothing here imports the library."""

import argparse
import textwrap
from collections.abc import Callable
from typing import Any, NoReturn

_OFF: dict[str, Any] = {"action": "store_false", "default": None}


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


def renames(text: str) -> dict[str, str]:
    """Read NAME=THEIRS,NAME=THEIRS."""
    return dict(item.split("=", 1) for item in text.split(","))


def number_or_name(text: str) -> int | str:
    """Read a CCD's number or name."""
    return int(text) if text.isdecimal() else text


def properties(text: str) -> dict[str, float | str]:
    """Read NAME=NUMBER,NAME=COLUMN."""
    return {
        name: value if value[:1].isalpha() else float(value)
        for name, value in renames(text).items()
    }


def add_command(
    commands: Any, name: str, run: Callable[..., int | None], summary: str, examples: str
) -> Parser:
    """Add a command, with the options that all have."""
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


def add_output(parser: Parser, what: str, *, required: bool = False, plot: bool = True) -> None:
    """Add the options for files to write."""
    parser.add_argument("-o", "--output", required=required, metavar="FILE", help=what)
    if plot:
        parser.add_argument("--plot", metavar="PNG", help="draw the result")
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def add_resources(parser: Parser, *, cluster: bool = True) -> None:
    """Add the options for threads and a cluster."""
    parser.add_argument("--threads", type=int, metavar="N", help="default: all cores")
    if cluster:
        parser.add_argument("--scheduler", metavar="ADDRESS", help="of Dask, or its .json file")


def add_planes(group: Any, files: dict[str, Any]) -> None:
    """Add the options for what goes with any pixels. `files` says how files are named."""
    add = group.add_argument
    add("--beta", type=float, metavar="PIXELS", help="default: 1.5 times the PSF's scale")
    add(
        "--psf-oversampling",
        type=float,
        metavar="N",
        help="samples to a pixel; default: the header's",
    )
    add("--noise-power", **files, help="blanks, a frame or a saved spectrum, for correlated noise")
    add("--mask", **files, help="not zero where pixels are bad; default: the input's own")
    add(
        "--mask-bits",
        nargs="+",
        metavar="BIT",
        help="names or values of the bad ones; default: all but DETECTED and its like",
    )
    add("--weight", **files, help="zero where pixels are bad; default: the input's own")


def add_psf_model(group: Any, files: dict[str, Any]) -> None:
    """Add the options for a frame's PSF and its saturation."""
    add = group.add_argument
    add("--stars", **files, help="learn the PSF from stars at these positions")
    add("--psf-order", type=int, metavar="N", help="of its variation; default: up to 2")
    add("--chip", type=number_or_name, metavar="CCD", help="of a PSF model that has several")
    add(
        "--psf-property",
        dest="psf_properties",
        type=properties,
        metavar="NAME=VALUE,...",
        help="such as a colour that the PSF model needs; a value may be a column of --positions",
    )
    add("--saturation", type=float, metavar="LEVEL", help="default: the header's SATURATE")


def add_scene(group: Any, files: dict[str, Any]) -> None:
    """Add the options that only a scene takes."""
    add = group.add_argument
    add("--snr-min", type=float, metavar="SNR", help="a scene's smooth threshold (default: 1.5)")
    add("--weights", **files, help="for a scene, from `pdfsym train`")


def add_defects(group: Any) -> None:
    """Add the options for what is found and filled on a frame."""
    group.add_argument(
        "--weight-type",
        choices=("weight", "variance", "rms"),
        help="default: as the name of the weight's HDU or file says",
    )
    group.add_argument("--no-fill", dest="fill", **_OFF, help="mask isolated bad pixels too")
    add = group.add_argument
    add(
        "--auto-mask",
        nargs="+",
        metavar="KIND",
        help="find only some of: bright large (for scenes) sharp straight interpolated",
    )
    add("--no-auto-mask", dest="auto_mask", **_OFF, help="find none of them")


def add_frame(parser: Parser) -> Any:
    """Add one frame with its PSF and planes. Return the group of those options."""
    parser.add_argument(
        "frame", metavar="FRAME", help="a FITS or ASDF file; FILE[NAME] picks an HDU"
    )
    group = parser.add_argument_group("the frame, as for measure --scene")
    add = group.add_argument
    add(
        "--psf", metavar="FILE", help="an image, a grid, or a Piff or PSFEx model; default: its own"
    )
    add("--psf-sky", type=float, metavar="LEVEL", help="to subtract from an image of the PSF")
    add_planes(group, {"metavar": "FILE"})
    add_psf_model(group, {"metavar": "FILE"})
    add_defects(group)
    return group


def add_catalogs(parser: Parser, *, fit: bool = True, bins: bool = True, nargs: str = "+") -> None:
    """Add the catalogues to read, and how to fit them."""
    add = parser.add_argument
    add("catalogs", nargs=nargs, metavar="CATALOG", help="files or globs, taken as one catalogue")
    add("--where", metavar="CONDITION", help="keep only rows such as 'snr_f > 4 and z < 1.2'")
    add("--columns", type=renames, metavar="G1=NAME,...", help="what the files call the columns")
    add(
        "--survey",
        metavar="NAME",
        help="apply the recipe of des-y3, des-y6, rubin, hsc or kids to its public catalogue",
    )
    add("--remove-field", action="store_true", help="take the field distortion gf1 gf2 out")
    add("--flip-g2", action="store_true", help="the files' axes point east and north")
    if not fit:
        return
    add("--method", choices=("pdf", "mean", "score"), default="pdf", help="default: pdf")
    if bins:
        add("--bins", type=int, default=8, metavar="N", help="of the PDF; even (default: 8)")
    add("--normalize", action="store_true", help="divide the estimators by flux squared")
    add("--weights", metavar="FILE", help="for score, from `pdfsym shapes`; default: learnt")
    add("--weight-column", metavar="COLUMN", help="each row's weight")
    add("--id-column", metavar="COLUMN", help="rows that share a value are one galaxy")


def add_memory(parser: Parser) -> None:
    """Add the limit on memory."""
    parser.add_argument(
        "--max-memory", type=float, metavar="MB", help="past it, use TMPDIR (default: 2000)"
    )


def add_mean(parser: Parser) -> None:
    """Add the choice of taking the mean shear off."""
    parser.add_argument(
        "--subtract-mean",
        action=argparse.BooleanOptionalAction,
        help="take each bin's mean shear off; default: only if the survey's recipe does",
    )


def add_n_of_z(parser: Parser) -> None:
    """Add the sources' redshift distributions for SACC."""
    parser.add_argument(
        "--n-of-z", metavar="FILE", help="the sources' n(z) for SACC; default: from their column z"
    )


def add_edges(parser: Parser, unit: str) -> None:
    """Add the bins of separation."""
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where("--edges", type=float, nargs="+", metavar="EDGE", help=f"of the bins, in {unit}")
    where(
        "--log-edges",
        type=float,
        nargs=3,
        metavar=("MIN", "MAX", "BINS"),
        help="or spaced evenly in log",
    )


def add_tomography(parser: Parser) -> None:
    """Add the sources' tomographic bins."""
    add = parser.add_argument
    add("--z-edges", type=float, nargs="+", metavar="Z", help="of the sources' tomographic bins")
    add("--bin-column", metavar="COLUMN", help="or the column that names those bins")


def add_tree(parser: Parser) -> None:
    """Add the options of any statistic that sums pairs by the tree."""
    add_output(parser, "save the result, with its covariance")
    add_resources(parser)
    patches = parser.add_mutually_exclusive_group().add_argument
    patches("--patches", metavar="N|COLUMN", help="for a jackknife covariance")
    patches("--patches-of", metavar="FILE", help="or those of a saved result, for a joint one")
    parser.add_argument(
        "--slop", type=float, help="radius of the tree's cells over the separation (default: 0.024)"
    )
    add_memory(parser)


def add_two_point(parser: Parser) -> None:
    """Add those, and the options of a statistic that a likelihood may take."""
    add_tree(parser)
    add_tomography(parser)
    add = parser.add_argument
    add("--exclude", nargs="+", default=(), metavar="COLUMN", help="drop pairs that share a value")
    add("--sacc", metavar="FILE", help="export to SACC")
    add_n_of_z(parser)


def add_pairs(parser: Parser, unit: str) -> None:
    """Add the options of a statistic in bins of separation."""
    add_catalogs(parser)
    add_edges(parser, unit)
    add_two_point(parser)
    add_mean(parser)
    parser.add_argument(
        "--max-pairs",
        type=float,
        metavar="N",
        help="taken singly in a bin (default: 1e7, or 1e5 about lenses; inf for all)",
    )
    parser.add_argument("--seed", type=int, default=0)
