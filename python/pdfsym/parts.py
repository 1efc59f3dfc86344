"""A catalogue in parts, of which no process need hold more than one."""

import os
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from .catalog import Rows, frame_of, one_frame, why_empty
from .checks import collected_warnings
from .cluster import spread
from .files.access import FileError
from .files.catalogs import read_catalog
from .pilots import pilot_rows

R = TypeVar("R")

# Without a cluster, up to this many rows stay in memory between passes.
_KEPT_ROWS = 1 << 22


@dataclass(frozen=True)
class _Survey:
    size: int
    excluded: int
    frame: str | None
    why_empty: str
    rows: Rows | None
    error: FileError | None = None


class Parts:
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
        found = dict(spread(_survey, tasks, client, "read", "parts"))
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
        self.frame = one_frame(survey.frame for survey in surveys if survey.frame)

    def map(self, work: Callable[..., R], *arguments: Any) -> Iterator[R]:
        """Yield work(rows, *arguments) for each part that has usable rows, in order."""
        return self._each(work, [arguments] * len(self._sources))

    def pilot(self) -> Rows:
        """Return the subsample that the parts would give if they were one table."""
        wanted = pilot_rows(self.size)
        cuts = np.split(wanted, np.searchsorted(wanted, self._starts[1:-1]))
        local = [(rows - start,) for rows, start in zip(cuts, self._starts, strict=False)]
        pieces = list(self._each(Rows.take, local))
        columns = {
            name: np.concatenate([piece[name] for piece in pieces]) for name in pieces[0].columns
        }
        return Rows(columns, np.ones(wanted.size, bool))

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
        for index, result in spread(_apply, tasks, self._client, "count", "parts"):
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
        return _Survey(0, 0, None, "", None, error)
    rows = select(catalog)
    frame = frame_of(catalog) if rows.used.size else None
    reason = "" if len(rows) else why_empty(catalog)
    return _Survey(len(rows), rows.excluded, frame, reason, rows if len(rows) <= room else None)


def _apply(
    source: Any, select: Callable[[Any], Rows], size: int, work: Callable[..., R], *arguments: Any
) -> R:
    with collected_warnings():  # the survey has given them
        rows = source if isinstance(source, Rows) else select(_load(source))
    if len(rows) != size:
        raise ValueError(f"a part of the catalogue changed from {size} to {len(rows)} rows")
    return work(rows, *arguments)
