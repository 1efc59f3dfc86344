"""The tangential and cross components in each bin of separation, by any method."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, choice, number, warn
from pdfsym.fitting.methods import Method
from pdfsym.fitting.pseudo_shear import LEAST_PAIRS
from pdfsym.fitting.solver import NoMinimumError
from pdfsym.statistics.records import has

from .bin_counts import symmetrize_bin
from .cell_sums import estimate_pairs, sum_cells
from .pair_sums import TALLY, BinPairs
from .patches import PatchSums
from .points import SkyPoints
from .profiles import BinFit
from .runner import Runner
from .tiling import Plan

MAX_PAIRS = 1e7

# For large="cells", a cell's side is this share of a bin's inner edge, which smooths ξ− by 1%.
_CELL_SHARE = 0.1
_MOST_AVERAGED_SINGLY = 1 << 17
_COUNTED_A_SECOND, _SUMMED_A_SECOND = 1e7, 5e8
# Where `exclude` leaves less than this, the cells' small errors in what it takes off would show.
_LEAST_KEPT = 0.3


@dataclass(frozen=True)
class Budget:
    """What a bin does with more pairs than are worth taking one by one."""

    max_pairs: float | None
    large: str
    slop: float

    def __post_init__(self) -> None:
        choice("large", self.large, ("tree", "subsample", "cells"))
        number("slop", self.slop, 0, 0.125)
        if self.max_pairs is not None:
            number("max_pairs", self.max_pairs, LEAST_PAIRS)

    @property
    def pairs(self) -> float:
        """The most."""
        return self.max_pairs or np.inf


@dataclass(frozen=True)
class BinFitter:
    """The settings that all bins share."""

    method: Method
    edges: Floats
    """In radians, or in the radii that the lenses' geometry scales."""
    patches: int
    budget: Budget
    runner: Runner
    plan: Plan

    def samples(
        self, ends: Sequence[tuple[SkyPoints, SkyPoints | None]], share_budget: bool = False
    ) -> list["Bins"]:
        """Return the bins of each pair of catalogues."""
        pairs = np.array([estimate_pairs(*two, self.edges) for two in ends])
        crowds = np.broadcast_to(pairs.sum(axis=0), pairs.shape) if share_budget else pairs
        return [
            Bins(*two, own, crowd, self)
            for two, own, crowd in zip(ends, pairs, crowds, strict=True)
        ]

    def announce(self, pairs: Floats, rate: float) -> None:
        """Say if so many pairs will take hours."""
        if (hours := pairs.sum() / rate / self.runner.cores / 3600) > 1:
            warn(f"{pairs.sum():.1e} pairs will take about {hours:.0f} hours: lower max_pairs")


@dataclass(frozen=True)
class Bins:
    """The pairs of two catalogues to fit, or of one, in all bins."""

    first: SkyPoints
    second: SkyPoints | None
    pairs: Floats
    crowd: Floats
    """The pairs that are held against the budget: those of all redshift bins."""
    fitter: BinFitter

    def fit(self) -> list[BinFit]:
        """Fit each bin by the fitter's method."""
        if not len(self.first) or (self.second is not None and not len(self.second)):
            return [
                replace(BinFit.of(self._bin(i)), note="no galaxies") for i in range(len(self.pairs))
            ]
        return self.fitter.method.fit(self)

    def average(self) -> list[BinFit]:
        """Take few pairs one by one in double precision, and more by the tree."""
        singly = (self.crowd <= min(self.fitter.budget.pairs, MAX_PAIRS)) & has(
            self.first.few, "counted"
        )
        singly &= len(self.second or self.first) <= _MOST_AVERAGED_SINGLY
        fits = self.by_tree(~singly)
        for i in np.flatnonzero(singly).tolist():
            bin_ = self._bin(i)
            sums = bin_.walk(self.fitter.runner, partial(_mean_tally, bin_.about_lenses))
            scatter = (bin_.second or bin_.first).scatter() * (
                1 if bin_.about_lenses else bin_.first.scatter()
            )
            fits[i] = _average(bin_, sums, scatter)
        return [fits[i] for i in range(len(self.pairs))]

    def symmetrize(self, bins: int) -> list[BinFit]:
        """Count the pairs of bins within the budget, and of the others as `large` says."""
        budget = self.fitter.budget
        singly = (budget.large != "tree") | (self.crowd <= budget.pairs)
        singly &= has(self.first.few, "counted")
        self.fitter.announce(np.minimum(self.crowd, budget.pairs)[singly], _COUNTED_A_SECOND)
        fits = self.by_tree(~singly) | {
            i: self._count(self._bin(i), bins) for i in np.flatnonzero(singly).tolist()
        }
        return [fits[i] for i in range(len(self.pairs))]

    def by_tree(self, chosen: Array, field: str = "summed") -> dict[int, BinFit]:
        """Average some bins by the tree, which is exact for those within the budget."""
        fitter, fits = self.fitter, {}
        rough = chosen & (self.crowd > fitter.budget.pairs) & (fitter.budget.slop > 0)
        exact = chosen & ~rough
        for which, slop, sampling in ((rough, fitter.budget.slop, "tree"), (exact, 0, "all")):
            fitter.announce(self.crowd[which & exact], _SUMMED_A_SECOND)
            for begin, end in np.flatnonzero(np.diff(which, prepend=False, append=False)).reshape(
                -1, 2
            ):
                edges = fitter.edges[begin : end + 1]
                found = sum_cells(
                    self.first,
                    self.second,
                    edges,
                    fitter.patches,
                    slop,
                    self.pairs[begin:end],
                    fitter.runner,
                    field,
                )
                for i, (sums, kept) in enumerate(found, begin):
                    fits[i] = replace(_average(self._bin(i), sums), sampling=sampling)
                    exact[i] |= kept < _LEAST_KEPT
        return fits

    def _bin(self, i: int) -> BinPairs:
        least, most = self.fitter.edges[i : i + 2]
        return BinPairs(self.first, self.second, least, most, self.fitter.patches, self.pairs[i])

    def _count(self, bin_: BinPairs, bins: int) -> BinFit:
        budget, plan, steps = self.fitter.budget, self.fitter.plan, []
        try:
            first = bin_.first if bin_.about_lenses else bin_.first.without_stars
            bin_ = replace(bin_, first=first, second=bin_.second and bin_.second.without_stars)
        except NoMinimumError as error:
            return replace(BinFit.of(bin_), note=str(error))
        if bin_.pairs > budget.pairs and budget.large == "cells" and bin_.least > 0:
            first = bin_.first.in_cells(_CELL_SHARE * bin_.least, plan.rng, plan.store)
            second = bin_.second and bin_.second.in_cells(
                _CELL_SHARE * bin_.least, plan.rng, plan.store
            )
            pairs = estimate_pairs(first, second, np.array([bin_.least, bin_.most]))[0]
            bin_, steps = replace(bin_, first=first, second=second, pairs=pairs), ["cells"]
        if (lots := int(np.ceil(bin_.pairs / budget.pairs))) > 1:
            bin_, steps = replace(bin_, lots=min(lots, 1 << 30)), [*steps, "subsample"]
        found = symmetrize_bin(bin_, bins, self.fitter.runner)
        return replace(found, sampling="+".join(steps) or "all", fraction=1 / bin_.lots)


def _mean_tally(about_lenses: bool) -> _core.Tally:
    return _core.MeanTally(about_lenses)


def _average(bin_: BinPairs, sums: PatchSums, scatter: float = 1) -> BinFit:
    counted, total = BinFit.of(bin_, sums), sums.total[TALLY]
    if not (counted.pairs and total[2] > 0):
        return replace(counted, note=counted.note or "the pairs do not respond to shear")
    values, left = total[:2] / total[2], total - sums.removed[:, TALLY]
    shifts = left[:, :2] / np.where(left[:, 2:3] > 1e-9 * total[2], left[:, 2:3], np.nan) - values
    errors = np.full(2, scatter * np.sqrt(abs(total[3])) / total[2])
    return replace(counted, values=values, errors=errors, shifts=shifts)
