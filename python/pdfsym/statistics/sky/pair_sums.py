"""Sums over the pairs in a bin of separation, taken one by one."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats
from pdfsym.statistics.records import field_of

from .patches import PatchSums
from .points import SkyPoints, without_nulls
from .runner import Runner, steps

# The sums of a bin start with these two; a tally's follow.
PAIRS, STEPS, TALLY = 0, 1, slice(2, None)
RESPONSE = slice(4, 5)  # of an average

_PAIRS_IN_STEP = 2e6


@dataclass(frozen=True)
class BinPairs:
    """The pairs between two sets of points, or within one, whose separation is in [least, most)."""

    first: SkyPoints
    second: SkyPoints | None
    least: float
    most: float
    patches: int
    pairs: float
    """A rough number of them."""
    subsets: int = 1
    """Points are split at random into this many subsets, and pair only within their own."""

    @property
    def about_lenses(self) -> bool:
        """Whether the first points are lenses."""
        return self.first.are_lenses

    def walk(self, runner: Runner, tally: Callable[[], _core.Tally]) -> PatchSums:
        """Visit every pair whose points are in the same subset."""
        rows = int(
            np.clip(
                _PAIRS_IN_STEP * len(self.first) * self.subsets / max(self.pairs, 1), 1, 1 << 24
            )
        )
        todo = steps(self.first, self.second, self.most, rows)
        builders = (
            _Index(self.subsets, self.first.null),
            _Index(self.subsets, (self.second or self.first).null),
        )
        job = _Walk(builders, self.about_lenses, self.second is None, self.least, self.most, tally)
        sums = PatchSums.zeros(self.patches, 2 + tally().size)
        for step, found in zip(todo, runner.run(job, todo), strict=True):
            sums.include(step.tile.patch, np.array([other.patch for other in step.others]), found)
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
