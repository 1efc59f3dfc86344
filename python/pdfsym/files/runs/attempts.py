"""One input of a run, measured into the run's folder. Its failure is its own."""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing, contextmanager
from dataclasses import asdict, dataclass
from functools import partial

from astropy.table import Table

from pdfsym._base.checks import collected_warnings
from pdfsym._base.runtime import __version__
from pdfsym.files.access import reading, split_member
from pdfsym.files.errors import FileError, WriteError
from pdfsym.files.formats.parts import files_in

from .folder import Chunk, Folder
from .jobs import Job


@dataclass(frozen=True)
class Attempt:
    """What became of an input."""

    chunks: Sequence[Chunk] = ()
    stars: Chunk | None = None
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
    described = json.dumps([asdict(job), stats, __version__], sort_keys=True)
    return hashlib.sha256(described.encode()).hexdigest()[:24]


def _finished(folder: Folder, key: str, with_stars: bool) -> Attempt | None:
    if not (note := folder.note(key)) or "chunks" not in note:
        return None
    chunks = list(filter(None, map(folder.chunk, note["chunks"])))
    stars = folder.chunk(f"{key}-2") if with_stars else None
    if len(chunks) < len(note["chunks"]) or (with_stars and stars is None):
        return None
    return Attempt(chunks, stars, note["warnings"], resumed=True)


def _measured(
    job: Job, folder: Folder, key: str, threads: int | None, with_stars: bool, said: list[str]
) -> Attempt:
    def chunk_of(name: str, measure: Callable[[], Table]) -> Chunk:
        if (chunk := folder.chunk(name)) is not None:
            said.extend(chunk.warnings)
            return chunk
        earlier = len(said)
        with _blamed_on(job):
            table = measure()
        with _blamed_on(job, unless=(WriteError,)):
            return folder.save_chunk(name, table, said[earlier:])

    chunks: list[Chunk] = []
    with closing(job.chunks(threads)) as measures:
        while True:
            with _blamed_on(job):
                if (measure := next(measures, None)) is None:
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
        kind = next((own for own in (ImportError, WriteError) if isinstance(error, own)), FileError)
        raise _InputError(kind(f"{job.image}: {error}")) from None


def _of_it(job: Job, messages: Sequence[str]) -> list[str]:
    return list(dict.fromkeys(message.replace(job.image, "it") for message in messages))
