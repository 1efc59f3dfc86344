"""Several catalogues that stand for one, and what they must agree on."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import in_unit, warn
from pdfsym.catalogs.columns import SURVEY_WEIGHT
from pdfsym.catalogs.cuts import FINGERPRINT
from pdfsym.catalogs.kinds import Kind, one_kind
from pdfsym.catalogs.rows import (
    as_table,
    column_names,
    settings_of,
)
from pdfsym.catalogs.values import AS_CALIBRATED, CALIBRATION

from .access import reading, refuse_twice, split_member
from .catalogs import read_part
from .conventions import as_sources, standardized
from .formats.blocks import joined_tables
from .formats.parts import ALL, Part, parts_of
from .surveys.calibration import calibrated, recipe_of


@dataclass(frozen=True)
class Settings:
    """What the parts of a catalogue say of themselves."""

    kind: Kind
    surveys: tuple[str | None, ...] = ()
    """The recipes that were applied to the parts, which may differ; None for a part without."""
    calibrations: tuple[str, ...] = ()
    """What is to be said of how their shapes were calibrated."""

    @classmethod
    def of(cls, catalog: Any) -> "Settings":
        """Read a catalogue's."""
        names = column_names(catalog)
        kind = Kind.of(names, meta := settings_of(catalog))
        said = meta.get(CALIBRATION) if kind.holds_shapes else None
        if said == AS_CALIBRATED and (kind.holds_copies or np.any(np.asarray(catalog["R"]) != 1)):
            said = None
        survey = meta.get("survey") if said and SURVEY_WEIGHT in names else None
        return cls(kind, (survey,), (str(said),) if said else ())

    @classmethod
    def shared(cls, each: Sequence["Settings"]) -> "Settings":
        """Return those of all the parts, or say how they differ."""
        return cls(
            one_kind(own.kind for own in each),
            surveys=tuple(dict.fromkeys(x for own in each for x in own.surveys)),
            calibrations=tuple(dict.fromkeys(x for own in each for x in own.calibrations)),
        )

    @property
    def subtracts_mean(self) -> bool:
        """Whether the recipes of all parts take each bin's mean shear off."""
        return all(name and recipe_of(name).subtracts_mean for name in self.surveys)

    @property
    def upper_edges(self) -> bool:
        """Whether all of them put a redshift that lies on an edge in the bin below."""
        return all(name and recipe_of(name).upper_edges for name in self.surveys)


def described(*each: Settings, mean_subtracted: bool = False) -> dict[str, Any]:
    """Return the fields `survey` and `calibration` of a result from some catalogues."""
    surveys = dict.fromkeys(name for own in each for name in own.surveys if name)
    said = [*dict.fromkeys(x for own in each for x in own.calibrations)]
    said += ["the mean shear is subtracted"] * mean_subtracted
    return {"survey": ", ".join(surveys) or None, "calibration": "; ".join(said) or None}


@dataclass(frozen=True)
class CatalogFile:
    """Reads a file, here or on a worker."""

    filename: Any
    survey: str | None = None
    columns: dict[str, str] | None = None
    part: Part = ALL

    def __call__(self) -> Table:
        return read_part(self.filename, self.survey, self.columns, self.part)


def in_parts(catalog: Any, most_bytes: float) -> list[Any]:
    """Return a catalogue's sources, with large files cut up. A survey's recipe needs all rows."""
    found = []
    for source in sources_of(catalog):
        file = CatalogFile(source) if isinstance(source, str | os.PathLike) else source
        can_cut = isinstance(file, CatalogFile) and file.survey is None
        parts = parts_of(file.filename, most_bytes) if can_cut else [ALL]
        found += [replace(file, part=part) for part in parts] if len(parts) > 1 else [source]
    return found


def located(source: Any) -> Any:
    """Return a source whose file's name means the same to a worker in another folder."""
    if isinstance(source, CatalogFile):
        return replace(source, filename=located(source.filename))
    return str(Path(source).absolute()) if isinstance(source, str | os.PathLike) else source


def of_survey(catalog: Any, survey: str | None) -> Any:
    """Return the parts of a catalogue, to be read by a survey's recipe."""
    if survey is None:
        return catalog
    recipe_of(survey)

    def part(source: Any) -> Any:
        if isinstance(source, str | os.PathLike):
            return CatalogFile(source, survey)
        return (
            partial(_by_recipe, source, survey) if callable(source) else _by_recipe(source, survey)
        )

    return list(map(part, sources_of(catalog)))


def _by_recipe(source: Any, survey: str) -> Table:
    return calibrated(standardized(source() if callable(source) else source), survey)


def sources_of(catalog: Any) -> list[Any]:
    """Return the parts of a catalogue: each a table, a file's name, or a function that reads
    one.
    """
    sources = list(catalog) if isinstance(catalog, list | tuple) else [catalog]
    if not sources:
        raise ValueError("the sample is empty: the list of catalogues has none")
    refuse_twice(source for source in sources if isinstance(source, str | os.PathLike))
    return sources


def load(source: Any, wanted: Sequence[str] = ()) -> Any:
    """Return a part's table as every statistic takes it. `wanted` are names that a user gave."""
    if isinstance(source, str | os.PathLike):
        source = CatalogFile(source)
    catalog = source() if callable(source) else source
    if not (callable(source) and hasattr(source, "filename")):
        return as_sources(catalog, wanted)
    with reading(split_member(source.filename)[0]):
        return as_sources(catalog, wanted, of_file=True)


def as_one(catalog: Any, wanted: Sequence[str] = ()) -> Any:
    """Read all parts into one table, in the units of the first."""
    parts = [load(source, wanted) for source in sources_of(catalog)]
    if len(parts) == 1:
        return parts[0]
    tables = [as_table(part) for part in parts]
    tables = [table for table in tables if len(table)] or tables[:1]
    Settings.shared([Settings.of(table) for table in tables])
    for table in tables:
        if "flags" not in table.colnames:
            table["flags"] = np.zeros(len(table), np.int32)
    names = [name for name in tables[0].colnames if all(name in t.colnames for t in tables)]
    if lacking := sorted({name for table in tables for name in table.colnames} - set(names)):
        warn(
            f"not all catalogues have the columns {' '.join(lacking)}, so those columns were left "
            "out"
        )
    for name in names:
        _in_one_unit(tables, name)
    whole = joined_tables([table[names] for table in tables])
    whole.meta = {key: value for key, value in tables[0].meta.items() if key != FINGERPRINT}
    return whole


def _in_one_unit(tables: list[Table], name: str) -> None:
    units = [getattr(table[name], "unit", None) for table in tables]
    if len(set(map(str, units))) == 1:
        return
    unit = "deg" if name in ("ra", "dec") else next(str(own) for own in units if own is not None)
    if None in units and name not in ("ra", "dec") and len(set(map(str, units))) > 2:
        raise ValueError(f"column {name} has several units in the catalogues, and in some none")
    for table in tables:
        table[name] = np.ma.array(in_unit(f"column {name}", table[name], unit), subok=False)
        table[name].unit = unit
