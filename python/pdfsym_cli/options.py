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
    commands: Any,
    name: str,
    run: Callable[..., int | None],
    summary: str,
    about: str,
    examples: str,
) -> Parser:
    """Add a command, with the options that all have. `summary` is its line in the list of them."""
    parser = commands.add_parser(
        name,
        help=summary,
        description=textwrap.fill(" ".join(about.split()), 79, break_on_hyphens=False),
        epilog="examples:\n" + textwrap.indent(textwrap.dedent(examples).strip(), "  "),
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.set_defaults(run=run)
    parser.add_argument("--json", action="store_true", help="Print the result as JSON.")
    parser.set_defaults(plot=None, scheduler=None)
    return parser


def add_output(parser: Parser, what: str, *, required: bool = False, plot: bool = True) -> None:
    """Add the options for files to write."""
    parser.add_argument("-o", "--output", required=required, metavar="FILE", help=what)
    if plot:
        parser.add_argument(
            "--plot", metavar="PNG", help="Save a plot of the result as a PNG, PDF or SVG file."
        )
    parser.add_argument(
        "--overwrite", action="store_true", help="Replace output files that already exist."
    )


def add_resources(parser: Parser, *, cluster: bool = True) -> None:
    """Add the options for threads and a cluster."""
    parser.add_argument(
        "--threads", type=int, metavar="N", help="Use this many threads (default: all cores)."
    )
    if cluster:
        parser.add_argument(
            "--scheduler",
            metavar="ADDRESS",
            help="Run on a Dask cluster, given its scheduler's address or its .json file.",
        )


def add_planes(group: Any, files: dict[str, Any]) -> None:
    """Add the options for what goes with any pixels. `files` says how files are named."""
    add = group.add_argument
    add(
        "--beta",
        type=float,
        metavar="PIXELS",
        help="The sigma of the Gaussian that the image is smoothed to after the PSF is removed "
        "(default: chosen from the PSF's size).",
    )
    add(
        "--psf-oversampling",
        type=float,
        metavar="N",
        help="How many pixels of the PSF's image span one pixel of the data (default: from its "
        "header).",
    )
    add(
        "--noise-power",
        **files,
        help="The power spectrum of correlated noise. Give blank stamps, a frame, or a saved "
        "spectrum.",
    )
    add(
        "--mask",
        **files,
        help="An image that is not zero where pixels are bad (default: the input's own mask).",
    )
    add(
        "--mask-bits",
        nargs="+",
        metavar="BIT",
        help="The names or values of the mask's bits that mark bad pixels (default: all except "
        "those that mark no defect, such as DETECTED).",
    )
    add(
        "--weight",
        **files,
        help="An inverse-variance image, which is zero where pixels are bad (default: the input's "
        "own).",
    )


def add_psf_model(group: Any, files: dict[str, Any]) -> None:
    """Add the options for a frame's PSF and its saturation."""
    add = group.add_argument
    add(
        "--stars",
        **files,
        help="Fit the PSF to the stars that this table lists, by ra dec or by zero-based x y.",
    )
    add(
        "--psf-order",
        type=int,
        metavar="N",
        help="The order of the polynomial by which that PSF varies across the frame (default: up "
        "to 2, as the number of stars allows).",
    )
    add(
        "--chip",
        type=number_or_name,
        metavar="CCD",
        help="The CCD to use, if the PSF model covers several.",
    )
    add(
        "--psf-property",
        dest="psf_properties",
        type=properties,
        metavar="NAME=VALUE,...",
        help="Further values that the PSF model needs, such as a colour. Each is a number, or the "
        "name of a column of --positions.",
    )
    add(
        "--saturation",
        type=float,
        metavar="LEVEL",
        help="The value from which a pixel is saturated (default: the header's SATURATE).",
    )


def add_scene(group: Any, files: dict[str, Any]) -> None:
    """Add the options that only a scene takes."""
    add = group.add_argument
    add(
        "--snr-min",
        type=float,
        metavar="SNR",
        help="A smooth threshold in signal-to-noise ratio for a scene. Unlike a cut on the "
        "catalogue, it causes no bias (default: 1.5).",
    )
    add(
        "--weights",
        **files,
        help="Weights for a scene from `pdfsym train`, in place of the default ones.",
    )


def add_defects(group: Any) -> None:
    """Add the options for what is found and filled on a frame."""
    group.add_argument(
        "--weight-type",
        choices=("weight", "variance", "rms"),
        help="What the weight image holds (default: as the name of its HDU or file suggests).",
    )
    group.add_argument(
        "--no-fill",
        dest="fill",
        **_OFF,
        help="Mask isolated bad pixels, instead of filling them from their neighbours.",
    )
    add = group.add_argument
    add(
        "--auto-mask",
        nargs="+",
        metavar="KIND",
        help="Search for only these kinds of thing to mask: sharp (cosmic rays and hot pixels), "
        "straight (trails and spikes), interpolated (columns), and in a scene bright (stars) "
        "and large (galaxies).",
    )
    add(
        "--no-auto-mask",
        dest="auto_mask",
        **_OFF,
        help="Do not search for defects, bright stars or large galaxies.",
    )


def add_frame(parser: Parser) -> Any:
    """Add one frame with its PSF and planes. Return the group of those options."""
    parser.add_argument(
        "frame", metavar="FRAME", help="A FITS or ASDF file. Write FILE[NAME] to choose an HDU."
    )
    group = parser.add_argument_group("the frame's PSF, mask and noise")
    add = group.add_argument
    add(
        "--psf",
        metavar="FILE",
        help="The PSF, as an image, a grid of images, or a Piff or PSFEx model (default: the "
        "frame's own).",
    )
    add(
        "--psf-sky",
        type=float,
        metavar="LEVEL",
        help="A sky level to subtract from the PSF's image.",
    )
    add_planes(group, {"metavar": "FILE"})
    add_psf_model(group, {"metavar": "FILE"})
    add_defects(group)
    return group


def add_catalogs(parser: Parser, *, fit: bool = True, bins: bool = True, nargs: str = "+") -> None:
    """Add the catalogues to read, and how to fit them."""
    add = parser.add_argument
    add(
        "catalogs",
        nargs=nargs,
        metavar="CATALOG",
        help="Files or glob patterns, which are treated as one catalogue.",
    )
    add(
        "--where",
        metavar="CONDITION",
        help="Keep only the rows that meet a condition, such as 'snr_f > 4 and z < 1.2'.",
    )
    add(
        "--columns",
        type=renames,
        metavar="G1=NAME,...",
        help="Say which columns of the files hold those that pdfsym expects, such as "
        "e1=gamma1,e2=gamma2.",
    )
    add(
        "--survey",
        metavar="NAME",
        help="Read a survey's public catalogue with its published weights and calibration: des-y3, "
        "des-y6, rubin, hsc or kids. Use des-y3+m or kids+m to correct the published "
        "multiplicative bias too.",
    )
    add(
        "--remove-field",
        action="store_true",
        help="Remove the camera's field distortion, which is in the columns gf1 and gf2 (default: "
        "only if the catalogue records that it includes it).",
    )
    add(
        "--flip-g2",
        action="store_true",
        help="Change the sign of the second component, for files whose axes point east and north.",
    )
    if not fit:
        return
    add(
        "--method",
        choices=("pdf", "mean", "score"),
        help="How estimators of stamps become a shear: by PDF symmetrisation, by their mean, or by "
        "joint symmetrisation (default: the most precise one that is unbiased for the rows). It "
        "has no effect on a catalogue of e1 e2 R.",
    )
    if bins:
        add(
            "--bins",
            type=int,
            default=8,
            metavar="N",
            help="The number of bins of the PDF, which must be even (default: 8).",
        )
    add(
        "--normalize",
        action="store_true",
        help="Divide each galaxy's estimators by its flux squared, so that bright ones do not "
        "dominate the mean.",
    )
    add(
        "--weights",
        metavar="FILE",
        help="Weights for --method score, from `pdfsym shapes` (default: learnt from the "
        "catalogue).",
    )
    add("--weight-column", metavar="COLUMN", help="The column that holds each row's weight.")
    add(
        "--id-column",
        metavar="COLUMN",
        help="The column that identifies a galaxy, if galaxies have several rows.",
    )


def add_memory(parser: Parser) -> None:
    """Add the limit on memory."""
    parser.add_argument(
        "--max-memory",
        type=float,
        metavar="MB",
        help="Keep at most this much of the catalogue in memory, and put the rest in the folder "
        "TMPDIR (default: 2000).",
    )


def add_mean(parser: Parser) -> None:
    """Add the choice of taking the mean shear off."""
    parser.add_argument(
        "--subtract-mean",
        action=argparse.BooleanOptionalAction,
        help="Subtract each redshift bin's mean shear first (default: only if the --survey does "
        "so).",
    )


def add_n_of_z(parser: Parser) -> None:
    """Add the sources' redshift distributions for SACC."""
    parser.add_argument(
        "--n-of-z",
        metavar="FILE",
        help="The sources' redshift distributions n(z), for the SACC file (default: a histogram of "
        "their column z).",
    )


def add_edges(parser: Parser, unit: str) -> None:
    """Add the bins of separation."""
    where = parser.add_mutually_exclusive_group(required=True).add_argument
    where(
        "--edges",
        type=float,
        nargs="+",
        metavar="EDGE",
        help=f"The edges of the bins of separation, in {unit}.",
    )
    where(
        "--log-edges",
        type=float,
        nargs=3,
        metavar=("MIN", "MAX", "BINS"),
        help="Use this many bins of separation instead, spaced evenly in the logarithm.",
    )


def add_tomography(parser: Parser) -> None:
    """Add the sources' tomographic bins."""
    add = parser.add_argument
    add(
        "--z-edges",
        type=float,
        nargs="+",
        metavar="Z",
        help="Make tomographic bins of the sources' column z, with these edges.",
    )
    add(
        "--bin-column",
        metavar="COLUMN",
        help="Take each source's tomographic bin from this column instead.",
    )


def add_tree(parser: Parser) -> None:
    """Add the options of any statistic that sums pairs by the tree."""
    add_output(parser, "Save the result, with its covariance, as a table.")
    add_resources(parser)
    patches = parser.add_mutually_exclusive_group().add_argument
    patches(
        "--patches",
        metavar="N|COLUMN",
        help="Estimate the covariance by a jackknife. Give the number of patches of sky, or a "
        "column that labels them.",
    )
    patches(
        "--patches-of",
        metavar="FILE",
        help="Use the patches of a saved result, so that the two have a joint covariance.",
    )
    parser.add_argument(
        "--slop",
        type=float,
        help="The largest radius of a cell of the tree, as a fraction of the separation. Smaller "
        "is more exact and slower (default: 0.024).",
    )
    add_memory(parser)


def add_two_point(parser: Parser) -> None:
    """Add those, and the options of a statistic that a likelihood may take."""
    add_tree(parser)
    add_tomography(parser)
    add = parser.add_argument
    add(
        "--exclude",
        nargs="+",
        default=(),
        metavar="COLUMN",
        help="Leave out the pairs that have the same value in any of these columns, such as "
        "exposure.",
    )
    add(
        "--sacc",
        metavar="FILE",
        help="Also write the result as a SACC file, for a likelihood code.",
    )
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
        help="Count a bin's pairs one by one up to this number, and use the tree beyond it "
        "(default: 1e7, or 1e5 about lenses; inf never uses the tree).",
    )
    parser.add_argument(
        "--seed", type=int, default=0, help="The seed of the random numbers (default: 0)."
    )
