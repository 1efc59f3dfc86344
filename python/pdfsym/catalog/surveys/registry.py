"""The public shear catalogues of surveys. Each has a module with its layout and its recipe."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array
from pdfsym._base.columns import (
    ESTIMATORS,
    OF_SCENE,
    SHAPES,
    STEP,
    SURVEY_WEIGHT,
    Z_BIN,
    Keep,
    all_names,
    as_table,
    put_column,
)
from pdfsym.catalog.flags import Flag
from pdfsym.catalog.rows import CALIBRATION, Rows, optional_columns, with_flag
from pdfsym.io.hdf5 import opened
from pdfsym.io.inputs import sniff

from .des_y3 import DES_Y3
from .hsc import HSC
from .kids import KIDS
from .metadetection import DES_Y6, METADETECT, RUBIN
from .recipes import Recipe, SurveyTable

RECIPES = {recipe.name: recipe for recipe in (DES_Y3, DES_Y6, RUBIN, HSC, KIDS, METADETECT)}
NO_SURVEY = "none"
"""As a survey's name: the catalogue only looks like one's."""
M_APPLIED, M_LEFT_OUT = ", the published m of each bin", "; not its m for each bin"
_RAW, _SUFFIX = "+raw", re.compile(r"(\+m|\+raw)?$")
_READ_EARLIER = "as it was read earlier"
FIELDS, SURVEY_BINS = 2 * len(RECIPES), 8
"""The most of each that `groups_for_mean` tells apart."""
_RELEASES = {"hscy1": HSC, "hscy3": HSC, "kids1000": KIDS, "kidslegacy": KIDS, "lsst": RUBIN}


def recipe_of(survey: Any) -> Recipe:
    """Return a survey's recipe, by its name in any usual spelling."""
    known = _RELEASES | {name.replace("-", ""): recipe for name, recipe in RECIPES.items()}
    key = re.sub(r"[-_ ]", "", _SUFFIX.sub("", str(survey).lower()))
    if key not in known:
        raise ValueError(f"survey must be one of {', '.join(RECIPES)} or none, not {survey!r}")
    return known[key]


def hint(names: Iterable[Any]) -> str:
    """Say which survey's catalogue has these columns; nothing, if none has."""
    recipe = recognized(names)
    return _advice(recipe) if recipe else ""


def refuse_unread_survey(catalog: Table) -> None:
    """Refuse a survey's catalogue that has not been through its recipe.

    One of our own may have a survey's columns too, from a list of positions.
    """
    names = set(all_names(catalog))
    advice = hint(names)
    if advice and not (names & {SURVEY_WEIGHT, OF_SCENE} or names >= set(ESTIMATORS)):
        raise ValueError(f"{advice}, or survey={NO_SURVEY!r} to take its columns as they are")


def with_recipe_named(catalog: Any) -> Any:
    """Bring up to date a catalogue that a recipe has read: pandas may have dropped its meta, and
    pdfsym 0.3 left out the published m.
    """
    table = as_table(catalog)
    if "survey" in table.meta:
        return _with_published_m(table, table.meta["survey"])
    recipe = recognized(all_names(table))
    if recipe:
        table.meta |= {"survey": recipe.name, CALIBRATION: f"{recipe.title}: {_READ_EARLIER}"}
    return table


def groups_for_mean(catalog: Table, rows: Rows) -> Array | None:
    """Number rows by their survey, field and bin; None unless its mean shape is subtracted."""
    if SURVEY_WEIGHT not in catalog.colnames or "survey" not in catalog.meta:
        return None
    recipe = recipe_of(catalog.meta["survey"])
    if not recipe.subtracts_mean:
        return None
    field = 2 * list(RECIPES).index(recipe.name) + (rows["dec"] > recipe.border)
    z_bin = np.nan_to_num(optional_columns(catalog, rows, Z_BIN).get(Z_BIN, 0))
    return (field * SURVEY_BINS + np.clip(z_bin, 0, SURVEY_BINS - 1)).astype(np.int16)


def layout_hint(path: Path) -> str:
    """Say which survey lays out its HDF5 files as this one is; nothing, if none does."""
    with suppress(OSError, ImportError, KeyError, ValueError), opened(path) as file:
        for recipe in RECIPES.values():
            if recipe.is_layout and recipe.is_layout(file):
                return _advice(recipe)
    return ""


def read_layout(path: Path, survey: str, keep: Keep) -> Table | None:
    """Read an HDF5 file that spreads a survey's catalogue over groups; None for any other file."""
    recipe = recipe_of(survey)
    if not (recipe.is_layout and recipe.read_layout and sniff(path) == "hdf5"):
        return None
    with opened(path) as file:
        return recipe.read_layout(file, path, keep) if recipe.is_layout(file) else None


def calibrated(catalog: Any, survey: str, with_psf: bool = True) -> Table:
    """Add to a survey's table the columns that every statistic takes, by the survey's recipe."""
    recipe, table = recipe_of(survey), as_table(catalog)
    name = recipe.name + _SUFFIX.search(survey.lower())[0]  # type: ignore[index]
    applied = table.meta.get("survey")
    if applied and SURVEY_WEIGHT in table.colnames:
        if recipe_of(applied) is not recipe:
            raise ValueError(f"the catalogue has been read as survey={applied!r}, not {name!r}")
        return _with_published_m(table, name)
    given = SurveyTable(table, recipe.name)
    shapes = recipe.calibrate(given)
    known = np.isfinite(shapes.e1 + shapes.e2 + shapes.R) & (shapes.weight >= 0)
    selected = shapes.selected if shapes.z_bin is None else shapes.selected & (shapes.z_bin >= 0)

    columns = dict(zip(SHAPES, (shapes.e1, shapes.e2, shapes.R), strict=True)) | shapes.more
    columns |= recipe.psf(given) if with_psf else {}
    columns[SURVEY_WEIGHT] = np.where(known, shapes.weight, 0)
    if shapes.z_bin is not None:
        columns[Z_BIN] = shapes.z_bin
    for column, values in columns.items():
        if column not in table.colnames or not _same(table[column], values):
            put_column(table, column, values)
    table = with_flag(table, ~selected, Flag.UNSELECTED)[0]
    table = with_flag(table, ~known, Flag.MISSING)[0]
    table.meta[CALIBRATION] = f"{recipe.title}: {', '.join(shapes.steps)}"
    return _with_published_m(table, name)


def recognized(names: Iterable[Any]) -> Recipe | None:
    """Return the recipe for a catalogue with these columns, if there is one."""
    lower = {str(name).lower() for name in names}
    for recipe in RECIPES.values():
        if any(set(marks.split()) <= lower for marks in recipe.marks):
            return recipe
    return None


def _advice(recipe: Recipe) -> str:
    return (
        f"this looks like a catalogue of {recipe.title}: give survey={recipe.name!r} "
        f"(--survey {recipe.name})"
    )


def _same(column: Any, values: Any) -> bool:
    kinds = {np.asarray(x).dtype.kind in "fiub" for x in (column, values)}
    return len(kinds) == 1 and np.array_equal(column, values, equal_nan=True in kinds)


def _with_published_m(table: Table, name: str) -> Table:
    """Put each bin's m into the response, or take it out. The meta says which holds."""
    said = str(table.meta.get(CALIBRATION, _READ_EARLIER))
    steps = said.partition(M_APPLIED)[0].partition(M_LEFT_OUT)[0]
    recipe, is_wanted = recipe_of(name), not name.endswith(_RAW)
    m = next((m for step, m in recipe.m.items() if step in steps), ())
    table.meta["survey"] = name
    if _READ_EARLIER in said or not m:
        if name != recipe.name and not recipe.m:
            raise ValueError(
                f"survey={name!r} needs the published m of each tomographic bin, which only DES "
                "and KiDS have apart from their catalogues"
            )
        return table
    if is_wanted != (M_APPLIED in said) and "R" in table.colnames:
        if Z_BIN not in table.colnames or np.max(table[Z_BIN], initial=0) >= len(m):
            raise ValueError(
                f"the survey's published m is for its {len(m)} tomographic bins, and the catalogue "
                f"does not have those. Add them, or give survey='{recipe.name}{_RAW}' to go without"
            )
        factors = 1 + np.array(m)[np.asarray(table[Z_BIN], int).clip(min=-1)]
        factors = factors if is_wanted else 1 / factors
        if STEP in table.colnames:  # the response is then the copies' difference over that step
            table[STEP] = table[STEP] / factors
        else:
            table["R"] = table["R"] * factors
    values = " ".join(f"{each:g}" for each in m)
    table.meta[CALIBRATION] = f"{steps}{M_APPLIED if is_wanted else M_LEFT_OUT} ({values})"
    return table
