"""A bin whose pairs are counted one by one, as the paper does."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Counts, Floats
from pdfsym.fitting.counts import Binning, fold
from pdfsym.fitting.pseudo_shear import LEAST_PAIRS, PairGrid, search_pairs
from pdfsym.fitting.solver import (
    Minimum,
    NoMinimumError,
    Search,
    minimise,
    or_raise,
    solve_together,
)
from pdfsym.statistics.records import Store, field_of

from .estimates import PAIRS, TALLY, BinFit, BinPairs, PatchSums
from .tiles import without_nulls
from .tree import Runner, estimate_pairs, steps

_PAIRS_IN_STEP = 2e6
# Above this many pairs, a pass over a share of them first finds where to look.
_MANY_PAIRS, _SCOUT_SUBSETS = 1e7, 16
_PROFILE_TRIALS, _PROFILE_REACH = 257, 0.04
# For large="cells", a cell's side is this share of a bin's inner edge, which smooths ξ− by 1%.
_CELL_SHARE = 0.1


def walk(bin_: BinPairs, runner: Runner, tally: Callable[[], _core.Tally]) -> PatchSums:
    """Visit every pair whose points are in the same subset."""
    rows = int(
        np.clip(_PAIRS_IN_STEP * len(bin_.first) * bin_.subsets / max(bin_.pairs, 1), 1, 1 << 24)
    )
    todo = steps(bin_.first, bin_.second, bin_.most, rows)
    builders = (
        _Index(bin_.subsets, bin_.first.null),
        _Index(bin_.subsets, (bin_.second or bin_.first).null),
    )
    job = _Walk(builders, bin_.about_lenses, bin_.second is None, bin_.least, bin_.most, tally)
    sums = PatchSums.zeros(bin_.patches, 2 + tally().size)
    for step, of_step in zip(todo, runner.run(job, todo), strict=True):
        sums.include(step.tile.patch, np.array([other.patch for other in step.others]), of_step)
    return sums


@dataclass(frozen=True)
class _Index:
    subsets: int
    null: tuple[float, float] | None

    def __call__(self, records: Array) -> _core.SkyCatalog:
        return indexed(records, without_nulls(records["counted"], self.null), self.subsets)


def indexed(records: Array, values: Array, subsets: int = 1) -> _core.SkyCatalog:
    """Return records with five values each, as the search for single pairs takes them."""
    keys, labels = field_of(records, "keys"), field_of(records, "labels")
    keys = np.zeros((len(records), 2), np.uint32) if keys is None else keys
    return _core.SkyCatalog(
        records["xyz"],
        values,
        keys[:, 0],
        (keys[:, 1] % subsets).astype(np.int32),
        np.zeros((len(records), 0), np.int64) if labels is None else labels,
        field_of(records, "geometry"),
    )


@dataclass(frozen=True)
class _Walk:
    builders: tuple[_Index, _Index]
    about_lenses: bool
    either_way: bool
    least: float
    most: float
    tally: Callable[[], _core.Tally]

    def __call__(self, first: Any, seconds: list[Any], rows: range) -> Floats:
        where = self.least, self.most, rows.start, rows.stop
        return _core.tally_pairs(
            first, seconds, self.about_lenses, self.either_way, *where, self.tally()
        )


def symmetrize_bin(bin_: BinPairs, bins: int, runner: Runner) -> BinFit:
    """Find both components."""
    starts: list[Minimum | None] = [None, None]
    if bin_.pairs / bin_.subsets > _MANY_PAIRS:
        scout = replace(bin_, subsets=min(bin_.subsets * _SCOUT_SUBSETS, 1 << 30))
        starts = _Symmetrizer(scout, bins, runner).minima(starts) or starts
    return _Symmetrizer(bin_, bins, runner).fit(starts)


class _Symmetrizer:
    """Searches for both components of a bin, which share each pass over its pairs."""

    def __init__(self, bin_: BinPairs, bins: int, runner: Runner) -> None:
        self.bin_, self.bins, self.runner = bin_, bins, runner
        self._requests: dict[int, Any] = {}
        self._last: dict[int, tuple[PatchSums, Callable[[Array], Array]]] = {}
        self._note = ""

    def minima(self, starts: list[Minimum | None]) -> list[Any]:
        """Return both minima, or none."""
        search = self._profile_search if self.bin_.about_lenses else self._pair_search
        try:
            solved = solve_together(dict(enumerate(map(search, starts))), self._count)
            return list(map(or_raise, solved.values()))
        except NoMinimumError as error:
            self._note = str(error)
            return []

    def fit(self, starts: list[Minimum | None]) -> BinFit:
        """Return the bin's result."""
        minima = self.minima(starts)
        counted = BinFit.of(self.bin_, self._last[0][0] if self._last else None)
        if not minima:
            return replace(counted, note=self._note)
        shifts = []
        for minimum, (sums, as_counts) in zip(minima, self._last.values(), strict=True):
            # Leaving a patch out tilts the balance, and the other pairs' slope restores it.
            share = sums.removed[:, PAIRS] / sums.total[PAIRS]
            whole = minimum.imbalance(as_counts(sums.total[None]))
            tilt = minimum.imbalance(as_counts(sums.removed)) - share * whole
            shifts.append(minimum.error * tilt / np.where(share < 1, 1 - share, np.nan))
        values, errors = np.array([(one.value, one.error) for one in minima]).T
        return replace(counted, values=values, errors=errors, shifts=np.array(shifts).T)

    def _pair_search(self, start: Minimum | None) -> Search[Any, Minimum]:
        bin_ = self.bin_
        guesses = (
            bin_.first.first_guess(self.bins),
            (bin_.second or bin_.first).first_guess(self.bins),
        )
        first = (start.value - 4 * start.error, start.value + 4 * start.error) if start else None
        pairs = max(bin_.pairs / bin_.subsets, 10 * LEAST_PAIRS)
        minimum, _ = yield from search_pairs(guesses, self.bins, pairs, start=first)
        return minimum

    def _profile_search(self, start: Minimum | None) -> Search[Any, Minimum]:
        assert self.bin_.second is not None
        guess = self.bin_.second.first_guess(self.bins)
        shrink = np.sqrt(guess.G.size * self.bin_.subsets / max(self.bin_.pairs, LEAST_PAIRS))
        centre, reach = 0.0, max(8 * guess.reach(1) * shrink, _PROFILE_REACH)
        if start is not None:
            centre, reach = start.value, 3 * start.error
        return (yield from minimise(guess.binning, centre, reach, _PROFILE_TRIALS))

    def _count(self, requests: dict[int, Any]) -> dict[int, Counts]:
        self._requests |= requests
        tally = _profile_tally if self.bin_.about_lenses else _joint_tally
        sums = walk(self.bin_, self.runner, partial(tally, self._requests[0], self._requests[1]))
        self._last |= {
            component: (sums, partial(self._as_counts, component)) for component in requests
        }
        pairs = int(sums.total[PAIRS])
        if pairs < LEAST_PAIRS:
            raise NoMinimumError(f"fewer than {LEAST_PAIRS} pairs" if pairs else "no pairs")
        return {
            component: self._as_counts(component, sums.total[None])[0].astype(np.int64)
            for component in requests
        }

    def _as_counts(self, component: int, sums: Array) -> Array:
        """Take one component out of sums (patch, quantity), as (patch, trial, 2, bin)."""
        tally = np.split(sums[:, TALLY], 2, axis=1)[component]
        if self.bin_.about_lenses:
            return fold(tally.reshape(len(sums), _PROFILE_TRIALS, -1))
        return tally.reshape(len(sums), _core.PAIR_TRIALS, 2, -1)


def _joint_tally(t: PairGrid, x: PairGrid) -> _core.Tally:
    return _core.JointTally(t.for_core(), x.for_core())


def _profile_tally(*requests: tuple[Binning, Floats]) -> _core.Tally:
    return _core.ProfileTally(
        *(_core.TrialBins(binning.edges, trials) for binning, trials in requests)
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
    subsets = int(np.ceil(bin_.pairs / most_pairs))
    if subsets > 1:
        bin_, steps = replace(bin_, subsets=min(subsets, 1 << 30)), [*steps, "subsample"]
    fit = symmetrize_bin(bin_, bins, runner)
    return replace(fit, sampling="+".join(steps) or "all", fraction=1 / bin_.subsets)
