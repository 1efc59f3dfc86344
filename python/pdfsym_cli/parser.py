"""Every command, with the groups of options that it takes and its own arguments."""

from argparse import BooleanOptionalAction
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from importlib.metadata import version

import pdfsym_options as groups
from pdfsym_options import count, help_of, renames

from .arguments import Command, Parser, new_command


def build_parser() -> Parser:
    """Return the parser of all commands."""
    parser = Parser(
        prog="pdfsym",
        description="Measure weak-lensing shear, from a survey's images to shear correlations.",
        epilog="Run `pdfsym COMMAND --help` for a command's options and examples.",
    )
    parser.add_argument("--version", action="version", version=f"pdfsym {version('pdfsym')}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for declare in (
        *(_measure, _check, _defects, _report),
        *(_shear, _correlation, _tangential, _modes, _psf, _map, _groups, _bias, _sacc),
        *(_shapes, _train, _simulate, _demo, _reproduce, _info),
    ):
        declare(partial(new_command, commands))
    parser.set_defaults(held=ExitStack())  # the outputs that a command has reserved
    return parser


New = Callable[..., Command]


def _measure(new: New) -> None:
    command = new(
        "measure",
        "pixels.measure",
        "measure the shapes of galaxies in frames or stamps",
        "Measure images, and write one catalogue. A frame, which is an exposure or a coadd with "
        "many sources, is measured whole, as a scene. Other images are taken to be stamps of one "
        "galaxy each. A file that goes with the inputs may be one for all, or one for each.",
        """
        pdfsym measure frame.fits --psf model.psf -o catalog.fits --plot frame.png
        pdfsym measure 'tile*_[gri].fits' --bands g r i --psf 'psf*.fits' -o c.h5
        pdfsym measure frame.fits --stars stars.csv --reserve 0.2 --residuals -o cat.fits
        pdfsym measure stamps.fits --psf psf.fits -o catalog.fits
        pdfsym measure 'gal*.fits' --psf 'psf*.fits' --sky 1000 --psf-sky 1000 -o catalog.csv
        pdfsym measure frame.fits --detect --stars stars.csv -o catalog.fits
        pdfsym measure 'mosaic.fits[3]' --positions galaxies.fits --psf psf.piff --chip 3 -o c.fits
        """,
    )
    command.add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        text="FITS, ASDF, HDF5 or .npy files, or glob patterns. Write FILE[NAME] to choose an HDU "
        "or a dataset.",
    )
    resumes = "If a run is stopped, the same command resumes it from FILE.parts."
    _outputs(command, f"The catalogue to write. {resumes}", required=True)
    _scheduler(command)
    command.take(groups.RunOptions)
    take = partial(command.take, many_files=True)
    take(groups.FileOptions, groups.PixelOptions, title="any input")
    take(groups.FrameFileOptions, groups.FrameOptions, groups.ListOptions, title="frames")
    take(groups.ResidualOptions, title="the PSF's residuals, for `pdfsym report`")
    take(*groups.INPUT_GROUPS["scenes"], title="scenes")
    take(*groups.INPUT_GROUPS["stamps"], title="stamps")
    take(*groups.INPUT_GROUPS["frames"], title="stamps that are cut from frames")


def _check(new: New) -> None:
    command = new(
        "check",
        "pixels.check",
        "test the measurement by putting a known shear into a frame",
        "Shear a frame by a known amount g, observe it again through its own PSF, and measure it. "
        "The shear comes back as (1 + m) g + c. The frame passes if the multiplicative bias m and "
        "the additive bias c are within about two errors of zero. This does not test the PSF "
        "model.",
        """
        pdfsym check frame.fits --psf model.piff --plot check.png
        pdfsym check coadd.fits --stars stars.csv --precision 0.002 -o check.ecsv
        """,
    )
    _outputs(command)
    command.take(groups.CheckOptions)
    _frame(command)


def _defects(new: New) -> None:
    command = new(
        "defects",
        "pixels.defects",
        "find a frame's cosmic rays, trails, steps and bright stars",
        "Show what `pdfsym measure` would mask or fill in a frame, without measuring it.",
        """
        pdfsym defects frame.fits --psf model.piff --plot defects.png
        pdfsym defects coadd.fits --stars stars.csv --auto-mask straight -o mask.fits
        """,
    )
    _outputs(command, "Write a FITS file with the pixels' flags and a table of what was found.")
    _frame(command)


def _report(new: New) -> None:
    command = new(
        "report",
        "statistics.report",
        "run the null tests of a catalogue, and write a page with their figures",
        "Run the null tests, which measure things that must be zero in a clean catalogue: the mean "
        "shear, its trends with the PSF, and B-modes, among others. A test fails if its p-value is "
        "under 0.05 after allowing for the number of tests.",
        """
        pdfsym report catalog.fits
        pdfsym report 'tile*.fits' --residuals piff_hsm.fits --z-edges 0.2 0.6 1.2 -o tests.html
        pdfsym report catalog.fits --where 'snr > 10' --save-json tests.json --figures figures
        """,
    )
    command.add(
        "-o",
        "--output",
        dest="page",
        default="report.html",
        metavar="FILE",
        text="The page to write. The default is report.html.",
    )
    command.add("--save-json", metavar="FILE", text="Also write all the numbers as JSON.")
    command.add(
        "--figures", metavar="FOLDER", text="Also write each figure to this folder, as a PDF."
    )
    _overwrite(command)
    _catalogs(command, groups.ReportOptions, groups.AverageOptions)


def _shear(new: New) -> None:
    command = new(
        "shear",
        "statistics.shear",
        "measure the mean shear of a catalogue",
        "Fit one constant shear, g1 and g2, to all the rows of a catalogue that are not flagged.",
        """
        pdfsym shear catalog.fits --plot shear.png
        pdfsym shear '*_all.cat' --where 'snr_f > 4' --json
        """,
    )
    _outputs(command)
    _catalogs(command, groups.FitOptions)


def _correlation(new: New) -> None:
    command = new(
        "correlation",
        "statistics.correlation",
        "measure the shear correlation functions xi+ and xi-",
        "Measure the two-point correlation functions of the shear, xi+ and xi-, for each pair of "
        "tomographic bins. Without --patches, the errors include shape noise but not cosmic "
        "variance.",
        """
        pdfsym correlation catalog.fits --log-edges 1 60 8 --patches 50 -o xi.fits --plot xi.png
        pdfsym correlation catalog.fits --edges 2 5 15 --z-edges 0.2 0.6 1.2 --sacc xi.sacc
        pdfsym correlation KiDS.fits --survey kids --bin-column z_bin --log-edges 0.5 300 9
        """,
    )
    command.add(
        "--other",
        nargs="+",
        metavar="CATALOG",
        is_input=True,
        text="Measure the cross-correlation with this second catalogue.",
    )
    _edges(command, "arcminutes")
    _two_point(command, groups.CorrelationOptions, groups.FitOptions)
    command.parser.set_defaults(seed=0)


def _tangential(new: New) -> None:
    command = new(
        "tangential",
        "statistics.tangential",
        "measure the tangential shear, or Delta Sigma, around lenses",
        "Measure the tangential and cross shear around a list of lenses. With --cosmology, measure "
        "the excess surface density Delta Sigma instead. Lensing makes no cross shear, so that "
        "should be zero.",
        """
        pdfsym tangential catalog.fits --lenses lenses.csv --log-edges 0.5 30 8 --plot gt.png
        pdfsym tangential catalog.fits --lenses l.fits --cosmology Planck18 --log-edges 0.1 5 8
        """,
    )
    command.add(
        "--lenses",
        required=True,
        metavar="FILE",
        is_input=True,
        text="A table of lenses with ra and dec, and for Delta Sigma also z.",
    )
    _edges(command, "arcminutes, or Mpc with --cosmology")
    _two_point(command, groups.LensOptions, groups.FitOptions)


def _modes(new: New) -> None:
    command = new(
        "modes",
        "statistics.modes",
        "measure E-modes and B-modes, as COSEBIs or as the aperture mass",
        "Split the shear correlations into E-modes, which lensing makes, and B-modes, which it "
        "does not. A small p-value for the B-modes is a sign of a systematic error.",
        """
        pdfsym modes catalog.fits --cosebis 1 100 --patches 100 --plot cosebis.png
        pdfsym modes catalog.fits --radii 1 2 4 8 --z-edges 0.2 0.6 1.2 --sacc aperture.sacc
        """,
    )
    add = partial(command.add, to=command.one_of(), type=float)
    add(
        "--cosebis",
        nargs=2,
        metavar=("MIN", "MAX"),
        text="Measure COSEBIs over this range of separations, in arcminutes.",
    )
    add("--radii", nargs="+", metavar="ARCMIN", text="Measure the aperture mass at these radii.")
    _two_point(command, groups.CosebiOptions, groups.ApertureOptions, groups.AverageOptions)


def _psf(new: New) -> None:
    command = new(
        "psf",
        "statistics.psf",
        "measure the errors of a PSF model, and their leakage into the shear",
        "Measure the rho statistics, which are the correlations of a PSF model's errors. Given a "
        "catalogue of galaxies, also measure the tau statistics and how much of those errors leaks "
        "into the shear.",
        """
        pdfsym psf --residuals catalog-residuals.fits --log-edges 1 60 8 --plot rho.png
        pdfsym psf catalog.fits --residuals 'piff/*_hsm.fits' --log-edges 1 60 8 -o leakage.fits
        """,
    )
    command.add(
        "--residuals",
        required=True,
        nargs="+",
        metavar="FILE",
        is_input=True,
        text="Tables that compare stars with the PSF model, from pdfsym or from Piff.",
    )
    _edges(command, "arcminutes")
    _tree(command)
    _catalogs(command, groups.LeakageOptions, groups.AverageOptions, nargs="*")


def _map(new: New) -> None:
    command = new(
        "map",
        "statistics.shear_map",
        "make a map of the shear or of the mass",
        "Measure the mean shear in each cell of a grid on the sky. With --mass, turn that into a "
        "map of the convergence, which is the projected mass.",
        """
        pdfsym map catalog.fits --cell 5 -o map.fits --plot map.png
        pdfsym map catalog.fits --cell 0.5 --mass 1.5 --plot mass.png
        """,
    )
    _outputs(command)
    command.add(
        "--healpix",
        metavar="FILE",
        text="With --nside, also write the shear as Q and U maps that healpy reads.",
    )
    command.add(
        "--mass",
        type=float,
        metavar="ARCMIN",
        text="With --cell, give the convergence, smoothed by a Gaussian of this sigma.",
    )
    _catalogs(command, groups.MapOptions, groups.FitOptions)


def _groups(new: New) -> None:
    command = new(
        "groups",
        "statistics.groups",
        "measure the shear for each value or bin of a column",
        "Split a catalogue into groups by one of its columns, and fit a constant shear to each.",
        """
        pdfsym groups catalog.fits --by exposure
        pdfsym groups catalog.fits --by snr_f --count 10 --plot snr.png
        """,
    )
    _outputs(command)
    command.add(
        "--by",
        required=True,
        metavar="COLUMN",
        text="The column to group the rows by. By default, each of its values is a group.",
    )
    add = partial(command.add, to=command.one_of(required=False))
    add("--edges", type=float, nargs="+", metavar="EDGE", text="Make bins of it, with these edges.")
    add("--count", type=int, metavar="N", text="Make this many bins, with equal numbers of rows.")
    _catalogs(command, groups.FitOptions)


def _bias(new: New) -> None:
    command = new(
        "bias",
        "statistics.bias",
        "measure the multiplicative and additive bias against a known shear",
        "Fit measured = (1 + m) true + c to a catalogue whose true shears are known. Here m is the "
        "multiplicative bias, and c is the additive bias.",
        """
        pdfsym bias 'mock*.fits' --plot bias.png
        pdfsym bias '*_all.cat' --truth gf1 gf2      # the field-distortion test
        """,
    )
    _outputs(command)
    command.add(
        "--truth",
        nargs=2,
        default=("g1_true", "g2_true"),
        metavar="COLUMN",
        text="The columns that hold the true shear. By default they are g1_true and g2_true.",
    )
    _catalogs(command, groups.BiasOptions, groups.FitOptions)


def _sacc(new: New) -> None:
    command = new(
        "sacc",
        "statistics.sacc",
        "write saved results to one SACC file, with their joint covariance",
        "Join saved two-point results in one SACC file, which likelihood codes read. They must "
        "have been measured with the same jackknife patches.",
        """
        pdfsym correlation catalog.fits --log-edges 1 60 8 --patches 100 -o xi.fits
        pdfsym tangential catalog.fits --lenses l.fits --edges 5 20 --patches-of xi.fits -o gt.fits
        pdfsym sacc xi.fits gt.fits -o joint.sacc
        """,
    )
    command.add(
        "results",
        nargs="+",
        metavar="RESULT",
        is_input=True,
        text="Files that `pdfsym correlation`, `tangential` or `modes` saved with -o.",
    )
    command.add(
        "-o", "--output", dest="sacc", required=True, metavar="FILE", text="The file to write."
    )
    _overwrite(command)
    _n_of_z(command)


def _shapes(new: New) -> None:
    command = new(
        "shapes",
        "statistics.shapes",
        "turn the estimators of stamps into shapes and responses",
        'Add the shape e1 e2 and its shear response R to each row, by the method "score". Any '
        "other code can then take the shear as sum(e) / sum(R). The stamps must have their "
        "extended columns, as they do by default.",
        "pdfsym shapes catalog.fits -o shapes.fits --save-weights weights.ecsv",
    )
    _outputs(command, "The catalogue to write.", required=True, plot=False)
    command.add(
        "--weights",
        metavar="FILE",
        is_input=True,
        text="Use these saved weights. By default they are learnt from the catalogue.",
    )
    command.add(
        "--save-weights", metavar="FILE", text="Also save the weights, for another catalogue."
    )
    _catalogs(command)


def _train(new: New) -> None:
    command = new(
        "train",
        "pixels.train",
        "train the weights of a scene on your own frames",
        "Train the weights with which `pdfsym measure` combines a scene's pixels. The default "
        "weights suit most ground-based data. Training can lower the error on other data, and does "
        "not need to know the shear.",
        """
        pdfsym train 'ccd*.fits' --psf 'ccd*.psf' -o weights.ecsv
        pdfsym train --defaults --mocks 420 -o default_weights.ecsv    # the ones that pdfsym ships
        """,
    )
    add = command.add
    add(
        "inputs", nargs="*", metavar="FRAME", text="FITS files or glob patterns; by default, mocks."
    )
    _outputs(command, "The file for `pdfsym measure --weights`.", required=True, plot=False)
    add("--psf", nargs="+", metavar="FILE", text="The PSF, for all frames or for each.")
    add("--snr-min", type=float, default=1.5, metavar="SNR", text="The threshold to train for.")
    add("--mocks", type=count, default=300, metavar="N", text="The number of mock frames to draw.")
    add("--defaults", action="store_true", text="Train a set for each default threshold.")
    command.take(groups.ThreadOptions)
    command.parser.set_defaults(threads=None)


def _simulate(new: New) -> None:
    command = new(
        "simulate",
        "mocks.simulate",
        "write mock stamps with a known shear",
        "Draw stamps of mock galaxies with a known shear, and write them or their catalogue.",
        """
        pdfsym simulate -n 1e4 --g1 0.02 -o stamps.fits
        pdfsym simulate -n 1e6 --kind random_walk=0.8,star=0.2 --snr 20 200 --catalog -o mock.fits
        """,
    )
    add = command.add
    _outputs(command, "The .fits or .h5 file for the stamps and their PSF.", required=True)
    add("--catalog", action="store_true", text="Measure the stamps, and write their catalogue.")
    add(
        "--extended",
        action=BooleanOptionalAction,
        text=help_of(groups.EstimatorOptions)["extended"],
    )
    add("-n", type=count, default=10_000, text="The number of galaxies.")
    add(
        "--kind",
        type=fractions,
        default="random_walk",
        text="The kind of source: random_walk, ring, star or sersic. The first three can be mixed, "
        "as in ring=0.8,star=0.2.",
    )
    add("--g1", type=float, default=0.0, text="The shear along the x axis.")
    add("--g2", type=float, default=0.0, text="The shear along the diagonal.")
    add("--kappa", type=float, default=0.0, text="The convergence.")
    add("--size", type=int, default=48, metavar="PIXELS", text="The side of a stamp.")
    add("--psf-g", type=float, nargs=2, metavar=("G1", "G2"), text="The PSF's shape, as a shear.")
    add(
        "--snr",
        type=float,
        nargs=2,
        metavar=("LOW", "HIGH"),
        text="Add noise, so that the signal-to-noise ratios span this range.",
    )
    add("--noise-stamps", action="store_true", text="Add a stamp of pure noise for each galaxy.")
    add("--seed", type=int, text="The seed. By default a new one is drawn, and kept in the file.")
    command.take(groups.ThreadOptions)
    command.parser.set_defaults(threads=None)


def fractions(text: str) -> dict[str, float]:
    """Read KIND, or KIND=FRACTION,KIND=FRACTION."""
    return {kind: float(x) for kind, x in renames(text).items()} if "=" in text else {text: 1.0}


def _demo(new: New) -> None:
    command = new(
        "demo",
        "mocks.demo",
        "recover a known shear from mock images",
        "Draw mock frames and mock stamps with a known shear, measure them, and compare the "
        "results with the input. Its plots replace any such files.",
        "pdfsym demo --plot demo.png",
    )
    command.add("-n", type=count, default=100_000, text="The number of stamps.")
    command.add("--seed", type=int, default=0, text="The seed of the mocks.")
    command.add("--plot", metavar="PNG", text="Save a plot of the fit to the stamps.")
    command.add("--frame-plot", metavar="PNG", text="Save a picture of a frame's shapes and masks.")


def _reproduce(new: New) -> None:
    command = new(
        "reproduce",
        "mocks.reproduce",
        "reproduce the tables of Zhang, Zhang & Luo 2017",
        "Run the experiments of Zhang, Zhang & Luo 2017 (ApJ 834, 8), and print each result beside "
        "the published one.",
        """
        pdfsym reproduce                   # all, with tables 7 and 8 scaled down
        pdfsym reproduce 3 4 --seed 1
        pdfsym reproduce 8 --scale 0.1
        """,
    )
    add = command.add
    add("tables", nargs="*", type=int, metavar="TABLE", text="Some of 1 to 8; by default all.")
    add(
        "--scale",
        type=float,
        text="The size of each sample, as a share of the paper's. By default it is 1, but 0.1 for "
        "table 7 and 0.01 for table 8.",
    )
    add("--seed", type=int, default=0, text="The seed of the mocks.")
    add("--figures", default="figures", metavar="DIR", text="The folder for the figures.")


def _info(new: New) -> None:
    new(
        "info",
        "mocks.info",
        "print the version and how pdfsym was built",
        "Print the version of pdfsym, the FFTW library and the instruction set that it uses, and "
        "its default number of threads.",
        "pdfsym info",
    )


def _outputs(
    command: Command,
    text: str = "Save the result as a table.",
    required: bool = False,
    plot: bool = True,
) -> None:
    command.add("-o", "--output", required=required, metavar="FILE", text=text)
    if plot:
        command.add("--plot", metavar="PNG", text="Save a plot of the result as PNG, PDF or SVG.")
    _overwrite(command)


def _overwrite(command: Command) -> None:
    command.add("--overwrite", action="store_true", text=help_of(groups.RunOptions)["overwrite"])


def _scheduler(command: Command) -> None:
    text = "Run on a Dask cluster, given its scheduler's address or its .json file."
    command.add("--scheduler", metavar="ADDRESS", text=text)


def _frame(command: Command) -> None:
    text = "A FITS or ASDF file. Write FILE[NAME] to choose an HDU."
    command.add("frame", metavar="FRAME", text=text)
    command.take(groups.FrameFileOptions, groups.FrameOptions, title="the frame")


def _catalogs(command: Command, *of_statistic: type, nargs: str = "+") -> None:
    text = "Files or glob patterns, which are treated as one catalogue."
    command.add("catalogs", nargs=nargs, metavar="CATALOG", is_input=True, text=text)
    _scheduler(command)
    command.take(*of_statistic)
    command.take(groups.CatalogOptions, title="the catalogue")


def _edges(command: Command, unit: str) -> None:
    add = partial(command.add, to=command.one_of(), type=float)
    add(
        "--edges",
        nargs="+",
        metavar="EDGE",
        text=f"The edges of the bins of separation, in {unit}.",
    )
    add(
        "--log-edges",
        nargs=3,
        metavar=("MIN", "MAX", "BINS"),
        text="Use this many bins of separation instead, spaced evenly in the logarithm.",
    )


def _tree(command: Command) -> None:
    _outputs(command, "Save the result, with its covariance, as a table.")
    text = "Use the patches of a saved result, so that the two have a joint covariance."
    command.add("--patches-of", metavar="FILE", is_input=True, text=text)


def _two_point(command: Command, *of_statistic: type) -> None:
    _tree(command)
    command.add("--sacc", metavar="FILE", text="Also write the result as SACC, for a likelihood.")
    _n_of_z(command)
    _catalogs(command, *of_statistic)


def _n_of_z(command: Command) -> None:
    text = "The sources' n(z), for the SACC file. By default it is a histogram of their column z."
    command.add("--n-of-z", metavar="FILE", is_input=True, text=text)
