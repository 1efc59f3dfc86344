"""Any source of rows as a Catalog, which applies the conventions once and yields chunks."""

import os
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Any, Protocol, TypeVar

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import collected_warnings, in_unit, number, reworded, warn
from pdfsym._base.columns import ESTIMATORS, SURVEY_WEIGHT, TYPE, Keep, Kind, as_table, one_kind
from pdfsym._base.sampling import subsample
from pdfsym._base.tasks import spread_in_order, thread_count
from pdfsym.io.blocks import joined_tables
from pdfsym.io.errors import FileError, SeveralTablesError, reading
from pdfsym.io.inputs import ALL, Share, refuse_twice, shares_of, split_member
from pdfsym.io.tables import read_table
from pdfsym_options import CatalogOptions

from .conventions import NUMERIC, as_sources, rename, sources_of, standardized
from .copies import SHEAR_TYPES, why_none
from .positions import may_be_angle, with_usual_names, without_totals
from .rotation import flip_g2, remove_field_distortion
from .rows import AS_CALIBRATED, CALIBRATION, Rows
from .selection import FINGERPRINT, Condition
from .surveys.metadetection import METADETECT, stacked
from .surveys.recipes import Recipe
from .surveys.registry import (
    NO_SURVEY,
    calibrated,
    layout_hint,
    read_layout,
    recipe_of,
    recognized,
    refuse_unread_survey,
)

R = TypeVar("R")
# Reading takes several times the room that the rows have in their file. And a share of the memory
# keeps rows between passes.
_MEMORY_OVER_PART, _MEMORY_OVER_KEPT = 12, 5
# In lower case: the columns that the conventions, the methods and their checks look for.
_ALWAYS_READ = re.compile(
    r"g[12f]|gf[12]|[nuvrxyz]|de|h[12]|e[12]|flags|flux.*|snr(_f)?|beta|size|psf_e1|id|matched"
    r"|detected|exposure|expo_num|shear_(type|step)|survey_weight|z_bin"
)


@dataclass(frozen=True, eq=False)
class Catalog(CatalogOptions):
    """Galaxies from any source, and how to read them.

    Every statistic takes one. It also takes any `source`, with these options as its own keywords.
    Rows with non-zero `flags`, or with a failure code such as −999, are then left out.
    """

    source: Any
    """A file, anything indexed by column name, a function that returns that, or a list of those.
    It holds the estimators G1 G2 N U V, or shapes and their response e1 e2 R, or calibrated e1 e2.
    """

    def __post_init__(self) -> None:
        number("max_memory, in MB,", self.max_memory, 1, 1e8)
        thread_count(self.threads)
        if self.where is not None:
            Condition(self.where)
        _recipe_of(self)
        if not isinstance(self.columns, Mapping | None):
            raise ValueError(f"columns must be like {{'e1': 'its_name'}}, not {self.columns!r}")

    def read(self) -> Table:
        """Return all the rows and columns as one table, in the units of the first part."""
        return self._joined(Part.galaxies)

    def _joined(self, read: Callable[["Part"], Table]) -> Table:
        tasks = [(part,) for part in parts_of(self)]
        tables = list(spread_in_order(read, tasks, self.client, "read", "chunks"))
        return tables[0] if len(tables) == 1 else _joined(tables)


def _recipe_of(options: CatalogOptions) -> Recipe | None:
    is_named = options.survey is not None and str(options.survey).lower() != NO_SURVEY
    return recipe_of(options.survey) if is_named else None


def as_catalog(source: Any, options: CatalogOptions) -> Catalog:
    """Take a statistic's arguments. Options that were given replace a Catalog's own, but conditions
    both hold.
    """
    values = {option: getattr(options, option.name) for option in fields(CatalogOptions)}
    given = {
        option.name: value
        for option, value in values.items()
        if not (isinstance(value, type(option.default)) and value == option.default)
    }
    if not isinstance(source, Catalog):
        return Catalog(source, **given)
    if source.where and options.where:
        given["where"] = f"({source.where}) and ({options.where})"
    return replace(source, **given)


def parts_of(catalog: Catalog) -> list["Part"]:
    """Return a catalogue's parts, with large files cut up. A survey's recipe needs all rows."""
    sources = catalog.source if isinstance(catalog.source, list | tuple) else [catalog.source]
    if not sources:
        raise ValueError("the sample is empty: the list of catalogues has none")
    options = replace(catalog, source=None, client=None)
    most_bytes = np.inf if _recipe_of(catalog) else 1e6 * catalog.max_memory / _MEMORY_OVER_PART
    parts = []
    for source in sources:
        if isinstance(source, Catalog):
            parts += parts_of(as_catalog(source, catalog))
        elif not isinstance(source, str | os.PathLike):
            parts.append(Part(source, options))
        else:
            # A worker may be in another folder.
            name = os.fspath(source if catalog.client is None else Path(source).absolute())
            parts += [Part(name, options, share) for share in shares_of(name, most_bytes)]
    files = [source for source in sources if isinstance(source, str | os.PathLike)]
    if len(files) > 1:
        refuse_twice(files)
    return parts


def files_of(*sources: Any) -> list[str]:
    """Return the names of the files among some sources, which may be None."""
    parts = (part for each in sources if each is not None for part in parts_of(Catalog(each)))
    return list(dict.fromkeys(part.file for part in parts if part.file))


def read_columns(catalog: Catalog, names: Sequence[str], keeps_rows: bool = False) -> Table:
    """Return one table with the usual columns and some more. See `Part.galaxies`."""
    return catalog._joined(partial(Part.galaxies, wanted=names, keeps_rows=keeps_rows))


@dataclass(frozen=True, eq=False)
class Part:
    """One source of a catalogue, or a share of a file's rows, to be read here or on a worker."""

    source: Any
    options: CatalogOptions
    share: Share = ALL

    @property
    def file(self) -> str | None:
        """The file's name, if it is one."""
        return os.fspath(self.source) if isinstance(self.source, str | os.PathLike) else None

    def blamed(self) -> AbstractContextManager[None]:
        """Have any errors name the file."""
        return reading(split_member(self.file)[0]) if self.file else nullcontext()

    def given(self, numeric: Collection[str] = NUMERIC, keep: Keep = lambda _: True) -> Table:
        """Return the table as its source has it, less a spreadsheet's row of totals."""
        if self.file:
            table = _read_file(self.file, self.options, numeric, self.share, keep)
        else:
            table = self.source() if callable(self.source) else self.source
            if isinstance(table, Mapping) and set(table) == set(SHEAR_TYPES):
                table = stacked(table)
        return as_table(without_totals(table), keep)

    def converted(self, wanted: Collection[str] | None = None, as_written: bool = False) -> Table:
        """Return the table under the usual names, and calibrated by any survey's recipe.

        With `wanted`, only those columns and the usual ones are read. If a file that pdfsym wrote
        is read `as_written`, its names stay as they are.
        """
        renames, keep = self.options.columns or {}, self._keep(wanted)
        survey = _recipe_of(self.options) and self.options.survey
        numeric = NUMERIC | {str(renames[name]).lower() for name in ESTIMATORS if name in renames}
        table = self.given(numeric, keep)
        file_name = self.file and split_member(self.file)[0].name
        exposure = file_name and file_name.removesuffix(".gz").removesuffix("_all.cat")
        with self.blamed():
            rename(table, renames)
            as_written &= "format_version" in table.meta and survey is None
            table = standardized(table, exposure, as_written)
            if self.options.survey is None and _is_of_metadetect(table):
                survey = METADETECT.name
            return calibrated(table, survey, with_psf=keep("psf_T")) if survey else table

    def galaxies(
        self,
        wanted: Sequence[str] | None = None,
        optional: Sequence[str] = (),
        keeps_rows: bool = False,
    ) -> Table:
        """Return the table as every statistic takes it: with estimators or e1 e2 R, and flags.

        `wanted` are names that a user gave, in any letter case. If it `keeps_rows`, those that fail
        the condition are flagged, and not dropped.
        """
        condition = None if self.options.where is None else Condition(self.options.where)
        named = condition.names if condition else []
        table = self.converted(None if wanted is None else [*wanted, *optional, *named])
        with self.blamed():
            if self.options.survey is None:
                refuse_unread_survey(table)
            if self.options.flip_g2:
                table = flip_g2(table)
            if self.options.remove_field:
                table = remove_field_distortion(table)
            if condition is not None:
                table = condition.applied(table, keeps_rows)
            return as_sources(table, wanted or (), of_file=self.file is not None)

    def positions(self) -> Table:
        """Return the table as a list of points, such as lenses."""
        table = self.given(("x", "y"))
        with self.blamed():
            rename(table, self.options.columns or {})
            table = with_usual_names(table)
            where = self.options.where
            return table if where is None else table[Condition(where)(table)]

    def _keep(self, wanted: Collection[str] | None) -> Keep:
        if wanted is None:
            return lambda _: True
        named = {name.lower() for name in (*wanted, *sources_of(self.options.columns or {}))}
        recipe = _recipe_of(self.options) or METADETECT
        of_recipe = f"{recipe.columns}|{recipe.psf_columns if 'psf_t' in named else ''}"
        return lambda name: bool(
            name.lower() in named
            or _ALWAYS_READ.fullmatch(name.lower())
            or may_be_angle(name)
            or re.fullmatch(of_recipe, name.lower())
        )


def _is_of_metadetect(table: Table) -> bool:
    """Its tables need no `survey`, as their columns leave no doubt."""
    names = set(table.colnames)
    has_copies = bool(names & {TYPE, "mdet_step"})
    return has_copies and not names & {"e1", "G1"} and recognized(names) is METADETECT


def _read_file(
    name: str, options: CatalogOptions, numeric: Collection[str], share: Share, keep: Keep
) -> Table:
    file, member = split_member(name)
    recipe = _recipe_of(options)
    if recipe and member is None and not file.is_dir():
        with reading(file):
            table = read_layout(file, recipe.name, keep)
        if table is not None:
            return table
    read = partial(read_table, numeric=numeric, share=share, keep=keep, verify=options.verify)
    try:
        return read(name)
    except FileError as error:
        advice = "" if recipe else layout_hint(file)
        if advice:
            raise FileError(f"{file}: {advice}") from None
        if isinstance(error.__cause__, SeveralTablesError) and error.__cause__.has(SHEAR_TYPES):
            return stacked({step: read(f"{file}[{step}]") for step in SHEAR_TYPES})
        raise


def _joined(tables: list[Table]) -> Table:
    tables = [table for table in tables if len(table)] or tables[:1]
    Settings.shared([Settings.of(table) for table in tables])
    for table in tables:
        if "flags" not in table.colnames:
            table["flags"] = np.zeros(len(table), np.int32)
    names = [name for name in tables[0].colnames if all(name in t.colnames for t in tables)]
    lacking = sorted({name for table in tables for name in table.colnames} - set(names))
    if lacking:
        warn(
            f"not all catalogues have the columns {' '.join(lacking)}, so those columns were left "
            "out"
        )
    units = _common_units([_units_of(table, names) for table in tables])
    whole = joined_tables([_in_units(table, units)[names] for table in tables])
    whole.meta = {key: value for key, value in tables[0].meta.items() if key != FINGERPRINT}
    return whole


def _units_of(table: Table, names: Iterable[str]) -> dict[str, str | None]:
    units = {name: getattr(table[name], "unit", None) for name in names}
    return {name: None if unit is None else str(unit) for name, unit in units.items()}


def _common_units(each: Sequence[Mapping[str, str | None]]) -> dict[str, str]:
    """Return the unit to take for each column whose unit differs between some tables."""
    common: dict[str, str] = {}
    for name in {name for units in each for name in units}:
        given = list(dict.fromkeys(units[name] for units in each if name in units))
        stated = [unit for unit in given if unit is not None]
        if name in ("ra", "dec"):
            common |= {name: "deg"} if len(given) > 1 and stated != ["deg"] else {}
        elif len(stated) > 1 and None in given:
            raise ValueError(f"column {name} has several units in the catalogues, and in some none")
        elif len(stated) > 1:
            common[name] = stated[0]
    return common


def _in_units(table: Table, units: Mapping[str, str]) -> Table:
    for name in units.keys() & set(table.colnames):
        table[name] = np.ma.array(in_unit(f"column {name}", table[name], units[name]), subok=False)
        table[name].unit = units[name]
    return table


@dataclass(frozen=True)
class Settings:
    """What the parts of a catalogue say of themselves."""

    kind: Kind
    surveys: tuple[str | None, ...] = ()
    """The recipes that were applied to the parts, which may differ; None for a part without."""
    calibrations: tuple[str, ...] = ()
    """What is to be said of how their shapes were calibrated."""

    @classmethod
    def of(cls, catalog: Table) -> "Settings":
        """Read a catalogue's."""
        names = catalog.colnames
        meta = catalog.meta
        kind = Kind.of(names, meta)
        said = meta.get(CALIBRATION) if kind.holds_shapes else None
        if said == AS_CALIBRATED and (kind.holds_copies or np.any(np.asarray(catalog["R"]) != 1)):
            said = None
        survey = meta.get("survey") if said and SURVEY_WEIGHT in names else None
        return cls(kind, (survey,), (str(said),) if said else ())

    @classmethod
    def shared(cls, each: Sequence["Settings"]) -> "Settings":
        """Return those of all the parts, or say how they differ."""
        return cls(
            one_kind(part.kind for part in each),
            surveys=tuple(dict.fromkeys(x for part in each for x in part.surveys)),
            calibrations=tuple(dict.fromkeys(x for part in each for x in part.calibrations)),
        )

    @property
    def subtracts_mean(self) -> bool:
        """Whether the recipes of all parts take each bin's mean shear off."""
        return all(name and recipe_of(name).subtracts_mean for name in self.surveys)

    @property
    def upper_edges(self) -> bool:
        """Whether all of them put a redshift that lies on an edge in the bin below."""
        return all(name and recipe_of(name).upper_edges for name in self.surveys)


def calibration_of(*each: Settings, mean_subtracted: bool = False) -> dict[str, Any]:
    """Return the fields `survey` and `calibration` of a result from some catalogues."""
    surveys = dict.fromkeys(name for settings in each for name in settings.surveys if name)
    said = [*dict.fromkeys(x for settings in each for x in settings.calibrations)]
    said += ["the mean shear is subtracted"] * mean_subtracted
    return {"survey": ", ".join(surveys) or None, "calibration": "; ".join(said) or None}


class EmptySampleError(ValueError):
    """No chunk has a usable row."""


class Reader(Protocol):
    """What a statistic takes of each part of a catalogue."""

    @property
    def named(self) -> tuple[str, ...]:
        """The columns that a user has named."""

    def table(self, part: Part) -> Table:
        """Read a part."""

    def rows(self, table: Table) -> Rows:
        """Return its usable rows."""

    def summary(self, table: Table, rows: Rows) -> Any:
        """Return whatever else is to be known of it."""


@dataclass(frozen=True)
class _Chunk:
    """What the first reading of a part shows."""

    size: int = 0
    excluded: int = 0
    settings: Settings | None = None
    why_empty: str = ""
    rows: Rows | None = None
    """If there is room to keep them."""
    units: Mapping[str, str | None] = field(default_factory=dict)
    summary: Any = None
    has_sheared: bool = False
    error: str = ""


class Chunks:
    """The usable rows of a catalogue's parts, of which no process need hold more than one.

    `summaries` has the reader's for each part with usable rows, and `names` says what to call those
    if there are several. `of_unused` has the summaries of the other parts.
    """

    def __init__(self, catalog: Catalog, reader: Reader, skip_unreadable: bool = False) -> None:
        parts = parts_of(catalog)
        self._reader, self._client = reader, catalog.client
        self._units: dict[str, str] = {}
        room = 1e6 * catalog.max_memory / _MEMORY_OVER_KEPT / len(parts)
        room = -1 if catalog.client is not None else np.inf if len(parts) == 1 else room
        self._chunks = self._first_reading(parts, room, skip_unreadable)
        self._units = _common_units([chunk.units for chunk in self._chunks])
        if self._units:
            with collected_warnings():  # the first reading has given them
                self._chunks = self._first_reading(parts, room, skip_unreadable)
        chunks, self._parts = self._chunks, parts
        self.failed = tuple(dict.fromkeys(chunk.error for chunk in chunks if chunk.error))
        self.size = sum(chunk.size for chunk in chunks)
        self.excluded = sum(chunk.excluded for chunk in chunks)
        if all(chunk.error for chunk in chunks):
            raise FileError(self.failed[0])
        if self.size == 0:
            reason = max(chunk.why_empty for chunk in chunks)
            raise EmptySampleError(f"the sample is empty: {reason}")
        self.summaries = [chunk.summary for chunk in chunks if chunk.size]
        self.of_unused = [chunk.summary for chunk in chunks if not (chunk.size or chunk.error)]
        self.names = [_name(parts, index) for index, chunk in enumerate(chunks) if chunk.size]
        self.settings = Settings.shared([chunk.settings for chunk in chunks if chunk.settings])
        self.axes = self.settings.kind.axes
        self.holds_copies = self.settings.kind.holds_copies

    def map(self, work: Callable[..., R], *arguments: Any) -> Iterator[R]:
        """Yield work(rows, *arguments) for each chunk that has usable rows, in order."""
        return self._each(
            work, {i: arguments for i, chunk in enumerate(self._chunks) if chunk.size}
        )

    def map_copies(self, work: Callable[..., R], *arguments: Any) -> Iterator[R]:
        """As `map`, and also for the chunks whose usable rows are all of sheared copies."""
        used = [i for i, chunk in enumerate(self._chunks) if chunk.size or chunk.has_sheared]
        return self._each(work, dict.fromkeys(used, arguments))

    def subsample(self) -> Rows:
        """Return the subsample that the chunks would give if they were one table."""
        starts = np.cumsum([0, *(chunk.size for chunk in self._chunks)])
        wanted = subsample(self.size)
        cuts = np.split(wanted, np.searchsorted(wanted, starts[1:-1]))
        local = {i: (cuts[i] - starts[i],) for i, chunk in enumerate(self._chunks) if chunk.size}
        return Rows.join(list(self._each(Rows.take, local)))

    def whole(self) -> Rows:
        """Return all the rows, with those of any sheared copies."""
        pieces = list(self.map_copies(replace))
        if len(pieces) == 1:
            return pieces[0]
        sheared = [rows.sheared for rows in pieces if rows.sheared is not None]
        return replace(Rows.join(pieces), sheared=Rows.join(sheared) if sheared else None)

    def _first_reading(self, parts: list[Part], room: float, skips: bool) -> list[_Chunk]:
        tasks = [(part, self._reader, self._units, room, skips) for part in parts]
        return list(spread_in_order(_first_reading, tasks, self._client, "read", "chunks"))

    def _each(self, work: Callable[..., R], arguments: dict[int, tuple[Any, ...]]) -> Iterator[R]:
        tasks = []
        for index, more in arguments.items():
            chunk = self._chunks[index]
            source = self._parts[index] if chunk.rows is None else chunk.rows
            tasks.append((source, self._reader, self._units, chunk.size, work, *more))
        return spread_in_order(_apply, tasks, self._client, "count", "chunks")


def _name(parts: list[Part], index: int) -> str:
    part = parts[index]
    if len(parts) == 1:
        return ""
    if part.share.count > 1:
        return f"{part.share} of {part.file}"
    return part.file or f"catalogue {index}"


def _first_reading(
    part: Part, reader: Reader, units: dict[str, str], room: float, skips_unreadable: bool
) -> _Chunk:
    try:
        with _numbered_in(part.share):
            table = _in_units(reader.table(part), units)
    except FileError as error:
        if not skips_unreadable:
            raise
        return _Chunk(error=str(error))
    with _numbered_in(part.share):
        try:
            rows = reader.rows(table)
        except ValueError as error:
            error.args = (f"{part.file}: {error}",) if part.file else error.args
            raise
        return _Chunk(
            size=len(rows),
            excluded=rows.excluded,
            settings=Settings.of(table) if rows.used.size else None,
            why_empty="" if len(rows) else why_none(table, rows),
            rows=rows if rows.nbytes <= room else None,
            units=_units_of(table, {*rows.columns, *reader.named} & set(table.colnames)),
            summary=reader.summary(table, rows),
            has_sheared=bool(rows.sheared),
        )


def _numbered_in(share: Share) -> AbstractContextManager[None]:
    """What is said of a row by its number must name the share of a file that it is counted in."""
    return reworded(share.placed) if share.count > 1 else nullcontext()


def _apply(
    source: Part | Rows,
    reader: Reader,
    units: dict[str, str],
    size: int,
    work: Callable[..., R],
    *arguments: Any,
) -> R:
    if isinstance(source, Rows):
        return work(source, *arguments)
    with collected_warnings():  # the first reading has given them
        rows = reader.rows(_in_units(reader.table(source), units))
    if len(rows) != size:
        raise ValueError(f"a chunk of the catalogue changed from {size} to {len(rows)} rows")
    return work(rows, *arguments)
