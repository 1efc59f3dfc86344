"""The pair engine, which sums any two samples in bins of separation.

A statistic reads its catalogues, has the engine cut them into samples, and asks for the `Pairs` of
any two. Those give a fit in each bin, and then an `Estimate` to do its own arithmetic on.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace

import numpy as np

from pdfsym._base.checks import Array, Floats, choice, number, warn
from pdfsym._base.sampling import Seed, generator
from pdfsym._base.tasks import task_threads, thread_count
from pdfsym.catalog.catalog import Catalog
from pdfsym.fitting.methods import Method
from pdfsym.fitting.pseudo_shear import LEAST_PAIRS
from pdfsym.statistics.records import Store, has
from pdfsym_options import CorrelationOptions, TreeOptions

from . import single
from .estimates import RESPONSE, BinFit, BinPairs, Estimate, PatchChoice, PatchMap, PatchSums
from .tiles import Input, SkyPoints, Tiled, tile
from .tree import Runner, estimate_pairs, sum_cells

_COUNTED_A_SECOND, _SUMMED_A_SECOND = 1e7, 5e8
# Where `exclude` leaves less than this, the cells' small errors in what it takes off would show.
_LEAST_KEPT = 0.3


@dataclass(frozen=True)
class Budget:
    """What a bin does with more pairs than are worth taking one by one."""

    max_pairs: float | None = CorrelationOptions.max_pairs
    large: str = CorrelationOptions.large
    slop: float = TreeOptions.slop

    def __post_init__(self) -> None:
        choice("large", self.large, ("tree", "subsample", "cells"))
        number("slop", self.slop, 0, 0.125)
        if self.max_pairs is not None:
            number("max_pairs", self.max_pairs, LEAST_PAIRS)

    @property
    def pairs(self) -> float:
        """The most."""
        return self.max_pairs or np.inf


@dataclass
class PairEngine:
    """What all pairs of one statistic share: memory, workers, random numbers and patches."""

    budget: Budget
    store: Store
    runner: Runner
    rng: np.random.Generator
    patches: PatchMap = field(default_factory=PatchMap)

    @classmethod
    @contextmanager
    def started(cls, catalog: Catalog, budget: Budget, seed: Seed = 0) -> Iterator["PairEngine"]:
        """Yield an engine with a catalogue's resources. Its samples last as long as it does."""
        cores = thread_count(task_threads(catalog.threads, catalog.client))
        with Store(catalog.max_memory, cores) as store:
            yield cls(budget, store, Runner(cores, catalog.client, store.memory), generator(seed))

    def samples(
        self, inputs: Sequence[Input], patches: PatchChoice, *, singly: bool = True
    ) -> list[Tiled]:
        """Cut catalogues into their tomographic bins and into patches, which they all share.

        Unless they may be counted `singly`, their pairs can only be averaged by the tree.
        """
        threads = self.runner.threads
        tiled, self.patches = tile(inputs, patches, self.store, self.rng, threads, singly)
        return tiled

    def tomographic_pairs(
        self, tiled: Sequence[Tiled], edges: Floats
    ) -> dict[tuple[int, int], "Pairs"]:
        """Return the pairs of each two tomographic bins, within one catalogue or between two."""
        ones, others, cross = tiled[0].layers, tiled[-1].layers, len(tiled) == 2
        places = [(i, j) for i, j in np.ndindex(len(ones), len(others)) if cross or i <= j]
        ends = [(ones[i], others[j] if cross or i != j else None) for i, j in places]
        return dict(zip(places, self.pairs(ends, edges, shared=True), strict=True))

    def pairs(
        self,
        ends: Sequence[tuple[SkyPoints, SkyPoints | None]],
        edges: Floats,
        shared: bool = False,
    ) -> list["Pairs"]:
        """Return the pairs of each two samples, or within one. They may have a `shared` budget.

        `edges` are in radians, or in the radii that the lenses' geometry scales.
        """
        counts = np.array([estimate_pairs(*two, edges) for two in ends])
        budgeted = np.broadcast_to(counts.sum(axis=0), counts.shape) if shared else counts
        return [
            Pairs(*two, edges, count, total, self)
            for two, count, total in zip(ends, counts, budgeted, strict=True)
        ]


@dataclass(frozen=True, eq=False)
class Pairs:
    """The pairs between two samples, or within one, in all bins of separation."""

    first: SkyPoints
    second: SkyPoints | None
    edges: Floats
    counts: Floats
    """A rough number of them in each bin."""
    budgeted: Floats
    """The number that is held against the budget, which may be that of all redshift bins."""
    engine: PairEngine

    @property
    def is_empty(self) -> bool:
        """Whether a sample has no points."""
        return not len(self.first) or (self.second is not None and not len(self.second))

    def fit(self, method: Method) -> list[BinFit]:
        """Fit each bin."""
        if self.is_empty:
            return [replace(BinFit.of(bin_), note="no galaxies") for bin_ in self._bins]
        return method.fit(self)

    def estimate(self, fits: Sequence[BinFit], modes: Floats | None = None) -> Estimate:
        """Return the fits, each over the scale that the copies at its ends give.

        `modes` say how the sources' shape noise ties the bins, if it does.
        """
        estimate = Estimate.of(fits, len(self.engine.patches))
        estimate = estimate if modes is None else estimate.tied(self.second, modes)
        for end in (self.first, self.second or self.first):
            scale = end.scale
            if scale is not None:
                estimate = estimate.times(1 / scale.values[:, None])
                if len(scale.values) == 1:  # no jackknife sees its noise
                    estimate = estimate.with_scatter(scale, scale.noise)
        return estimate

    def responses(self, fits: Sequence[BinFit]) -> PatchSums:
        """Return the weighted response of the pairs in each bin that was fitted."""
        lacking = np.array([fit.response is None and fit.pairs > 0 for fit in fits])
        summed = dict(enumerate(fits)) | self.by_tree(lacking)
        nothing = PatchSums.zeros(self.engine.patches.count, 1)
        return PatchSums.join([fit.response or nothing for fit in summed.values()])

    def average(self) -> list[BinFit]:
        """Sum the pairs by the tree."""
        fits = self.by_tree(np.ones(len(self.counts), bool))
        return [fits[index] for index in range(len(fits))]

    def symmetrize(self, bins: int) -> list[BinFit]:
        """Count the pairs of bins within the budget, and of the others as `large` says."""
        engine, budget = self.engine, self.engine.budget
        singly = (budget.large != "tree") | (self.budgeted <= budget.pairs)
        singly &= has(self.first.subsample, "counted")
        self._announce(np.minimum(self.budgeted, budget.pairs)[singly], _COUNTED_A_SECOND)
        cells = (engine.rng, engine.store) if budget.large == "cells" else None
        fits = self.by_tree(~singly)
        return [
            fits.get(i) or single.symmetrized(bin_, bins, budget.pairs, engine.runner, cells)
            for i, bin_ in enumerate(self._bins)
        ]

    def by_tree(self, chosen: Array) -> dict[int, BinFit]:
        """Average some bins by the tree, which is exact for those within the budget."""
        engine, bins, fits = self.engine, self._bins, {}
        rough = chosen & (self.budgeted > engine.budget.pairs) & (engine.budget.slop > 0)
        exact = chosen & ~rough
        for which, slop, sampling in ((rough, engine.budget.slop, "tree"), (exact, 0, "all")):
            self._announce(self.budgeted[which & exact], _SUMMED_A_SECOND)
            runs = np.flatnonzero(np.diff(which, prepend=False, append=False)).reshape(-1, 2)
            for begin, end in runs:
                by_bin = sum_cells(bins[begin:end], slop, engine.runner)
                for i, (sums, kept) in enumerate(by_bin, begin):
                    fit = BinFit.of_average(bins[i], sums)
                    fits[i] = replace(fit, sampling=sampling, response=sums.part(RESPONSE))
                    exact[i] |= kept < _LEAST_KEPT
        return fits

    def narrow_sums(self) -> list[PatchSums]:
        """Sum bins that only serve an integral, by the tree. Few pairs are summed exactly."""
        engine, bins = self.engine, self._bins
        slop = engine.budget.slop * (self.budgeted.sum() > engine.budget.pairs)
        self._announce(self.budgeted * (slop == 0), _SUMMED_A_SECOND)
        by_bin = sum_cells(bins, slop, engine.runner, integrated=True)
        if slop and (poor := [i for i, (_, kept) in enumerate(by_bin) if kept < _LEAST_KEPT]):
            again = slice(poor[0], poor[-1] + 1)
            by_bin[again] = sum_cells(bins[again], 0, engine.runner)
        return [sums for sums, _ in by_bin]

    @property
    def _bins(self) -> list[BinPairs]:
        return [
            BinPairs(self.first, self.second, least, most, self.engine.patches.count, count)
            for least, most, count in zip(self.edges, self.edges[1:], self.counts, strict=False)
        ]

    def _announce(self, pairs: Floats, rate: float) -> None:
        hours = pairs.sum() / rate / self.engine.runner.cores / 3600
        if hours > 1:
            warn(
                f"counting {pairs.sum():.1e} pairs one by one will take about {hours:.0f} hours. "
                "To sum them with the much faster tree, lower max_pairs"
            )
