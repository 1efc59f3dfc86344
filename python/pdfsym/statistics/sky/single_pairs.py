"""A bin whose pairs are taken one by one, as the paper does."""

from dataclasses import replace
from functools import partial

import numpy as np

from pdfsym import _core
from pdfsym.files.runs.store import Store
from pdfsym.fitting.solver import NoMinimumError

from .bin_counts import symmetrize_bin
from .bin_fits import BinFit
from .cell_sums import estimate_pairs
from .pair_sums import BinPairs
from .runner import Runner

# For large="cells", a cell's side is this share of a bin's inner edge, which smooths ξ− by 1%.
_CELL_SHARE = 0.1


def averaged(bin_: BinPairs, runner: Runner) -> BinFit:
    """Take the mean, in double precision."""
    sums = bin_.walk(runner, partial(_mean_tally, bin_.about_lenses))
    scatter = (bin_.second or bin_.first).scatter()
    return BinFit.of_average(
        bin_, sums, scatter * (1 if bin_.about_lenses else bin_.first.scatter())
    )


def symmetrized(
    bin_: BinPairs,
    bins: int,
    most_pairs: float,
    runner: Runner,
    cells: tuple[np.random.Generator, Store] | None = None,
) -> BinFit:
    """Count up to so many pairs. With `cells`, a bin of more is first averaged in cells."""
    try:
        first = bin_.first if bin_.about_lenses else bin_.first.without_stars
        bin_ = replace(bin_, first=first, second=bin_.second and bin_.second.without_stars)
    except NoMinimumError as error:
        return replace(BinFit.of(bin_), note=str(error))
    steps = []
    if cells and bin_.pairs > most_pairs and bin_.least > 0:
        first = bin_.first.in_cells(_CELL_SHARE * bin_.least, *cells)
        second = bin_.second and bin_.second.in_cells(_CELL_SHARE * bin_.least, *cells)
        pairs = estimate_pairs(first, second, np.array([bin_.least, bin_.most]))[0]
        bin_, steps = replace(bin_, first=first, second=second, pairs=pairs), ["cells"]
    if (subsets := int(np.ceil(bin_.pairs / most_pairs))) > 1:
        bin_, steps = replace(bin_, subsets=min(subsets, 1 << 30)), [*steps, "subsample"]
    found = symmetrize_bin(bin_, bins, runner)
    return replace(found, sampling="+".join(steps) or "all", fraction=1 / bin_.subsets)


def _mean_tally(about_lenses: bool) -> _core.Tally:
    return _core.MeanTally(about_lenses)
