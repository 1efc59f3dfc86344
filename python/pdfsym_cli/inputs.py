"""The files that a command names."""

import glob
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table, vstack

import pdfsym
from pdfsym._base.checks import warn
from pdfsym.catalogs.rows import same_axes
from pdfsym.catalogs.selection import Condition
from pdfsym.files.access import reading, split_member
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


@dataclass(frozen=True)
class Loader:
    """Reads one catalogue as the options say, here or on a worker."""

    name: str
    columns: dict[str, str] | None
    condition: Condition | None
    remove_field: bool
    keep_field: bool

    def __call__(self) -> Table:
        table = pdfsym.read_catalog(self.name, columns=self.columns)
        with reading(split_member(self.name)[0]):
            if self.remove_field:
                table = pdfsym.remove_field_distortion(table)
            elif table.meta.get("field_distortion") == "included" and not self.keep_field:
                warn("the estimators include the field distortion; --remove-field takes it out")
            return table if self.condition is None else table[self.condition(table)]


def loaders(
    options: Namespace, patterns: Sequence[str], keep_field: bool = False
) -> list[Callable[[], Table]]:
    """Return a loader for each catalogue."""
    condition = None if options.where is None else Condition(options.where)
    names = [str(Path(name).absolute()) if options.scheduler else name for name in expand(patterns)]
    if len({Path(name).resolve() for name in names}) < len(names):
        raise ValueError("a catalogue is given twice, and would be counted twice")
    return [
        Loader(name, options.columns, condition, options.remove_field, keep_field) for name in names
    ]


def whole_catalog(options: Namespace, patterns: Sequence[str]) -> Table:
    """Read catalogues as one table, of the columns that all have."""
    tables = [load() for load in loaders(options, patterns, keep_field=True)]
    if len(tables) == 1:
        return tables[0]
    same_axes(tables)
    states = {table.meta.get("field_distortion", "removed") for table in tables}
    if len(states) > 1:
        raise ValueError("some catalogues include the field distortion, and others do not")
    for table in tables:
        if "flags" not in table.colnames:
            table["flags"] = np.zeros(len(table), np.int32)
    whole = vstack(tables, join_type="inner", metadata_conflicts="silent")
    whole.meta = tables[0].meta
    return whole


def given_catalog(options: Namespace, *other_inputs: str) -> Any:
    """Check the outputs, and read the command's catalogues as one."""
    names = [*options.catalogs, *(vars(options).get("other") or ())]
    check_outputs(options, [*expand(names), *other_inputs])
    return whole_catalog(options, options.catalogs)


def fit_options(options: Namespace) -> dict[str, Any]:
    """Return the arguments that choose a method."""
    weights = pdfsym.load_result(options.weights) if options.weights else None
    return {
        "method": options.method,
        "bins": options.bins,
        "normalize": options.normalize,
        "weights": weights,
    }


def pair_options(options: Namespace) -> dict[str, Any]:
    """Return the arguments of a statistic in bins of separation."""
    edges, patches = options.edges, options.patches
    if options.log_edges:
        least, most, bins = options.log_edges
        if not (0 < least < most and bins.is_integer() and 1 <= bins <= MAX_BINS):
            raise ValueError(f"--log-edges needs 0 < MIN < MAX, and 1 to {MAX_BINS} BINS")
        edges = np.geomspace(least, most, int(bins) + 1)
    settings = {name: getattr(options, name) for name in ("exclude", "seed", "threads")}
    if options.max_pairs is not None:
        settings["max_pairs"] = None if options.max_pairs == np.inf else options.max_pairs
    patches = int(patches) if patches and patches.isdecimal() else patches
    return {"edges": edges, "patches": patches, **settings, **fit_options(options)}
