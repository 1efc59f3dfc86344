"""The tangential and cross components in each bin of separation, by any method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from .. import _core
from ..checks import Array, Counts, Floats, choice, number, warn
from ..counts import Binning, fold
from ..methods import Method
from ..progress import progress
from ..pseudo_shear import LEAST_PAIRS, PairGrid, search_pairs
from ..solver import Minimum, NoMinimumError, Search, minimise, or_raise, solve_together
from .field import Field
from .patches import PatchSums
from .rings import PAIRS, STEPS, TALLY, Ring, Runner, estimate_pairs

MAX_PAIRS = 2e8

# Above this many pairs, a pass over a share of them first finds where to look.
_MANY_PAIRS, _SCOUT_COLOURS = 1e7, 16
# A cell's side is at most this share of a bin's inner edge, which smooths ξ− by about 1%.
_CELL_SHARE = 0.1
# TreeCorr's slop in ln θ and in angle, where it is not exact.
_SLOP, _MOST_EXACT_ANGLES = (0.05, 0.05), 2e7
_PAIRS_A_SECOND = 1e7
_PROFILE_TRIALS, _PROFILE_REACH = 257, 0.04


@dataclass(frozen=True)
class RingFit:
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
class RingFitter:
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

    def fit(self, ends: Sequence[tuple[Field, Field | None]]) -> list[list[RingFit]]:
        """Fit every bin for each pair of fields, having said if that will take hours."""
        pairs = np.array([estimate_pairs(*two, self.edges) for two in ends])
        visited = np.minimum(pairs, self.max_pairs or np.inf)
        runner = self.runner
        cores = runner.threads if runner.client is None else sum(runner.client.nthreads().values())
        if (hours := visited.sum() / _PAIRS_A_SECOND / max(cores, 1) / 3600) > 1:
            warn(f"{visited.sum():.1e} pairs will take about {hours:.0f} hours: lower max_pairs")
        fits: list[list[RingFit]] = [[] for _ in ends]
        with progress(visited.sum(), "correlate", "pairs") as advance:
            for (i, j), count in np.ndenumerate(pairs):
                least, most = self.edges[j : j + 2]
                ring = Ring(*ends[i], self.about_lenses, least, most, self.patches, count)
                fits[i].append(self._fit_ring(ring))
                advance(visited[i, j])
        return fits

    def _fit_ring(self, ring: Ring) -> RingFit:
        if not len(ring.first) or (ring.second is not None and not len(ring.second)):
            return RingFit(_middle(ring), note="no galaxies")
        pdf, too_many = self.method.name == "pdf", ring.pairs > (self.max_pairs or np.inf)
        if not pdf and ring.first.geometry is None and not ring.first.labels.size:
            slop = (_SLOP[0] * too_many, _SLOP[1] * (too_many or ring.pairs > _MOST_EXACT_ANGLES))
            found = _average(ring, self.runner.treecorr(ring, slop))
            return replace(found, sampling="tree" if too_many else "all")
        steps = []
        if too_many and self.large == "cells" and ring.least > 0:
            ring, steps = self._in_cells(ring), ["cells"]
        if (colours := int(np.ceil(ring.pairs / (self.max_pairs or np.inf)))) > 1:
            ring, steps = replace(ring, colours=min(colours, 1 << 30)), [*steps, "subsample"]
        if pdf:
            found = self._symmetrize(ring)
        else:
            found = _average(ring, self.runner.walk(ring, partial(_mean_tally, ring.about_lenses)))
        return replace(found, sampling="+".join(steps) or "all", fraction=1 / ring.colours)

    def _in_cells(self, ring: Ring) -> Ring:
        size = _CELL_SHARE * ring.least
        first, second = (
            ring.first.in_cells(size, self.rng),
            ring.second and ring.second.in_cells(size, self.rng),
        )
        pairs = estimate_pairs(first, second, np.array([ring.least, ring.most]))[0]
        return replace(ring, first=first, second=second, pairs=pairs)

    def _symmetrize(self, ring: Ring) -> RingFit:
        starts: list[Minimum | None] = [None, None]
        if ring.pairs / ring.colours > _MANY_PAIRS:
            scout = replace(ring, colours=min(ring.colours * _SCOUT_COLOURS, 1 << 30))
            starts = _Symmetrizer(scout, self.method.bins, self.runner).minima(starts) or starts
        return _Symmetrizer(ring, self.method.bins, self.runner).fit(starts)


class _Symmetrizer:
    """Searches for both components of a ring, which share each pass over its pairs."""

    def __init__(self, ring: Ring, bins: int, runner: Runner) -> None:
        self.ring, self.bins, self.runner = ring, bins, runner
        self._requests: dict[int, Any] = {}
        self._last: dict[int, tuple[PatchSums, Callable[[Array], Array]]] = {}
        self._note = ""

    def minima(self, starts: list[Minimum | None]) -> list[Any]:
        """Return both minima, or none."""
        search = self._profile_search if self.ring.about_lenses else self._pair_search
        try:
            found = solve_together(dict(enumerate(map(search, starts))), self._count)
            return list(map(or_raise, found.values()))
        except NoMinimumError as error:
            self._note = str(error)
            return []

    def fit(self, starts: list[Minimum | None]) -> RingFit:
        """Return the bin's result."""
        minima = self.minima(starts)
        counted = (
            _counted(self.ring, self._last[0][0]) if self._last else RingFit(_middle(self.ring))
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
        ring = self.ring
        pilots = ring.first.pilot(self.bins), (ring.second or ring.first).pilot(self.bins)
        first = (start.value - 4 * start.error, start.value + 4 * start.error) if start else None
        pairs = max(ring.pairs / ring.colours, 10 * LEAST_PAIRS)
        found, _ = yield from search_pairs(pilots, self.bins, pairs, start=first)
        return found

    def _profile_search(self, start: Minimum | None) -> Search[Any, Minimum]:
        assert self.ring.second is not None
        pilot = self.ring.second.pilot(self.bins)
        shrink = np.sqrt(pilot.G.size * self.ring.colours / max(self.ring.pairs, LEAST_PAIRS))
        centre, reach = 0.0, max(8 * pilot.reach(1) * shrink, _PROFILE_REACH)
        if start is not None:
            centre, reach = start.value, 3 * start.error
        return (yield from minimise(pilot.binning, centre, reach, _PROFILE_TRIALS))

    def _count(self, requests: dict[int, Any]) -> dict[int, Counts]:
        self._requests |= requests
        tally = _profile_tally if self.ring.about_lenses else _joint_tally
        sums = self.runner.walk(self.ring, partial(tally, self._requests[0], self._requests[1]))
        self._last |= {part: (sums, partial(self._as_counts, part)) for part in requests}
        if (pairs := int(sums.total[PAIRS])) < LEAST_PAIRS:
            raise NoMinimumError(f"fewer than {LEAST_PAIRS} pairs" if pairs else "no pairs")
        return {
            part: self._as_counts(part, sums.total[None])[0].astype(np.int64) for part in requests
        }

    def _as_counts(self, part: int, sums: Array) -> Array:
        """Take one component out of sums (patch, quantity), as (patch, trial, 2, bin)."""
        own = np.split(sums[:, TALLY], 2, axis=1)[part]
        if self.ring.about_lenses:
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


def _middle(ring: Ring) -> float:
    return np.sqrt(ring.least * ring.most) or ring.most / 2


def _counted(ring: Ring, sums: PatchSums) -> RingFit:
    pairs, steps = sums.total[PAIRS], sums.total[STEPS]
    if not pairs:
        return RingFit(_middle(ring), note="no pairs")
    share = steps / pairs / _core.SEPARATION_STEPS
    return RingFit(ring.least + share * (ring.most - ring.least), round(pairs))


def _average(ring: Ring, sums: PatchSums) -> RingFit:
    counted, total = _counted(ring, sums), sums.total[TALLY]
    if not total[2] > 0:
        return replace(counted, note=counted.note or "the pairs do not respond to shear")
    values, left = total[:2] / total[2], total - sums.removed[:, TALLY]
    shifts = left[:, :2] / np.where(left[:, 2:3] > 1e-9 * total[2], left[:, 2:3], np.nan) - values
    scatter = (ring.second or ring.first).scatter() * (
        1 if ring.about_lenses else ring.first.scatter()
    )
    errors = np.full(2, scatter * np.sqrt(total[3]) / total[2])
    return replace(counted, values=values, errors=errors, shifts=shifts)
