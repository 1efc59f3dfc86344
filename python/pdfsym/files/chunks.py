"""A catalogue in chunks, of which no process need hold more than one."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pdfsym._base.checks import collected_warnings
from pdfsym._base.subsamples import subsample
from pdfsym._base.tasks import spread
from pdfsym.catalogs.rows import Rows, axes_of, one_axes, why_empty

from .access import FileError
from .catalogs import read_catalog

R = TypeVar("R")

# Without a cluster, up to this many rows stay in memory between passes.
_KEPT_ROWS = 1 << 22


@dataclass(frozen=True)
class _Survey:
    size: int
    excluded: int
    axes: str | None
    why_empty: str
    rows: Rows | None
    columns: tuple[str, ...] = ()
    error: FileError | None = None


class Chunks:
    """One catalogue or several; each a table, a file's name, or a function that returns a table."""

    def __init__(
        self,
        catalog: Any,
        select: Callable[[Any], Rows],
        client: Any = None,
        skip_unreadable: bool = False,
    ) -> None:
        sources = list(catalog) if isinstance(catalog, list | tuple) else [catalog]
        if not sources:
            raise ValueError("the sample is empty: the list of catalogues has none")
        self._select, self._client = select, client
        room = np.inf if len(sources) == 1 else _KEPT_ROWS / len(sources)
        tasks = [(source, select, room if client is None else -1) for source in sources]
        found = dict(spread(_survey, tasks, client, "read", "chunks"))
        surveys = [found[i] for i in range(len(sources))]
        errors = [survey.error for survey in surveys if survey.error]
        if errors and (len(errors) == len(surveys) or not skip_unreadable):
            raise errors[0]
        self.failed = tuple(map(str, errors))
        self._sources = [s.rows or source for s, source in zip(surveys, sources, strict=True)]
        self._starts = np.cumsum([0, *(survey.size for survey in surveys)])
        self.size, self.excluded = int(self._starts[-1]), sum(s.excluded for s in surveys)
        if self.size == 0:
            raise ValueError(f"the sample is empty: {max(s.why_empty for s in surveys)}")
        self.columns = {survey.columns for survey in surveys if survey.size}
        self.axes = one_axes(survey.axes for survey in surveys if survey.axes)

    def map(self, work: Callable[..., R], *arguments: Any) -> Iterator[R]:
        """Yield work(rows, *arguments) for each chunk that has usable rows, in order."""
        return self._each(work, [arguments] * len(self._sources))

    def subsample(self) -> Rows:
        """Return the subsample that the chunks would give if they were one table."""
        wanted = subsample(self.size)
        cuts = np.split(wanted, np.searchsorted(wanted, self._starts[1:-1]))
        local = [(rows - start,) for rows, start in zip(cuts, self._starts, strict=False)]
        return Rows.join(list(self._each(Rows.take, local)))

    def _each(self, work: Callable[..., R], arguments: list[tuple[Any, ...]]) -> Iterator[R]:
        tasks = [
            (source, self._select, size, work, *own)
            for source, size, own in zip(
                self._sources, np.diff(self._starts), arguments, strict=True
            )
            if size
        ]
        early: dict[int, R] = {}
        turn = 0
        for index, result in spread(_apply, tasks, self._client, "count", "chunks"):
            early[index] = result
            while turn in early:
                yield early.pop(turn)
                turn += 1


def _load(source: Any) -> Any:
    if isinstance(source, str | os.PathLike):
        return read_catalog(source)
    return source() if callable(source) else source


def _survey(source: Any, select: Callable[[Any], Rows], room: float) -> _Survey:
    try:
        catalog = _load(source)
    except FileError as error:
        return _Survey(0, 0, None, "", None, error=error)
    rows = select(catalog)
    axes = axes_of(catalog) if rows.used.size else None
    reason = "" if len(rows) else why_empty(catalog)
    return _Survey(
        len(rows),
        rows.excluded,
        axes,
        reason,
        rows if len(rows) <= room else None,
        tuple(rows.columns),
    )


def _apply(
    source: Any, select: Callable[[Any], Rows], size: int, work: Callable[..., R], *arguments: Any
) -> R:
    with collected_warnings():  # the survey has given them
        rows = source if isinstance(source, Rows) else select(_load(source))
    if len(rows) != size:
        raise ValueError(f"a chunk of the catalogue changed from {size} to {len(rows)} rows")
    return work(rows, *arguments)
