"""The public shear catalogues of surveys. Each has a module with its layout and its recipe."""

import re
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.columns import (
    SHAPES,
    SURVEY_WEIGHT,
    Z_BIN,
    all_names,
    as_table,
    put_column,
    settings_of,
)
from pdfsym.catalog.flags import Flag
from pdfsym.catalog.rows import CALIBRATION, with_flag
from pdfsym.io.hdf5 import opened
from pdfsym.io.inputs import sniff

from .des_y3 import DES_Y3
from .hsc import HSC
from .kids import KIDS
from .metadetection import DES_Y6, RUBIN
from .recipes import Calibrated, Recipe, SurveyTable

RECIPES = {recipe.name: recipe for recipe in (DES_Y3, DES_Y6, RUBIN, HSC, KIDS)}
_WITH_M = "+m"
_RELEASES = {"hscy1": HSC, "hscy3": HSC, "kids1000": KIDS, "kidslegacy": KIDS, "lsst": RUBIN}


def recipe_of(survey: Any) -> Recipe:
    """Return a survey's recipe, by its name in any usual spelling."""
    known = _RELEASES | {name.replace("-", ""): recipe for name, recipe in RECIPES.items()}
    key = re.sub(r"[-_ ]", "", str(survey).lower().removesuffix(_WITH_M))
    if key not in known:
        raise ValueError(f"survey must be one of {', '.join(RECIPES)}, not {survey!r}")
    return known[key]


def hint(names: Iterable[Any]) -> str:
    """Say which survey's catalogue has these columns; nothing, if none has."""
    recipe = _recognized(names)
    return _advice(recipe) if recipe else ""


def with_recipe_named(catalog: Any) -> Any:
    """Restore the meta of a catalogue that a recipe has read, if pandas or its like dropped it."""
    if "survey" in settings_of(catalog) or not (recipe := _recognized(all_names(catalog))):
        return catalog
    table = as_table(catalog)
    table.meta |= {"survey": recipe.name, CALIBRATION: f"{recipe.title}: as it was read earlier"}
    return table


def layout_hint(path: Path) -> str:
    """Say which survey lays out its HDF5 files as this one is; nothing, if none does."""
    with suppress(OSError, ImportError, KeyError, ValueError), opened(path) as file:
        for recipe in RECIPES.values():
            if recipe.is_layout and recipe.is_layout(file):
                return _advice(recipe)
    return ""


def read_layout(path: Path, survey: str) -> Table | None:
    """Read an HDF5 file that spreads a survey's catalogue over groups; None for any other file."""
    recipe = recipe_of(survey)
    if not (recipe.is_layout and recipe.read_layout and sniff(path) == "hdf5"):
        return None
    with opened(path) as file:
        return recipe.read_layout(file, path) if recipe.is_layout(file) else None


def calibrated(catalog: Any, survey: str) -> Table:
    """Add to a survey's table the columns that every statistic takes, by the survey's recipe."""
    recipe, table = recipe_of(survey), as_table(catalog)
    name = recipe.name + _WITH_M * survey.lower().endswith(_WITH_M)
    applied = table.meta.get("survey")
    if applied and SURVEY_WEIGHT in table.colnames:
        if applied != name:
            raise ValueError(f"the catalogue has been read as survey={applied!r}, not {name!r}")
        return table
    shapes = recipe.calibrate(SurveyTable(table, recipe.name))
    R, said = _with_published_m(shapes, name)
    known = np.isfinite(shapes.e1 + shapes.e2 + R) & (shapes.weight >= 0)
    selected = shapes.selected if shapes.z_bin is None else shapes.selected & (shapes.z_bin >= 0)

    columns = dict(zip(SHAPES, (shapes.e1, shapes.e2, R), strict=True)) | shapes.more
    columns[SURVEY_WEIGHT] = np.where(known, shapes.weight, 0)
    if shapes.z_bin is not None:
        columns[Z_BIN] = shapes.z_bin
    for column, values in columns.items():
        if column not in table.colnames or not _same(table[column], values):
            put_column(table, column, values)
    table = with_flag(table, ~selected, Flag.UNSELECTED)[0]
    table = with_flag(table, ~known, Flag.MISSING)[0]
    table.meta |= {"survey": name, CALIBRATION: f"{recipe.title}: {', '.join(shapes.steps)}{said}"}
    return table


def _recognized(names: Iterable[Any]) -> Recipe | None:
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


def _with_published_m(shapes: Calibrated, name: str) -> tuple[Any, str]:
    """Return the response, and what a result is to say of m."""
    has_m = bool(shapes.m) and shapes.z_bin is not None
    if not name.endswith(_WITH_M):
        return shapes.R, f"; not its m for each bin, which survey='{name}+m' applies" * has_m
    if not has_m or shapes.z_bin is None or shapes.z_bin.max(initial=0) >= len(shapes.m):
        raise ValueError(
            f"survey={name!r} needs the published m of each tomographic bin, which is known only "
            "for catalogues of DES Y3 and KiDS that have their bins"
        )
    return shapes.R * (1 + np.array(shapes.m)[shapes.z_bin]), ", the published m of each bin"
