"""One bin of separation by the paper's method, which counts single pairs."""

from collections.abc import Callable
from dataclasses import replace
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

from .bin_fits import BinFit
from .pair_sums import PAIRS, TALLY, BinPairs
from .patches import PatchSums
from .runner import Runner

# Above this many pairs, a pass over a share of them first finds where to look.
_MANY_PAIRS, _SCOUT_SUBSETS = 1e7, 16
_PROFILE_TRIALS, _PROFILE_REACH = 257, 0.04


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
            found = solve_together(dict(enumerate(map(search, starts))), self._count)
            return list(map(or_raise, found.values()))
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
        for found, (sums, as_counts) in zip(minima, self._last.values(), strict=True):
            # Leaving a patch out tilts the balance, and the other pairs' slope restores it.
            share = sums.removed[:, PAIRS] / sums.total[PAIRS]
            whole = found.imbalance(as_counts(sums.total[None]))
            tilt = found.imbalance(as_counts(sums.removed)) - share * whole
            shifts.append(found.error * tilt / np.where(share < 1, 1 - share, np.nan))
        values, errors = np.array([(found.value, found.error) for found in minima]).T
        return replace(counted, values=values, errors=errors, shifts=np.array(shifts).T)

    def _pair_search(self, start: Minimum | None) -> Search[Any, Minimum]:
        bin_ = self.bin_
        guesses = (
            bin_.first.first_guess(self.bins),
            (bin_.second or bin_.first).first_guess(self.bins),
        )
        first = (start.value - 4 * start.error, start.value + 4 * start.error) if start else None
        pairs = max(bin_.pairs / bin_.subsets, 10 * LEAST_PAIRS)
        found, _ = yield from search_pairs(guesses, self.bins, pairs, start=first)
        return found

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
        sums = self.bin_.walk(self.runner, partial(tally, self._requests[0], self._requests[1]))
        self._last |= {
            component: (sums, partial(self._as_counts, component)) for component in requests
        }
        if (pairs := int(sums.total[PAIRS])) < LEAST_PAIRS:
            raise NoMinimumError(f"fewer than {LEAST_PAIRS} pairs" if pairs else "no pairs")
        return {
            component: self._as_counts(component, sums.total[None])[0].astype(np.int64)
            for component in requests
        }

    def _as_counts(self, component: int, sums: Array) -> Array:
        """Take one component out of sums (patch, quantity), as (patch, trial, 2, bin)."""
        own = np.split(sums[:, TALLY], 2, axis=1)[component]
        if self.bin_.about_lenses:
            return fold(own.reshape(len(sums), _PROFILE_TRIALS, -1))
        return own.reshape(len(sums), _core.PAIR_TRIALS, 2, -1)


def _joint_tally(t: PairGrid, x: PairGrid) -> _core.Tally:
    return _core.JointTally(t.for_core(), x.for_core())


def _profile_tally(*requests: tuple[Binning, Floats]) -> _core.Tally:
    return _core.ProfileTally(
        *(_core.TrialBins(binning.edges, trials) for binning, trials in requests)
    )
