"""The tangential and cross components in each bin of separation, by any method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Counts, Floats, choice, number, warn
from pdfsym._base.progress import progress
from pdfsym.fitting.counts import Binning, fold
from pdfsym.fitting.methods import Method
from pdfsym.fitting.pseudo_shear import LEAST_PAIRS, PairGrid, search_pairs
from pdfsym.fitting.solver import (
    Minimum,
    NoMinimumError,
    Search,
    minimise,
    or_raise,
    solve_together,
)

from .pair_sums import PAIRS, STEPS, TALLY, BinPairs, Runner, estimate_pairs
from .patches import PatchSums
from .points import SkyPoints

MAX_PAIRS = 2e8

# Above this many pairs, a pass over a share of them first finds where to look.
_MANY_PAIRS, _SCOUT_LOTS = 1e7, 16
# A cell's side is at most this share of a bin's inner edge, which smooths ξ− by about 1%.
_CELL_SHARE = 0.1
# TreeCorr's slop in ln θ and in angle, where it is not exact.
_SLOP, _MOST_EXACT_ANGLES = (0.05, 0.05), 2e7
_PAIRS_A_SECOND = 1e7
_PROFILE_TRIALS, _PROFILE_REACH = 257, 0.04


@dataclass(frozen=True)
class BinFit:
    """One bin's tangential and cross components."""

    separation: float
    pairs: int = 0
    sampling: str = "all"
    fraction: float = 1.0
    values: Floats = field(default_factory=lambda: np.full(2, np.nan))
    errors: Floats = field(default_factory=lambda: np.full(2, np.nan))
    shifts: Floats | float = np.nan
    """The change (patch, component) on leaving each patch out."""
    note: str = ""


@dataclass(frozen=True)
class BinFitter:
    """The settings that all bins share."""

    method: Method
    edges: Floats
    """In radians, or in the radii that the lenses' geometry scales."""
    about_lenses: bool
    patches: int
    max_pairs: float | None
    large: str
    runner: Runner
    rng: np.random.Generator

    def __post_init__(self) -> None:
        choice("large", self.large, ("subsample", "cells"))
        if self.max_pairs is not None:
            number("max_pairs", self.max_pairs, LEAST_PAIRS)

    def fit(self, ends: Sequence[tuple[SkyPoints, SkyPoints | None]]) -> list[list[BinFit]]:
        """Fit every bin for each pair of catalogues, having said if that will take hours."""
        pairs = np.array([estimate_pairs(*two, self.edges) for two in ends])
        visited = np.minimum(pairs, self.max_pairs or np.inf)
        runner = self.runner
        cores = runner.threads if runner.client is None else sum(runner.client.nthreads().values())
        if (hours := visited.sum() / _PAIRS_A_SECOND / max(cores, 1) / 3600) > 1:
            warn(f"{visited.sum():.1e} pairs will take about {hours:.0f} hours: lower max_pairs")
        fits: list[list[BinFit]] = [[] for _ in ends]
        with progress(visited.sum(), "correlate", "pairs") as advance:
            for (i, j), count in np.ndenumerate(pairs):
                least, most = self.edges[j : j + 2]
                bin_ = BinPairs(*ends[i], self.about_lenses, least, most, self.patches, count)
                fits[i].append(self._fit_bin(bin_))
                advance(visited[i, j])
        return fits

    def _fit_bin(self, bin_: BinPairs) -> BinFit:
        if not len(bin_.first) or (bin_.second is not None and not len(bin_.second)):
            return BinFit(_middle(bin_), note="no galaxies")
        return self.method.fit(_BinSample(bin_, self))


@dataclass(frozen=True)
class _BinSample:
    """One bin's pairs to fit, within the fitter's budget."""

    bin_: BinPairs
    fitter: BinFitter

    def average(self) -> BinFit:
        bin_, runner = self.bin_, self.fitter.runner
        if bin_.first.geometry is None and not bin_.first.labels.size:
            too_many = bin_.pairs > (self.fitter.max_pairs or np.inf)
            slop = (_SLOP[0] * too_many, _SLOP[1] * (too_many or bin_.pairs > _MOST_EXACT_ANGLES))
            found = _average(bin_, runner.treecorr(bin_, slop))
            return replace(found, sampling="tree" if too_many else "all")
        bin_, sampling = self._within_budget(bin_)
        found = _average(bin_, runner.walk(bin_, partial(_mean_tally, bin_.about_lenses)))
        return replace(found, sampling=sampling, fraction=1 / bin_.lots)

    def symmetrize(self, bins: int) -> BinFit:
        first, second = self.bin_.first, self.bin_.second
        try:
            first = first if self.bin_.about_lenses else first.without_stars
            second = second and second.without_stars
        except NoMinimumError as error:
            return BinFit(_middle(self.bin_), note=str(error))
        bin_, sampling = self._within_budget(replace(self.bin_, first=first, second=second))
        starts: list[Minimum | None] = [None, None]
        if bin_.pairs / bin_.lots > _MANY_PAIRS:
            scout = replace(bin_, lots=min(bin_.lots * _SCOUT_LOTS, 1 << 30))
            starts = _Symmetrizer(scout, bins, self.fitter.runner).minima(starts) or starts
        found = _Symmetrizer(bin_, bins, self.fitter.runner).fit(starts)
        return replace(found, sampling=sampling, fraction=1 / bin_.lots)

    def _within_budget(self, bin_: BinPairs) -> tuple[BinPairs, str]:
        budget, steps = self.fitter.max_pairs or np.inf, []
        if bin_.pairs > budget and self.fitter.large == "cells" and bin_.least > 0:
            size, rng = _CELL_SHARE * bin_.least, self.fitter.rng
            first = bin_.first.in_cells(size, rng)
            second = bin_.second and bin_.second.in_cells(size, rng)
            pairs = estimate_pairs(first, second, np.array([bin_.least, bin_.most]))[0]
            bin_, steps = replace(bin_, first=first, second=second, pairs=pairs), ["cells"]
        if (lots := int(np.ceil(bin_.pairs / budget))) > 1:
            bin_, steps = replace(bin_, lots=min(lots, 1 << 30)), [*steps, "subsample"]
        return bin_, "+".join(steps) or "all"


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
        counted = (
            _counted(self.bin_, self._last[0][0]) if self._last else BinFit(_middle(self.bin_))
        )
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
        pairs = max(bin_.pairs / bin_.lots, 10 * LEAST_PAIRS)
        found, _ = yield from search_pairs(guesses, self.bins, pairs, start=first)
        return found

    def _profile_search(self, start: Minimum | None) -> Search[Any, Minimum]:
        assert self.bin_.second is not None
        guess = self.bin_.second.first_guess(self.bins)
        shrink = np.sqrt(guess.G.size * self.bin_.lots / max(self.bin_.pairs, LEAST_PAIRS))
        centre, reach = 0.0, max(8 * guess.reach(1) * shrink, _PROFILE_REACH)
        if start is not None:
            centre, reach = start.value, 3 * start.error
        return (yield from minimise(guess.binning, centre, reach, _PROFILE_TRIALS))

    def _count(self, requests: dict[int, Any]) -> dict[int, Counts]:
        self._requests |= requests
        tally = _profile_tally if self.bin_.about_lenses else _joint_tally
        sums = self.runner.walk(self.bin_, partial(tally, self._requests[0], self._requests[1]))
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


def _mean_tally(about_lenses: bool) -> _core.Tally:
    return _core.MeanTally(about_lenses)


def _middle(bin_: BinPairs) -> float:
    return np.sqrt(bin_.least * bin_.most) or bin_.most / 2


def _counted(bin_: BinPairs, sums: PatchSums) -> BinFit:
    pairs, steps = sums.total[PAIRS], sums.total[STEPS]
    if not pairs:
        return BinFit(_middle(bin_), note="no pairs")
    share = steps / pairs / _core.SEPARATION_STEPS
    return BinFit(bin_.least + share * (bin_.most - bin_.least), round(pairs))


def _average(bin_: BinPairs, sums: PatchSums) -> BinFit:
    counted, total = _counted(bin_, sums), sums.total[TALLY]
    if not total[2] > 0:
        return replace(counted, note=counted.note or "the pairs do not respond to shear")
    values, left = total[:2] / total[2], total - sums.removed[:, TALLY]
    shifts = left[:, :2] / np.where(left[:, 2:3] > 1e-9 * total[2], left[:, 2:3], np.nan) - values
    scatter = (bin_.second or bin_.first).scatter() * (
        1 if bin_.about_lenses else bin_.first.scatter()
    )
    errors = np.full(2, scatter * np.sqrt(total[3]) / total[2])
    return replace(counted, values=values, errors=errors, shifts=shifts)
