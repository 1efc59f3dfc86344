"""The commands that read pixels: measure, check, defects and train."""

from argparse import Namespace
from dataclasses import asdict
from typing import Any

import numpy as np

import pdfsym
from pdfsym._base import plots
from pdfsym._base.checks import collected_warnings
from pdfsym._base.columns import holds_shapes
from pdfsym._base.sampling import subsample
from pdfsym._base.tasks import connect
from pdfsym.catalog.rows import flag_counts
from pdfsym.frames.files import training_frames
from pdfsym.frames.pairing import Listed
from pdfsym.io.errors import reading
from pdfsym.io.inputs import expand, split_member
from pdfsym.io.outputs import whole_file
from pdfsym.mocks.training import default_weights, mock_frames
from pdfsym.runs.jobs import COMPANIONS, Job, load_frame
from pdfsym.runs.plans import plan_jobs
from pdfsym.scene.defect_maps import check_name, write_defect_map
from pdfsym_options import INPUT_GROUPS, RunOptions

from .arguments import chosen
from .files import print_json, reserve_outputs, save_figure, show
from .process import complain

_MOST_PAIRS = 100


def measure(options: Namespace) -> int:
    """Measure files into a catalogue."""
    inputs = options.inputs
    settings = chosen(options, *(group for groups in INPUT_GROUPS.values() for group in groups))
    settings.pop("threads", None)
    files = [name for role in COMPANIONS & settings.keys() for name in settings[role]]
    reserve_outputs(options, expand([*inputs, *files]))
    for key in {"bands", "shape_bands"} & settings.keys():
        settings[key] = [band for word in settings[key] for band in word.split(",")]
    if len(settings.get("shape_bands", ())) == 1:  # it may be a letter for each
        settings["shape_bands"] = settings["shape_bands"][0]
    if "jacobian" in settings:
        settings["jacobian"] = np.reshape(settings["jacobian"], (2, 2))
    run, jobs = chosen(options, RunOptions), []
    if options.plot:  # before the patterns can match the outputs too
        jobs = plan_jobs(Listed.of(inputs), run.get("detect", False), run.get("scene"), settings)
    with connect(options.scheduler) as client:
        report = pdfsym.measure_files(inputs, options.output, client=client, **run, **settings)
    if options.plot:
        catalog = pdfsym.read_catalog(options.output)
        if holds_shapes(catalog.colnames):
            first = next(job for job in jobs if job.image not in report.failed)
            _plot_scene(catalog, first, options)
        else:
            _plot_catalog(catalog, options)
    if options.json:
        print_json(asdict(report))
    else:
        _print_run(report)
    _complain_of(report.failed)
    return int(bool(report.failed))


def _print_run(report: pdfsym.BatchReport) -> None:
    resumed = f" ({report.resumed} done before)" if report.resumed else ""
    flags = ", ".join(f"{count} {name}" for name, count in report.flags.items())
    copies = " of five sheared copies" * report.copies
    for name, files in list(report.pairing.items())[:_MOST_PAIRS]:
        print(f"{name}: {', '.join(f'{role} = {file}' for role, file in files.items())}")
    if len(report.pairing) > _MOST_PAIRS:
        print("... and the other inputs' files are in the catalogue's meta, under pairing")
    if report.other_bands:
        print(f"left out, as they are of other bands: {', '.join(report.other_bands)}")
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
        print(f"planes used: {', '.join(report.planes[:6])}{', ...' * (len(report.planes) > 6)}")


def _complain_of(failed: dict[str, str]) -> None:
    """Give each reason once. It may name a PSF or a list, and not the inputs that needed it."""
    unnamed: dict[str, list[str]] = {reason: [] for reason in failed.values()}
    for name, reason in failed.items():
        unnamed[reason] += [name] * (name not in reason)
    for reason, names in unnamed.items():
        complain("error", reason + f" (left out: {', '.join(names)})" * bool(names))


def _plot_catalog(catalog: Any, options: Namespace) -> None:
    usable = catalog[(catalog["flags"] == 0) & (catalog["N"] != 0)]
    sampled = usable[subsample(len(usable), 20_000)]
    flags = {"usable": int(np.sum(catalog["flags"] == 0)), **flag_counts(catalog["flags"].data)}
    shape = sampled["G1"] / sampled["N"], sampled["G2"] / sampled["N"]
    save_figure(
        plots.catalog_summary(sampled["snr_f"], shape, flags), options.plot, options.overwrite
    )


def _plot_scene(catalog: Any, job: Job, options: Namespace) -> None:
    """Draw the first input that was measured, with the planes that it was measured with."""
    with collected_warnings():  # the measurement has given them
        frame = job.frames()[0][job.settings.get("shape_bands", [""])[0]]
    of_first = catalog[catalog["input"] == catalog["input"][0]] if len(catalog) else catalog
    save_figure(pdfsym.plot_scene(frame, of_first), options.plot, options.overwrite)


def check(options: Namespace) -> None:
    """Check `measure_scene` on a frame."""
    frame, keywords = _frame_of(options)
    with reading(split_member(options.frame)[0]):
        result = pdfsym.check_scene(frame, **keywords)
    show(result, options)


def defects(options: Namespace) -> None:
    """Find what `measure` would mask and fill."""
    if options.output:
        check_name(options.output)
    frame, keywords = _frame_of(options)
    with reading(split_member(options.frame)[0]):
        result = pdfsym.find_defects(frame, **keywords)
    if options.output:
        write_defect_map(result, options.output, options.overwrite)
    if options.plot:
        save_figure(result.plot(), options.plot, options.overwrite)
    if options.json:
        shares = {"filled_pixels": result.filled.sum(), "bad_share": result.bad.mean()}
        print_json({"counts": result.counts, **shares, "table": result.table})
    else:
        print(result)


def _frame_of(options: Namespace) -> tuple[pdfsym.Frame, dict[str, Any]]:
    """Reserve a command's outputs, and read its one frame. Return that, and its keywords."""
    settings = chosen(options, *options.option_groups)
    files = {role: settings.pop(role) for role in COMPANIONS & settings.keys()}
    reserve_outputs(options, [options.frame, *files.values()])
    return load_frame(options.frame, files, settings)


def train(options: Namespace) -> None:
    """Train on frames or on mocks, and save the weights."""
    inputs, psfs = expand(options.inputs), expand(options.psf or ())
    reserve_outputs(options, [*inputs, *psfs])
    if options.defaults:
        if inputs or psfs:
            raise ValueError("--defaults trains on mocks, and takes no frames or PSF")
        table = default_weights(options.mocks, options.threads)
        with whole_file(options.output, options.overwrite) as draft:
            table.write(draft, format="ascii.ecsv")
    else:
        patterns = options.inputs, options.psf or ()
        frames = training_frames(*patterns) if inputs else mock_frames(options.mocks)
        weights = pdfsym.train_scene_weights(
            frames, snr_min=options.snr_min, threads=options.threads
        )
        pdfsym.save_result(weights, options.output, overwrite=options.overwrite)
    report = {"output": options.output, "frames": len(inputs) or options.mocks}
    if options.json:
        return print_json(report)
    print(f"{options.output}: weights from {report['frames']} frames")
