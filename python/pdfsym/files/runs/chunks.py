"""A catalogue in chunks, of which no process need hold more than one."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pdfsym._base.checks import collected_warnings, warn
from pdfsym._base.outcomes import portable
from pdfsym._base.subsamples import subsample
from pdfsym._base.tasks import spread, spread_in_order
from pdfsym.catalogs.copies import why_none
from pdfsym.catalogs.rows import Rows, column_names
from pdfsym.files.access import FileError
from pdfsym.files.formats.parts import ALL
from pdfsym.files.lists import Settings, load, located, sources_of

R = TypeVar("R")

# Without a cluster, this much of the rows stays in memory between passes.
_KEPT_BYTES = 2e8


class EmptySampleError(ValueError):
    """No chunk has a usable row."""


@dataclass(frozen=True)
class _Survey:
    size: int = 0
    excluded: int = 0
    settings: Settings | None = None
    why_empty: str = ""
    rows: Rows | None = None
    columns: tuple[str, ...] = ()
    units: tuple[tuple[str, Any], ...] = ()
    summary: Any = None
    has_sheared: bool = False
    error: FileError | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"error": self.error and portable(self.error)}


class Chunks:
    """One catalogue or several; each a table, a file's name, or a function that returns a table.

    `summarize(table, rows)` is called once on each, and fills `summaries`, or `of_unused` if it has
    no usable rows. `names` says what to call the former, if there are several. `load` gives a
    part's table.
    """

    def __init__(
        self,
        catalog: Any,
        select: Callable[[Any], Rows],
        client: Any = None,
        skip_unreadable: bool = False,
        summarize: Callable[[Any, Rows], Any] | None = None,
        kept_bytes: float = _KEPT_BYTES,
        load: Callable[[Any], Any] = load,
    ) -> None:
        sources = [own if client is None else located(own) for own in sources_of(catalog)]
        self._load, self._select, self._client = load, select, client
        room = np.inf if len(sources) == 1 else kept_bytes / len(sources)
        room = room if client is None else -1
        tasks = [(source, load, select, summarize, room) for source in sources]
        found = dict(spread(_survey_of_part, tasks, client, "read", "chunks"))
        surveys = [found[i] for i in range(len(sources))]
        errors = [survey.error for survey in surveys if survey.error]
        if errors and (len(errors) == len(surveys) or not skip_unreadable):
            raise errors[0]
        self.failed = tuple(map(str, errors))
        self._sources = [
            source if s.rows is None else s.rows for s, source in zip(surveys, sources, strict=True)
        ]
        self._has_sheared = [survey.has_sheared for survey in surveys]
        self._starts = np.cumsum([0, *(survey.size for survey in surveys)])
        self.size, self.excluded = int(self._starts[-1]), sum(s.excluded for s in surveys)
        if self.size == 0:
            raise EmptySampleError(f"the sample is empty: {max(s.why_empty for s in surveys)}")
        self.columns = {survey.columns for survey in surveys if survey.size}
        self.summaries = [survey.summary for survey in surveys if survey.size]
        self.of_unused = [own.summary for own in surveys if not (own.size or own.error)]
        self.names = [_name(sources, i) for i, survey in enumerate(surveys) if survey.size]
        self.settings = Settings.shared([s.settings for s in surveys if s.settings])
        self.axes, self.holds_copies = self.settings.kind.axes, self.settings.kind.holds_copies
        units: dict[str, Any] = {}
        for name, unit in (pair for survey in surveys for pair in survey.units):
            if units.setdefault(name, unit) != unit:
                raise ValueError(
                    f"column {name} has the units {units[name]} and {unit}: give it one"
                )

    def map(self, work: Callable[..., R], *arguments: Any) -> Iterator[R]:
        """Yield work(rows, *arguments) for each chunk that has usable rows, in order."""
        return self._each(work, [arguments] * len(self._sources))

    def map_copies(self, work: Callable[..., R], *arguments: Any) -> Iterator[R]:
        """As `map`, and also for the chunks whose usable rows are all of sheared copies."""
        return self._each(work, [arguments] * len(self._sources), self._has_sheared)

    def subsample(self) -> Rows:
        """Return the subsample that the chunks would give if they were one table."""
        wanted = subsample(self.size)
        cuts = np.split(wanted, np.searchsorted(wanted, self._starts[1:-1]))
        local = [(rows - start,) for rows, start in zip(cuts, self._starts, strict=False)]
        return Rows.join(list(self._each(Rows.take, local)))

    def _each(
        self, work: Callable[..., R], arguments: list[tuple[Any, ...]], also: Sequence[bool] = ()
    ) -> Iterator[R]:
        sizes = np.diff(self._starts)
        tasks = [
            (source, self._load, self._select, sizes[i], work, *arguments[i])
            for i, source in enumerate(self._sources)
            if sizes[i] or (also and also[i])
        ]
        return spread_in_order(_apply, tasks, self._client, "count", "chunks")


def _name(sources: list[Any], i: int) -> str:
    name = getattr(sources[i], "filename", sources[i])
    if len(sources) == 1:
        return ""
    if (part := getattr(sources[i], "part", ALL)) != ALL:
        return f"{part} of {os.fspath(name)}"
    return os.fspath(name) if isinstance(name, str | os.PathLike) else f"catalogue {i}"


def _survey_of_part(source: Any, *arguments: Any) -> _Survey:
    """What is said of a row by its number must name the part that it is counted in."""
    part = getattr(source, "part", ALL)
    try:
        with collected_warnings() as messages:
            found = _survey(source, *arguments)
    except ValueError as error:
        error.args = (part.placed(str(error)),)
        raise
    finally:
        for message in map(part.placed, messages):
            warn(message)
    if found.error:
        found.error.args = (part.placed(str(found.error)),)
    return found


def _survey(
    source: Any,
    load: Callable[[Any], Any],
    select: Callable[[Any], Rows],
    summarize: Callable[[Any, Rows], Any] | None,
    room: float,
) -> _Survey:
    try:
        catalog = load(source)
    except FileError as error:
        return _Survey(error=error)
    try:
        rows = select(catalog)
    except ValueError as error:
        if isinstance(source, str | os.PathLike) or hasattr(source, "filename"):
            error.args = (f"{getattr(source, 'filename', source)}: {error}",)
        raise
    # Positions have been converted.
    named = set(rows.columns) & set(column_names(catalog)) - {"ra", "dec"}
    return _Survey(
        len(rows),
        rows.excluded,
        Settings.of(catalog) if rows.used.size else None,
        "" if len(rows) else why_none(catalog, rows),
        rows if rows.nbytes <= room else None,
        tuple(rows.columns),
        tuple((name, unit) for name in named if (unit := getattr(catalog[name], "unit", None))),
        summarize and summarize(catalog, rows),
        bool(rows.sheared),
    )


def _apply(
    source: Any,
    load: Callable[[Any], Any],
    select: Callable[[Any], Rows],
    size: int,
    work: Callable[..., R],
    *arguments: Any,
) -> R:
    with collected_warnings():  # the survey has given them
        rows = source if isinstance(source, Rows) else select(load(source))
    if len(rows) != size:
        raise ValueError(f"a chunk of the catalogue changed from {size} to {len(rows)} rows")
    return work(rows, *arguments)
