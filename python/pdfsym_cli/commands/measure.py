"""pdfsym measure"""

from argparse import BooleanOptionalAction, Namespace
from dataclasses import asdict
from typing import Any

from pdfsym_cli.messages import complain
from pdfsym_cli.options import (
    add_command,
    add_defects,
    add_output,
    add_planes,
    add_psf_model,
    add_resources,
    add_scene,
)


def level(text: str) -> float | str:
    """Read a number, or the word edge."""
    return text if text == "edge" else float(text)


def share(text: str) -> float | str:
    """Read a number, or the name of a column."""
    return text if text[:1].isalpha() else float(text)


def register(commands: Any) -> None:
    """Add the command and its options."""
    examples = """
        pdfsym measure frame.fits --psf model.psf -o catalog.fits --plot frame.png
        pdfsym measure 'tile*_[gri].fits' --bands g r i --psf 'psf*.fits' -o c.h5
        pdfsym measure frame.fits --stars stars.csv --reserve 0.2 --residuals -o cat.fits
        pdfsym measure stamps.fits --psf psf.fits -o catalog.fits
        pdfsym measure 'gal*.fits' --psf 'psf*.fits' --sky 1000 --psf-sky 1000 -o catalog.csv
        pdfsym measure frame.fits --detect --stars stars.csv -o catalog.fits
        pdfsym measure 'mosaic.fits[3]' --positions galaxies.fits --psf psf.piff --chip 3 -o c.fits
    """
    summary = "measure the shapes of galaxies in frames or stamps"
    about = """
        Measure images, and write one catalogue. A frame, which is an exposure or a coadd with many
        sources, is measured whole, as a scene. Other images are taken to be stamps of one galaxy
        each.
    """
    parser = add_command(commands, "measure", run, summary, about, examples)
    add = parser.add_argument
    add(
        "inputs",
        nargs="+",
        metavar="INPUT",
        help="FITS, ASDF, HDF5 or .npy files, or glob patterns. Write FILE[NAME] to choose an HDU "
        "or a dataset.",
    )
    add_output(
        parser,
        "The catalogue to write. If a run is stopped, the same command resumes it from FILE.parts.",
        required=True,
    )
    files: dict[str, Any] = {"nargs": "+", "metavar": "FILE"}
    add(
        "--psf",
        **files,
        help="The PSF, as an image or a Piff or PSFEx model. Give one for all inputs or one for "
        "each (default: the input's own).",
    )
    add(
        "--noise",
        **files,
        help="Stamps of pure noise, one for each galaxy (default: the input's own NOISE, if it has "
        "one).",
    )
    add(
        "--sky",
        type=level,
        metavar="LEVEL",
        help="A sky level to subtract. For stamps, 'edge' subtracts the median of each one's "
        "border.",
    )
    add(
        "--psf-sky",
        type=level,
        metavar="LEVEL",
        help="A sky level to subtract from the PSF's image, or 'edge'.",
    )
    add_planes(parser, files)
    add(
        "--extended",
        action=BooleanOptionalAction,
        help="Give stamps the further columns that joint symmetrisation needs (default: yes).",
    )
    add(
        "--noise-variance",
        type=float,
        metavar="VAR",
        help="The variance of the noise in one pixel of a stamp (default: measured).",
    )
    add(
        "--jacobian",
        type=float,
        nargs=4,
        metavar=("DUDX", "DUDY", "DVDX", "DVDY"),
        help="The derivatives of sky position with pixel position, which put the shapes of stamps "
        "in the axes of the sky.",
    )
    add_resources(parser)
    frames = parser.add_argument_group("frames")
    add = frames.add_argument
    add(
        "--scene",
        action=BooleanOptionalAction,
        help="Measure the whole frame at once, with no bias from detection or blending (default: "
        "if the first input is a frame, and there is no --detect or --positions).",
    )
    add_scene(frames, files)
    add("--detect", action="store_true", help="Detect the sources, and measure a stamp of each.")
    add(
        "--positions",
        **files,
        help="A table of sources, with ra dec or zero-based x y. A stamp of each is measured, or "
        "with --scene its columns are matched to the peaks.",
    )
    add(
        "--on-frame-only",
        action="store_true",
        default=None,
        help="Drop the listed sources that are flagged EDGE, because they lie off the frame or too "
        "near its edge.",
    )
    add_psf_model(frames, files)
    add_defects(frames)
    add(
        "--gain",
        type=float,
        metavar="E",
        help="Electrons for each unit of the image, with which a scene corrects the sources' "
        "Poisson noise (default: the header's GAIN if the pixels agree, and else theirs).",
    )
    add(
        "--tiles",
        action=BooleanOptionalAction,
        help="Treat overlapping frames as tiles of a coadd, and use each place once (default: only "
        "if they show the same noise).",
    )
    add(
        "--size",
        type=int,
        metavar="PIXELS",
        help="The side of a stamp (default: 48, or more for a wide PSF).",
    )
    add(
        "--threshold",
        type=float,
        metavar="SIGMA",
        help="The level at which sources are outlined, in units of the noise (default: 1.5).",
    )
    add(
        "--noise-stamps",
        action="store_true",
        default=None,
        help="Give each stamp a noise stamp from empty sky nearby.",
    )
    add(
        "--keep-distortion",
        action="store_true",
        default=None,
        help="Leave the field distortion in the estimators, to test for bias with `pdfsym bias`.",
    )
    add = parser.add_argument_group("the PSF's residuals, for `pdfsym report`").add_argument
    add(
        "--residuals",
        nargs="?",
        const=True,
        default=False,
        metavar="FILE",
        help="Compare stars with the PSF model, and write the differences to this file (default: "
        "OUTPUT-residuals, beside the catalogue).",
    )
    add(
        "--reserve",
        type=share,
        metavar="SHARE|COLUMN",
        help="Hold this fraction of --stars back from the fit, such as 0.2, to test the model on. "
        "A column of true and false may name them instead.",
    )
    add(
        "--residual-stars",
        **files,
        help="Test the model on these stars, which it was not fitted to.",
    )
    add = parser.add_argument_group("bands and sheared copies, for scenes").add_argument
    names: dict[str, Any] = {"nargs": "+", "metavar": "BAND"}
    add(
        "--bands",
        **names,
        help="The names of the bands. Either each input holds all of them, or has one in its "
        "file's name, or the inputs come in this order.",
    )
    add(
        "--shape-bands",
        **names,
        help="The bands that are used for shapes (default: all). All bands give fluxes.",
    )
    add(
        "--zero-point",
        type=float,
        nargs="+",
        metavar="MAG",
        help="The magnitude zero point of each band (default: from the headers).",
    )
    add(
        "--copies",
        action=BooleanOptionalAction,
        help="Also measure four sheared copies of the frame, so that any cut, weight or redshift "
        "bin is unbiased (default: yes).",
    )
    add(
        "--keep-snr",
        type=float,
        metavar="SNR",
        help="With copies, drop the rows under this signal-to-noise ratio (default: 4).",
    )
    add(
        "--shear-step",
        type=float,
        metavar="G",
        help="The shear that is applied to the copies (default: 0.02).",
    )


def run(options: Namespace) -> int:
    """Measure files into a catalogue."""
    import numpy as np

    import pdfsym
    from pdfsym._base.tasks import connect
    from pdfsym.catalogs.columns import holds_shapes
    from pdfsym.files.runs.jobs import COMPANIONS, SETTINGS
    from pdfsym_cli.inputs import expand
    from pdfsym_cli.output import check_outputs, print_json

    inputs = expand(options.inputs)
    given = {key: value for key, value in vars(options).items() if value is not None}
    settings: dict[str, Any] = {key: given[key] for key in SETTINGS if key in given}
    settings |= {role: expand(given[role]) for role in COMPANIONS if role in given}
    check_outputs(
        options, [*inputs, *(name for role in COMPANIONS for name in settings.get(role, ()))]
    )
    for key in {"bands", "shape_bands"} & settings.keys():
        settings[key] = [band for word in settings[key] for band in word.split(",")]
    if len(chosen := settings.get("shape_bands", ())) == 1:  # it may be a letter for each
        settings["shape_bands"] = chosen[0]
    if options.jacobian:
        settings["jacobian"] = np.reshape(options.jacobian, (2, 2))
    with connect(options.scheduler) as client:
        report = pdfsym.measure_files(
            inputs,
            options.output,
            detect=options.detect,
            scene=options.scene,
            tiles=options.tiles,
            residuals=options.residuals,
            overwrite=options.overwrite,
            threads=options.threads,
            client=client,
            **settings,
        )
    if options.plot:
        catalog = pdfsym.read_catalog(options.output)
        if holds_shapes(catalog.colnames):
            _plot_scene(catalog, inputs, settings, report.failed, options)
        else:
            _plot_catalog(catalog, options)
    if options.json:
        print_json(asdict(report))
    else:
        resumed = f" ({report.resumed} done before)" if report.resumed else ""
        flags = ", ".join(f"{count} {name}" for name, count in report.flags.items())
        copies = " of five sheared copies" * report.copies
        print(
            f"{report.output}: {report.rows} rows{copies} from {report.files} file"
            f"{'s' * (report.files != 1)}{resumed}, in the {report.frame} frame; "
            f"{report.usable} usable" + (f"; flags: {flags}" if flags else "")
        )
        if any(report.defects.values()):
            print(
                "defects: {n_sharp} sharp, {n_straight} straight, {n_interpolated} interpolated; "
                "{filled_pixels} pixels filled".format(**report.defects)
            )
        if report.residuals:
            print(f"{report.residuals}: the PSF's residuals")
        if report.planes:
            print(
                f"planes used: {', '.join(report.planes[:6])}{', ...' * (len(report.planes) > 6)}"
            )
    _complain_of(report.failed)
    return int(bool(report.failed))


def _complain_of(failed: dict[str, str]) -> None:
    """Give each reason once. It may name a PSF or a list, and not the inputs that needed it."""
    unnamed: dict[str, list[str]] = {reason: [] for reason in failed.values()}
    for name, reason in failed.items():
        unnamed[reason] += [name] * (name not in reason)
    for reason, names in unnamed.items():
        complain("error", reason + f" (left out: {', '.join(names)})" * bool(names))


def _plot_catalog(catalog: Any, options: Namespace) -> None:
    import numpy as np

    from pdfsym._base import plots
    from pdfsym._base.subsamples import subsample
    from pdfsym.catalogs.rows import flag_counts
    from pdfsym_cli.output import save_figure

    usable = catalog[(catalog["flags"] == 0) & (catalog["N"] != 0)]
    sampled = usable[subsample(len(usable), 20_000)]
    flags = {"usable": int(np.sum(catalog["flags"] == 0)), **flag_counts(catalog["flags"].data)}
    shape = sampled["G1"] / sampled["N"], sampled["G2"] / sampled["N"]
    save_figure(
        plots.catalog_summary(sampled["snr_f"], shape, flags), options.plot, options.overwrite
    )


def _plot_scene(
    catalog: Any,
    inputs: list[str],
    settings: dict[str, Any],
    failed: dict[str, str],
    options: Namespace,
) -> None:
    """Draw the first input that was measured, with the planes that it was measured with."""
    import pdfsym
    from pdfsym._base.checks import collected_warnings
    from pdfsym.files.runs.plans import plan_jobs
    from pdfsym_cli.output import save_figure

    job = next(job for job in plan_jobs(inputs, False, True, settings) if job.image not in failed)
    with collected_warnings():  # the measurement has given them
        frame = job.frames()[0][job.settings.get("shape_bands", [""])[0]]
    own = catalog[catalog["input"] == catalog["input"][0]] if len(catalog) else catalog
    save_figure(pdfsym.plot_scene(frame, own), options.plot, options.overwrite)
