"""Many files into one catalogue, in a run that can be killed and resumed."""

import hashlib
import json
import os
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import collected_warnings, warn, with_options
from pdfsym._base.columns import Kind, one_kind
from pdfsym._base.runtime import __version__
from pdfsym._base.tasks import spread, task_threads, thread_count
from pdfsym.catalog.files import BESIDE
from pdfsym.catalog.tiles import FOOTPRINT, trimmed_tiles
from pdfsym.frames.defects.cleaning import COUNTS
from pdfsym.frames.pairing import Listed, Names
from pdfsym.io.blocks import shared_settings
from pdfsym.io.errors import FileError, PathLike, WriteError, reading
from pdfsym.io.inputs import (
    FORMAT_VERSION,
    check_distinct,
    files_in,
    short_names,
    split_member,
    without_folders,
)
from pdfsym.io.outputs import check_writable, remove_abandoned, reserved
from pdfsym.io.tables import output_format
from pdfsym_options import RunOptions

from .folder import Folder, Piece, join, misfits
from .jobs import Job
from .plans import check_formats, helpers_for, pairing_of, plan_jobs, residuals_file

_MOST_ALIKE, _MOST_NAMES = 10, 5
_NUMBERS = re.compile(r"[-+]?\d[\d.e+(), -]*")  # or lists of them


@dataclass(frozen=True)
class Attempt:
    """What became of an input."""

    chunks: Sequence[Piece] = ()
    stars: Piece | None = None
    """The PSF's residuals."""
    warnings: Sequence[str] = ()
    """Of this run and of any that it took up. They call the input "it"."""
    resumed: bool = False
    error: Exception | None = None


class _InputError(Exception):
    """Carries an input's own error, past those of the folder, which end the whole run."""


def attempt(job: Job, folder: Folder, threads: int | None, with_stars: bool) -> Attempt:
    """Measure what is left of one input."""
    with collected_warnings() as said:
        try:
            with _blamed_on(job):
                key = _key(job)
            return _finished(folder, key, with_stars) or _measured(
                job, folder, key, threads, with_stars, said
            )
        except _InputError as failure:
            return Attempt(warnings=_of_it(job, said), error=failure.args[0])


def _key(job: Job) -> str:
    """Return a name that changes with the settings, and with any file that is read."""
    stats = []
    for path in (split_member(name)[0] for name in job.files):
        with reading(path):
            stats += [(file.stat().st_size, file.stat().st_mtime_ns) for file in files_in(path)]
    described = json.dumps([asdict(replace(job, shared=())), stats, __version__], sort_keys=True)
    return hashlib.sha256(described.encode()).hexdigest()[:24]


def _finished(folder: Folder, key: str, with_stars: bool) -> Attempt | None:
    note = folder.note(key)
    if not note or "chunks" not in note:
        return None
    chunks = list(filter(None, map(folder.chunk, note["chunks"])))
    stars = folder.chunk(f"{key}-2") if with_stars else None
    if len(chunks) < len(note["chunks"]) or (with_stars and stars is None):
        return None
    return Attempt(chunks, stars, note["warnings"], resumed=True)


def _measured(
    job: Job, folder: Folder, key: str, threads: int | None, with_stars: bool, said: list[str]
) -> Attempt:
    def chunk_of(name: str, measure: Callable[[], Table]) -> Piece:
        chunk = folder.chunk(name)
        if chunk is not None:
            said.extend(chunk.warnings)
            return chunk
        earlier = len(said)
        with _blamed_on(job):
            table = measure()
        with _blamed_on(job, unless=(WriteError,)):
            return folder.save_chunk(name, table, said[earlier:])

    chunks: list[Piece] = []
    with closing(job.chunks(threads)) as measures:
        while True:
            with _blamed_on(job):
                measure = next(measures, None)
                if measure is None:
                    break
            chunks.append(chunk_of(f"{key}-{len(chunks)}", measure))
    # A frame has one chunk, and a second if it is trimmed.
    stars = chunk_of(f"{key}-2", partial(job.residuals, threads)) if with_stars else None
    warnings = _of_it(job, said)
    folder.save_note(key, {"chunks": [chunk.name for chunk in chunks], "warnings": warnings})
    return Attempt(chunks, stars, warnings)


@contextmanager
def _blamed_on(job: Job, unless: tuple[type[Exception], ...] = ()) -> Iterator[None]:
    """Give any error a file's name, and a form that holds no pixels and can be pickled."""
    try:
        with reading(split_member(job.image)[0]):
            yield
    except unless:
        raise
    except FileError as error:
        raise _InputError(FileError(str(error))) from None
    except MemoryError as error:
        reason = f"{job.image}: there is not enough memory to measure it ({error})"
        raise _InputError(MemoryError(reason.removesuffix(" ()"))) from None
    except (ImportError, WriteError, Warning) as error:
        kind = next(
            (base for base in (ImportError, WriteError) if isinstance(error, base)), FileError
        )
        raise _InputError(kind(f"{job.image}: {error}")) from None


def _of_it(job: Job, messages: Sequence[str]) -> list[str]:
    said = (without_folders(message.replace(job.image, "it"), job.files) for message in messages)
    return list(dict.fromkeys(said))


def named(name: str, messages: Sequence[str]) -> list[str]:
    """Start each of an input's warnings with its name."""
    return [f"{name}: {message}" for message in messages]


class Notices:
    """Warnings that differ only in their numbers are alike."""

    def __init__(self) -> None:
        self._alike: dict[str, dict[str, str]] = defaultdict(dict)

    def give(self, name: str, messages: Sequence[str]) -> None:
        """Give an input's warnings, unless enough other inputs have given their like."""
        for message, with_name in zip(messages, named(name, messages), strict=True):
            alike = self._alike[_NUMBERS.sub("", message)]
            alike[name] = message
            if len(alike) <= _MOST_ALIKE:
                warn(with_name)

    def give_the_rest(self) -> None:
        """Give one warning for each kind that was held back."""
        for alike in self._alike.values():
            names = list(alike)[_MOST_ALIKE:]
            if names:
                more = len(names) - _MOST_NAMES
                listed = ", ".join(names[:_MOST_NAMES]) + f" and {more} more" * (more > 0)
                warn(
                    f"{listed}: the warning is the same as for other inputs, such as: "
                    f"{alike[names[0]]}"
                )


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
    pairing: dict[str, dict[str, str]] = field(default_factory=dict)
    """The files that went with each input, by their roles. The catalogue's meta has it too."""
    other_bands: tuple[str, ...] = ()
    """The inputs that were left out because they are of none of the `bands`."""


@with_options
def measure_files(
    inputs: Names, output: PathLike, *, run: RunOptions, **options: Any
) -> BatchReport:
    """Measure files of stamps, or CCD frames, into one catalogue.

    Finished work is kept in the folder OUTPUT.parts, and the same call takes it up again. An
    input that fails, for any reason, is reported, and the others are written. Each warning names
    its input, and is kept in the catalogue's meta["warnings"]. A second run to the same output is
    refused while the first lives.

    Parameters
    ----------
    inputs
        A file's name or a pattern such as "tile*.fits", or a list of those. "file[NAME]" picks an
        HDU or dataset.
    output
        The catalogue, in any format of `write_catalog`.
    options
        The flags of `pdfsym measure`, such as psf, stars, mask_bits and bands, with those of the
        keywords of `measure`, `measure_image` or `measure_scene` that have a flag. A file may be
        one for all inputs. Of a pattern or a list, each input takes the file that its name or its
        header singles out; failing that, a list with one for each is taken in order.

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
    overwrite, client = run.overwrite, run.client
    output_format(output)
    check_writable(output, overwrite)
    thread_count(run.threads)
    listed = Listed.of(inputs)
    jobs = plan_jobs(listed, run.detect, run.scene, options)
    of_stars = residuals_file(run.residuals, output, jobs)
    outputs = [output, *filter(None, [of_stars])]
    used = {name for job in jobs for name in job.files}
    check_distinct(outputs, {*used, *listed.names})
    with reserved(outputs, overwrite):
        check_formats(jobs, outputs)
        folder = Folder.opened(output, jobs[0].settings)
        attempts = _attempts(
            jobs, folder, task_threads(run.threads, client), bool(of_stars), client
        )
        errors = _errors(jobs, attempts)
        if len(errors) == len(jobs):
            folder.clear(only_if_unused=True)
            raise type(errors[0])("; ".join([*dict.fromkeys(map(str, errors.values()))][:5]))
        failed = {jobs[index].image: str(error) for index, error in errors.items()}
        good = {jobs[i].name: ended for i, ended in enumerate(attempts) if i not in errors}
        chunks = _with_tiles_trimmed(
            [x for ended in good.values() for x in ended.chunks], folder, run.tiles
        )
        meta = _meta(chunks)
        meta.update(settings=jobs[0].settings, failed=[jobs[index].name for index in errors])
        pairing = pairing_of([job for index, job in enumerate(jobs) if index not in errors])
        if pairing:
            meta["pairing"] = pairing
        said = [x for name, ended in good.items() for x in named(name, ended.warnings)]
        if said:
            meta["warnings"] = said
        if of_stars:
            if of_stars.resolve().parent == Path(output).resolve().parent:
                meta[BESIDE] = of_stars.name
            about = {key: meta[key] for key in ("frame", "format_version")}
            stars = [ended.stars for ended in good.values() if ended.stars]
            join(folder, stars, of_stars, about | {"version": __version__}, True)
        join(folder, chunks, output, meta, overwrite)
        if not failed:
            folder.clear()
    planes = (name for chunk in chunks for name in chunk.meta.get("planes", ()))
    return BatchReport(
        output=os.fspath(output),
        files=len(good),
        resumed=sum(attempt.resumed for attempt in good.values()),
        rows=sum(chunk.rows for chunk in chunks),
        usable=sum(chunk.usable for chunk in chunks),
        flags=dict(sum((Counter(chunk.flags) for chunk in chunks), Counter())),
        frame=meta["frame"],
        failed=failed,
        planes=tuple(dict.fromkeys(planes)),
        defects={key: meta[key] for key in COUNTS if key in meta},
        residuals=os.fspath(of_stars) if of_stars else None,
        copies="keep_snr" in meta,
        pairing=pairing,
        other_bands=tuple(short_names(x for x in listed.names if x not in used).values()),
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
        for index, outcome in spread(work, tasks, client, "measure", "files", killed, helpers):
            if outcome is not None:
                ended[which[index]] = outcome
                notices.give(jobs[which[index]].name, outcome.warnings)

    try:
        measure(range(len(jobs)), helpers_for(jobs, threads) if client is None else 0)
        # What was killed beside others may have room alone.
        left = [index for index in range(len(jobs)) if index not in ended]
        if left:
            measure(left, 1)
    finally:  # of processes that were killed
        remove_abandoned()
        if client is None:
            folder.remove_drafts()
    notices.give_the_rest()
    return [ended[index] for index in range(len(jobs))]


def _errors(jobs: list[Job], attempts: list[Attempt]) -> dict[int, Exception]:
    """Return the error of each input that failed, or whose rows are unlike most others'."""
    errors = {index: ended.error for index, ended in enumerate(attempts) if ended.error}
    firsts = {index: ended.chunks[0] for index, ended in enumerate(attempts) if not ended.error}
    kinds = {i: Kind.of([column.name for column in x.columns], x.meta) for i, x in firsts.items()}
    counts = Counter(kinds.values())
    usual = max(counts, key=lambda kind: (counts[kind], kind.axes == "sky"), default=None)
    for index, kind in kinds.items():
        try:
            one_kind([kind, usual or kind])
        except ValueError as error:
            errors[index] = FileError(f"{jobs[index].image}: it is unlike the others, and {error}")
    columns = {i: piece.columns for i, piece in firsts.items() if piece.rows and i not in errors}
    for index, reason in misfits(columns).items():
        errors[index] = FileError(f"{jobs[index].image}: {reason}")
    return dict(sorted(errors.items()))


def _with_tiles_trimmed(chunks: list[Piece], folder: Folder, tiles: bool | None) -> list[Piece]:
    """Save trimmed frames beside the whole ones, which a run with other inputs may take up."""
    placed = [i for i, chunk in enumerate(chunks) if FOOTPRINT in chunk.meta]
    if tiles and len(placed) < len(chunks):
        raise ValueError("tiles must be frames that have a WCS")
    metas, trimmed = [chunks[i].meta for i in placed], list(chunks)
    for k, table in trimmed_tiles(metas, lambda k: folder.read(chunks[placed[k]]), tiles):
        whole = chunks[placed[k]]
        table.meta = whole.meta
        trimmed[placed[k]] = folder.save_chunk(f"{whole.name[:-1]}1", table)
    return trimmed


def _meta(chunks: Sequence[Piece]) -> dict[str, Any]:
    """Return the settings that the chunks share, with their defects summed."""
    each = [chunk.meta for chunk in chunks]
    meta = shared_settings(each) | {"format_version": FORMAT_VERSION}
    for key in (key for key in COUNTS if any(key in settings for settings in each)):
        meta[key] = sum(settings.get(key, 0) for settings in each)
    shares = [settings["masked_share"] for settings in each if "masked_share" in settings]
    if shares:
        meta["masked_share"] = float(np.mean(shares))
    return meta
