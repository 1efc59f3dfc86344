"""The files that a command names."""

import glob
from argparse import Namespace
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.table import Table

import pdfsym
from pdfsym.catalogs.cuts import CONDITION, warn_if_cut
from pdfsym.catalogs.selection import Condition
from pdfsym.files.access import reading, refuse_twice, split_member
from pdfsym.files.lists import CatalogFile
from pdfsym.files.positions import find_angles
from pdfsym.files.redshifts import distributions
from pdfsym.files.runs.jobs import COMPANIONS, SETTINGS, load_frame
from pdfsym.files.surveys.calibration import recipe_of
from pdfsym.statistics.sky.profiles import MAX_BINS

from .output import check_outputs


def expand(patterns: Sequence[str]) -> list[str]:
    """Expand the globs that a shell has not, in order of name."""
    names = []
    for pattern in patterns:
        path, member = split_member(pattern)
        if path.exists() or not any(c in str(path) for c in "*?["):
            names.append(pattern)
        elif found := sorted(glob.glob(str(path), recursive=True)):  # noqa: PTH207
            names += [name if member is None else f"{name}[{member}]" for name in found]
        else:
            raise ValueError(f"no file matches {pattern}")
    return names


@dataclass(frozen=True, kw_only=True)
class Loader(CatalogFile):
    """Reads one catalogue as the options say."""

    condition: Condition | None
    remove_field: bool
    flip_g2: bool

    def __call__(self) -> Table:
        table = super().__call__()
        with reading(split_member(self.filename)[0]):
            with suppress(ValueError):  # whatever needs positions will refuse them
                find_angles(table)
            if self.flip_g2:
                table = pdfsym.flip_g2(table)
            if self.remove_field:
                table = pdfsym.remove_field_distortion(table)
            if self.condition is not None:
                warn_if_cut(table)
                table = table[self.condition(table)]
                table.meta[CONDITION] = self.condition.text
            return table


def loaders(options: Namespace, patterns: Sequence[str]) -> list[Loader]:
    """Return a loader for each catalogue."""
    condition = None if options.where is None else Condition(options.where)
    refuse_twice(names := expand(patterns))
    if options.survey is not None:
        recipe_of(options.survey)
    how = {"condition": condition, "remove_field": options.remove_field, "flip_g2": options.flip_g2}
    return [Loader(name, options.survey, options.columns, **how) for name in names]


def given_catalog(options: Namespace) -> list[Loader]:
    """Check the outputs, and return the parts of the command's catalogue."""
    others = [
        vars(options).get(name) for name in ("lenses", "randoms", "stars", "patches_of", "n_of_z")
    ]
    others += [z] if isinstance(z := vars(options).get("source_z"), str) else []
    lists = (vars(options).get(name) or () for name in ("catalogs", "other", "residuals"))
    check_outputs(options, [*expand([x for own in lists for x in own]), *filter(None, others)])
    return loaders(options, options.catalogs)


def fit_options(options: Namespace) -> dict[str, Any]:
    """Return the arguments that choose a method."""
    return average_options(options) | {"bins": options.bins}


def average_options(options: Namespace) -> dict[str, Any]:
    """Return those of them that its smooth form takes."""
    weights = pdfsym.load_result(options.weights) if options.weights else None
    return {
        "method": options.method,
        "normalize": options.normalize,
        "weights": weights,
        "weight_column": options.weight_column,
        "id_column": options.id_column,
    }


def given(options: Namespace, *names: str) -> dict[str, Any]:
    """Return those of some options that were given, so that the others keep the library's
    defaults.
    """
    return {name: value for name in names if (value := getattr(options, name)) is not None}


def pair_options(options: Namespace) -> dict[str, Any]:
    """Return the arguments of a statistic in bins of separation."""
    settings = {"edges": edges_of(options), **tree_options(options), "bins": options.bins}
    settings |= given(options, "exclude", "seed", "z_edges", "bin_column", "subtract_mean")
    if options.max_pairs is not None:
        settings["max_pairs"] = None if options.max_pairs == np.inf else options.max_pairs
    return settings


def edges_of(options: Namespace) -> Any:
    """Return the edges of separation."""
    if not options.log_edges:
        return options.edges
    least, most, bins = options.log_edges
    if not (0 < least < most and bins.is_integer() and 1 <= bins <= MAX_BINS):
        raise ValueError(f"--log-edges needs 0 < MIN < MAX, and 1 to {MAX_BINS} BINS")
    return np.geomspace(least, most, int(bins) + 1)


def tree_options(options: Namespace) -> dict[str, Any]:
    """Return the arguments of any statistic that sums pairs by the tree."""
    patches = options.patches
    patches = int(patches) if patches and patches.isdecimal() else patches
    if options.patches_of:
        patches = pdfsym.load_result(options.patches_of)
    settings = given(options, "slop", "max_memory", "threads")
    return {"patches": patches, **settings, **average_options(options)}


def sacc_options(options: Namespace) -> dict[str, Any]:
    """Return the arguments of `write_sacc`, having read any n(z) before the work."""
    if options.n_of_z and not options.sacc:
        raise ValueError("--n-of-z needs --sacc; for Delta Sigma, give --source-z")
    n_of_z = options.n_of_z and distributions(options.n_of_z, "--n-of-z")
    return {"path": options.sacc, "source_n_of_z": n_of_z, "overwrite": options.overwrite}


def frame_of(options: Namespace) -> tuple[Any, dict[str, Any]]:
    """Check a command's outputs, and read its one frame. Return that, and its keywords."""
    files, settings = (
        given(options, *(name for name in names if name in options))
        for names in (COMPANIONS, SETTINGS)
    )
    check_outputs(options, [options.frame, *files.values()])
    return load_frame(options.frame, files, settings)
