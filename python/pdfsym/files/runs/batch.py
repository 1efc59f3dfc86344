"""Many files into one catalogue, in a run that can be killed and resumed."""

import hashlib
import json
import os
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import collected_warnings, recorded_warnings, warn
from pdfsym._base.runtime import __version__, thread_count
from pdfsym._base.tasks import spread, task_threads
from pdfsym.catalogs.columns import free_name
from pdfsym.catalogs.rows import flag_counts, one_axes
from pdfsym.catalogs.tiles import trimmed_tiles
from pdfsym.files.access import (
    FORMAT_VERSION,
    FileError,
    PathLike,
    check_distinct,
    check_writable,
    prepare_output,
    reading,
    split_member,
    whole_file,
)
from pdfsym.files.formats.tables import (
    check_holds,
    output_format,
    plain_settings,
    read_table,
    write_table,
)
from pdfsym.files.star_tables import BESIDE
from pdfsym.pixels.defects.cleaning import COUNTS

from .jobs import Job
from .joining import join
from .plans import Names, plan_jobs, residuals_file

_MOST_WARNINGS = 40
_OUR_FILES = re.compile(r"settings\.json|[0-9a-f]{24}(-\d+)?\.(json|fits)|\.[0-9a-f]{12}\.draft")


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


def measure_files(
    inputs: Names,
    output: PathLike,
    *,
    detect: bool = False,
    scene: bool = False,
    tiles: bool | None = None,
    residuals: PathLike | bool = False,
    overwrite: bool = False,
    threads: int | None = None,
    client: Any = None,
    **options: Any,
) -> BatchReport:
    """Measure files of stamps, or CCD frames, into one catalogue.

    Finished work is kept in the folder OUTPUT.parts, and the same call takes it up again. An
    input that cannot be read is reported, and the others are finished.

    Parameters
    ----------
    inputs
        A file's name, or a list of them. "file[NAME]" picks an HDU or dataset.
    output
        The catalogue, in any format of `write_catalog`.
    detect
        Take the inputs as frames and find their sources. `positions` or `stars` also make them
        frames.
    scene
        Take the inputs as frames, for `measure_scene`.
    tiles
        As for `trim_tiles`, which is applied to frames that overlap.
    residuals
        For frames, also write `psf_residuals` to this file, or with True to OUTPUT-residuals, where
        `report` finds them. The stars are those of the option residual_stars, or else those that
        the option reserve holds back from stars.
    overwrite
        Replace an output that exists.
    threads
        By default, all cores.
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
    for path in outputs:
        _check_format(jobs, output_format(path))
        prepare_output(path, overwrite)
    folder = _open_folder(output, jobs[0].settings)

    tasks = [(job, folder, task_threads(threads, client), bool(of_stars)) for job in jobs]
    ended = dict(spread(_run, tasks, client, "measure", "files"))
    records = [ended[i] for i in range(len(jobs))]
    failed = {job.image: r["error"] for job, r in zip(jobs, records, strict=True) if "error" in r}
    good = [record for record in records if "error" not in record]
    if not good:
        _clear(folder, only_if_unused=True)
        raise FileError("; ".join(list(dict.fromkeys(failed.values()))[:5]))
    chunks = [chunk for record in good for chunk in record["parts"]]
    said = list(dict.fromkeys(text for chunk in chunks for text in chunk.get("warnings", ())))
    chunks = _with_tiles_trimmed(chunks, folder, tiles)
    axes = one_axes(chunk["meta"]["frame"] for chunk in chunks)
    meta = {
        key: value
        for key, value in chunks[0]["meta"].items()
        if all(p["meta"].get(key) == value for p in chunks)
    }
    counted = [key for key in COUNTS if any(key in chunk["meta"] for chunk in chunks)]
    defects = {key: sum(chunk["meta"].get(key, 0) for chunk in chunks) for key in counted}
    meta |= defects
    meta |= {"settings": jobs[0].settings, "failed": list(failed), "format_version": FORMAT_VERSION}
    if shares := [own["meta"]["masked_share"] for own in chunks if "masked_share" in own["meta"]]:
        meta["masked_share"] = float(np.mean(shares))
    if said:
        more = [f"{len(said) - _MOST_WARNINGS} more were given"] * (len(said) > _MOST_WARNINGS)
        meta["warnings"] = said[:_MOST_WARNINGS] + more
    if of_stars:
        meta[BESIDE] = os.path.relpath(of_stars, Path(output).parent)
        about = {"frame": axes, "version": __version__, "format_version": FORMAT_VERSION}
        join([folder / record["stars"]["file"] for record in good], of_stars, about, True)
    join([folder / chunk["file"] for chunk in chunks], output, meta, overwrite)
    if not failed:
        _clear(folder)
    return BatchReport(
        os.fspath(output),
        len(good),
        sum(record.get("resumed", False) for record in good),
        sum(chunk["rows"] for chunk in chunks),
        sum(chunk["usable"] for chunk in chunks),
        dict(sum((Counter(chunk["flags"]) for chunk in chunks), Counter())),
        axes,
        failed,
        tuple(dict.fromkeys(name for chunk in chunks for name in chunk["meta"].get("planes", ()))),
        defects,
        os.fspath(of_stars) if of_stars else None,
    )


def _with_tiles_trimmed(
    chunks: list[dict[str, Any]], folder: Path, tiles: bool | None
) -> list[dict[str, Any]]:
    """Save trimmed frames beside the whole ones, which a run with other inputs may take up."""
    placed = [i for i, chunk in enumerate(chunks) if "footprint" in chunk["meta"]]
    if tiles and len(placed) < len(chunks):
        raise ValueError("tiles must be frames that have a WCS")
    corners, trimmed = [chunks[i]["meta"]["footprint"] for i in placed], list(chunks)
    files = [folder / chunks[i]["file"] for i in placed]
    for k, table in trimmed_tiles(corners, lambda k: read_table(files[k]), tiles):
        table.meta = chunks[placed[k]]["meta"]
        trimmed[placed[k]] = _save_chunk(table, folder, f"{files[k].stem[:-1]}1")
    return trimmed


def _check_format(jobs: list[Job], form: str) -> None:
    """Try the inputs' names, and the columns of the first list of positions, on the output's
    format.
    """
    check_holds(Table({"file": np.zeros(len(jobs)), "exposure": [job.name for job in jobs]}), form)
    if "positions" in jobs[0].companions:
        try:
            with collected_warnings():
                positions = read_table(jobs[0].companions["positions"])
        except FileError:
            return  # the job reports it
        positions.add_column(np.zeros(len(positions)), 0, free_name("file", positions.colnames))
        check_holds(positions, form)


def _open_folder(output: PathLike, settings: dict[str, Any]) -> Path:
    """Make or take up the folder of finished chunks, and say if the settings have changed."""
    folder = Path(f"{Path(output).absolute()}.parts")
    folder.mkdir(exist_ok=True)
    for draft in folder.glob(".*.draft"):
        draft.unlink(missing_ok=True)
    now, note = {**settings, "version": __version__}, folder / "settings.json"
    before = _load_json(note) or now
    if changed := [key for key in sorted({*now, *before}) if now.get(key) != before.get(key)]:
        changes = ", ".join(f"{key} from {before.get(key)} to {now.get(key)}" for key in changed)
        warn(f"settings changed since the unfinished run ({changes}), so it is not resumed")
    _save_json(note, now)
    return folder


def _run(job: Job, folder: Path, threads: int | None, with_stars: bool) -> dict[str, Any]:
    """Measure what is left of one input, and return the record of its chunks or its error."""
    try:
        stats = []
        for path in (split_member(name)[0] for name in job.files):
            with reading(path):
                stats.append((path.stat().st_size, path.stat().st_mtime_ns))
        key = hashlib.sha256(
            json.dumps([asdict(job), stats, __version__], sort_keys=True).encode()
        ).hexdigest()[:24]
        done = _load_json(folder / f"{key}.json")
        if done and _is_finished(folder, done, with_stars):
            return {**done, "resumed": True}
        chunks = []
        for index, measure_chunk in enumerate(job.chunks(threads)):
            chunk = _load_json(folder / f"{key}-{index}.json")
            if not (chunk and _is_whole(folder, chunk)):
                with reading(split_member(job.image)[0]), recorded_warnings() as messages:
                    table = measure_chunk()
                said = [f"{job.name}: {x.replace(job.image, 'it')}" for x in messages]
                chunk = _save_chunk(table, folder, f"{key}-{index}", said)
            chunks.append(chunk)
        record: dict[str, Any] = {"parts": chunks}
        if with_stars:  # a frame has one chunk, and a second if it is trimmed
            with reading(split_member(job.image)[0]):
                table = job.residuals(threads)
            record["stars"] = _save_chunk(table, folder, f"{key}-2")
    except FileError as error:
        return {"error": str(error)}
    _save_json(folder / f"{key}.json", record)
    return record


def _save_chunk(
    table: Table, folder: Path, name: str, warnings: Sequence[str] = ()
) -> dict[str, Any]:
    path = folder / f"{name}.fits"
    write_table(table, path, overwrite=True)
    chunk = {
        "file": path.name,
        "bytes": path.stat().st_size,
        "rows": len(table),
        "usable": int(np.count_nonzero(table["flags"] == 0)),
        "flags": flag_counts(table["flags"].data),
        "meta": plain_settings(table.meta),
        "warnings": list(warnings),
    }
    _save_json(path.with_suffix(".json"), chunk)
    return chunk


def _is_finished(folder: Path, record: dict[str, Any], with_stars: bool) -> bool:
    if with_stars and not ("stars" in record and _is_whole(folder, record["stars"])):
        return False
    return all(_is_whole(folder, chunk) for chunk in record["parts"])


def _is_whole(folder: Path, chunk: dict[str, Any]) -> bool:
    path = folder / chunk["file"]
    return path.is_file() and path.stat().st_size == chunk["bytes"]


def _clear(folder: Path, only_if_unused: bool = False) -> None:
    ours = [path for path in folder.iterdir() if _OUR_FILES.fullmatch(path.name)]
    if only_if_unused and len(ours) > 1:
        return
    for path in ours:
        path.unlink(missing_ok=True)
    if not any(folder.iterdir()):
        folder.rmdir()


def _load_json(path: Path) -> dict[str, Any] | None:
    try:
        return json.loads(path.read_text())
    except (FileNotFoundError, ValueError):
        return None


def _save_json(path: Path, value: dict[str, Any]) -> None:
    with whole_file(path, overwrite=True) as draft:
        draft.write_text(json.dumps(value))
