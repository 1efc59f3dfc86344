"""Many files into one catalogue, in a run that can be killed and resumed."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pdfsym._base.runtime import __version__, thread_count
from pdfsym._base.tasks import spread, task_threads
from pdfsym.catalogs.kinds import Kind, one_kind
from pdfsym.catalogs.tiles import trimmed_tiles
from pdfsym.files.access import FORMAT_VERSION, PathLike, check_distinct
from pdfsym.files.errors import FileError
from pdfsym.files.formats.blocks import shared_settings
from pdfsym.files.formats.tables import output_format
from pdfsym.files.outputs import check_writable, reserved
from pdfsym.files.scratch import remove_abandoned
from pdfsym.files.star_tables import BESIDE
from pdfsym.pixels.defects.cleaning import COUNTS

from .attempts import Attempt, attempt
from .columns import misfits
from .folder import Chunk, Folder
from .helpers import helpers_for
from .jobs import Job
from .joining import join
from .notices import Notices, named
from .plans import Names, check_formats, plan_jobs, residuals_file


@dataclass(frozen=True)
class BatchReport:
    """What a run over files did."""

    output: str
    """The catalogue's name."""
    files: int
    """Inputs that are in it."""
    resumed: int
    """Files that an earlier run had finished."""
    rows: int
    """In the catalogue."""
    usable: int
    """Rows without flags."""
    flags: dict[str, int]
    """The number of rows with each flag."""
    frame: str
    """The axes: "pixel" or "sky"."""
    failed: dict[str, str] = field(default_factory=dict)
    """The reason for each input that is not in the catalogue."""
    planes: tuple[str, ...] = ()
    """The masks and weights that were used."""
    defects: dict[str, int] = field(default_factory=dict)
    """The sums of the frames' n_sharp, n_straight, n_interpolated and filled_pixels."""
    residuals: str | None = None
    """The file of the PSF's residuals, if one was written."""
    copies: bool = False
    """Whether the rows are those of five sheared copies."""


def measure_files(
    inputs: Names,
    output: PathLike,
    *,
    detect: bool = False,
    scene: bool | None = None,
    tiles: bool | None = None,
    residuals: PathLike | bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    client: Any = None,
    **options: Any,
) -> BatchReport:
    """Measure files of stamps, or CCD frames, into one catalogue.

    Finished work is kept in the folder OUTPUT.parts, and the same call takes it up again. An
    input that fails, for any reason, is reported, and the others are written. Each warning names
    its input, and is kept in the catalogue's meta["warnings"]. A second run to the same output is
    refused while the first lives.

    Parameters
    ----------
    inputs
        A file's name, or a list of them. "file[NAME]" picks an HDU or dataset.
    output
        The catalogue, in any format of `write_catalog`.
    detect
        Take the inputs as frames, and measure a stamp of each source that is found. `positions`
        gives those sources instead.
    scene
        Take the inputs as frames, for `measure_scene`. By default they are so taken if the first is
        an image of many sources, or if there are `stars` or `bands`.
    tiles
        As for `trim_tiles`, which is applied to frames that overlap.
    residuals
        For frames, also write `psf_residuals` to this file, or with True to OUTPUT-residuals, where
        `report` finds them. The stars are those of the option residual_stars, or else those that
        the option reserve holds back from stars.
    overwrite
        Replace an output that exists.
    threads
        By default, all cores. Large frames are measured side by side, as far as memory allows.
    client
        A Dask client. Its workers must see the inputs and the output's folder.
    options
        The files psf, noise, positions, stars, residual_stars, mask, weight, noise_power and
        weights, each one for all inputs or a list with one for each. The levels sky and psf_sky,
        each a number or for stamps "edge". mask_bits and weight_type, as for `read_frame`.
        psf_order, reserve and on_frame_only for frames. For scenes, `bands` names the bands: each
        input then holds them all, or has one in its name, or they come in that order. Any other
        option goes to `measure`, `measure_image` or `measure_scene`.

    Returns
    -------
    BatchReport
        The numbers of `files`, `rows` and `usable` rows, the `flags`, and the inputs that `failed`.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> np.save("stamps.npy", mock.draw(10, seed=0).stamps)
    >>> np.save("psf.npy", mock.psf_image())
    >>> pdfsym.measure_files("stamps.npy", "catalog.fits", psf="psf.npy").rows
    10
    """
    output_format(output)
    check_writable(output, overwrite)
    thread_count(threads)
    jobs = plan_jobs(inputs, detect, scene, options)
    of_stars = residuals_file(residuals, output, jobs)
    outputs = [output, *filter(None, [of_stars])]
    check_distinct(outputs, (name for job in jobs for name in job.files))
    with reserved(outputs, overwrite):
        check_formats(jobs, outputs)
        folder = Folder.opened(output, jobs[0].settings)
        attempts = _attempts(jobs, folder, task_threads(threads, client), bool(of_stars), client)
        errors = _errors(jobs, attempts)
        if len(errors) == len(jobs):
            folder.clear(only_if_unused=True)
            raise type(errors[0])("; ".join([*dict.fromkeys(map(str, errors.values()))][:5]))
        failed = {jobs[index].image: str(error) for index, error in errors.items()}
        good = {jobs[i].name: own for i, own in enumerate(attempts) if i not in errors}
        chunks = _with_tiles_trimmed(
            [x for own in good.values() for x in own.chunks], folder, tiles
        )
        meta = _meta(chunks)
        meta.update(settings=jobs[0].settings, failed=list(failed))
        if said := [x for name, own in good.items() for x in named(name, own.warnings)]:
            meta["warnings"] = said
        if of_stars:
            meta[BESIDE] = os.path.relpath(of_stars, Path(output).parent)
            about = {key: meta[key] for key in ("frame", "format_version")}
            stars = [own.stars for own in good.values() if own.stars]
            join(folder, stars, of_stars, about | {"version": __version__}, True)
        join(folder, chunks, output, meta, overwrite)
        if not failed:
            folder.clear()
    return BatchReport(
        os.fspath(output),
        len(good),
        sum(own.resumed for own in good.values()),
        sum(chunk.rows for chunk in chunks),
        sum(chunk.usable for chunk in chunks),
        dict(sum((Counter(chunk.flags) for chunk in chunks), Counter())),
        meta["frame"],
        failed,
        tuple(dict.fromkeys(name for chunk in chunks for name in chunk.meta.get("planes", ()))),
        {key: meta[key] for key in COUNTS if key in meta},
        os.fspath(of_stars) if of_stars else None,
        "keep_snr" in meta,
    )


def _attempts(
    jobs: list[Job], folder: Folder, threads: int | None, with_stars: bool, client: Any
) -> list[Attempt]:
    """Measure each input: on the cluster, in helpers, or if they are small, here."""
    ended, notices = dict[int, Attempt](), Notices()

    def measure(which: Sequence[int], helpers: int) -> None:
        def killed(index: int, error: Exception) -> Attempt | None:
            reason = FileError(f"{jobs[which[index]].image}: {error}")
            return None if helpers > 1 else Attempt(error=reason)

        share = thread_count(threads) // helpers if helpers > 1 else threads
        tasks = [(jobs[index], folder, share, with_stars) for index in which]
        work: Callable[..., Attempt | None] = attempt
        for index, own in spread(work, tasks, client, "measure", "files", killed, helpers):
            if own is not None:
                ended[which[index]] = own
                notices.give(jobs[which[index]].name, own.warnings)

    try:
        measure(range(len(jobs)), helpers_for(jobs, threads) if client is None else 0)
        # What was killed beside others may have room alone.
        if left := [index for index in range(len(jobs)) if index not in ended]:
            measure(left, 1)
    finally:  # of processes that were killed
        remove_abandoned()
        if client is None:
            folder.remove_drafts()
    notices.give_the_rest()
    return [ended[index] for index in range(len(jobs))]


def _errors(jobs: list[Job], attempts: list[Attempt]) -> dict[int, Exception]:
    """Return the error of each input that failed, or whose rows are unlike most others'."""
    errors = {index: own.error for index, own in enumerate(attempts) if own.error}
    firsts = {index: own.chunks[0] for index, own in enumerate(attempts) if not own.error}
    kinds = {i: Kind.of([own.name for own in x.columns], x.meta) for i, x in firsts.items()}
    counts = Counter(kinds.values())
    usual = max(counts, key=lambda kind: (counts[kind], kind.axes == "sky"), default=None)
    for index, kind in kinds.items():
        try:
            one_kind([kind, usual or kind])
        except ValueError as error:
            errors[index] = FileError(f"{jobs[index].image}: it is unlike the others, and {error}")
    columns = {i: own.columns for i, own in firsts.items() if own.rows and i not in errors}
    for index, reason in misfits(columns).items():
        errors[index] = FileError(f"{jobs[index].image}: {reason}")
    return dict(sorted(errors.items()))


def _with_tiles_trimmed(chunks: list[Chunk], folder: Folder, tiles: bool | None) -> list[Chunk]:
    """Save trimmed frames beside the whole ones, which a run with other inputs may take up."""
    placed = [i for i, chunk in enumerate(chunks) if "footprint" in chunk.meta]
    if tiles and len(placed) < len(chunks):
        raise ValueError("tiles must be frames that have a WCS")
    corners, trimmed = [chunks[i].meta["footprint"] for i in placed], list(chunks)
    for k, table in trimmed_tiles(corners, lambda k: folder.read(chunks[placed[k]]), tiles):
        table.meta = (whole := chunks[placed[k]]).meta
        trimmed[placed[k]] = folder.save_chunk(f"{whole.name[:-1]}1", table)
    return trimmed


def _meta(chunks: Sequence[Chunk]) -> dict[str, Any]:
    """Return the settings that the chunks share, with their defects summed."""
    each = [chunk.meta for chunk in chunks]
    meta = shared_settings(each) | {"format_version": FORMAT_VERSION}
    for key in (key for key in COUNTS if any(key in own for own in each)):
        meta[key] = sum(own.get(key, 0) for own in each)
    if shares := [own["masked_share"] for own in each if "masked_share" in own]:
        meta["masked_share"] = float(np.mean(shares))
    return meta
