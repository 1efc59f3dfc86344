"""Patches of sky, and the jackknife over them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, integer
from pdfsym._base.subsamples import subsample
from pdfsym.catalogs.rows import Rows
from pdfsym.statistics.reading import directions_of

from .inputs import PATCH, SkyRows

MAX_PATCHES = 1000


@dataclass(frozen=True)
class PatchSums:
    """Sums over pairs, as (patch, quantity): by the first's patch, the second's, and within one."""

    first: Floats
    second: Floats
    within: Floats

    @classmethod
    def zeros(cls, patches: int, size: int) -> "PatchSums":
        """Return the sums of no pairs."""
        return cls(*np.zeros((3, patches, size)))

    def include(self, patch: int, others: Array, sums: Floats) -> None:
        """Add the sums of one patch with each of some others."""
        self.first[patch] += sums.sum(axis=0)
        np.add.at(self.second, others, sums)
        self.within[patch] += sums[others == patch].sum(axis=0)

    def part(self, columns: slice) -> "PatchSums":
        """Return some of the quantities."""
        return PatchSums(self.first[:, columns], self.second[:, columns], self.within[:, columns])

    @property
    def total(self) -> Floats:
        """The sums over all pairs."""
        return self.first.sum(axis=0)

    @property
    def removed(self) -> Floats:
        """What goes when each patch is left out.

        A pair across two patches would go twice, and double its share of the variance. So only
        about 1/√2 of it goes each time, as in TreeCorr's cross_patch_weight="match".
        """
        n = len(self.first)
        across = self.first + self.second - 2 * self.within
        return self.within + across * n / (2 + np.sqrt(2) * (n - 1))


def covariance(shifts: Floats) -> Floats:
    """Return the jackknife covariance, from the changes (patch, quantity) on leaving each out."""
    centred = shifts - shifts.mean(axis=0)
    return centred.T @ centred * (len(shifts) - 1) / len(shifts)


@dataclass(frozen=True)
class Patches:
    """Gives a point its patch: by its label if it has one, and else that of the nearest guide."""

    count: int = 1
    names: Array | None = None
    guides: Any = None
    of_guide: Array | None = None

    @classmethod
    def of(cls, catalogs: Sequence[SkyRows], patches: int | str | None) -> "Patches":
        """Take patches from a column, or by k-means on the first catalogue."""
        if patches is None:
            return cls()
        from scipy.cluster.vq import kmeans2
        from scipy.spatial import KDTree

        first, xyz = catalogs[0].few, directions_of(catalogs[0].few)
        if isinstance(patches, str):
            if PATCH not in first.columns:
                raise ValueError(f"there is no column {patches} to name the patches")
            names = np.unique(np.concatenate([rows.patch_names for rows in catalogs]))
            check_count(names.size)
            return cls(names.size, names, KDTree(xyz), np.searchsorted(names, first[PATCH]))
        count = integer("patches", patches, 2, min(MAX_PATCHES, max(len(xyz), 2)))
        few = xyz[subsample(len(xyz), 200 * count)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # empty patches are dropped later
            guides = kmeans2(few, few[subsample(len(few), count)], 30, minit="matrix")[0]
        return cls(count, None, KDTree(guides), np.arange(count))

    def __call__(self, rows: Rows, xyz: Floats) -> Array:
        if self.of_guide is None:
            return np.zeros(len(rows), int)
        if self.names is not None and PATCH in rows.columns:
            return np.searchsorted(self.names, rows[PATCH])
        return self.of_guide[self.guides.query(xyz)[1]]


def check_count(patches: int) -> None:
    """Refuse too few patches or too many."""
    if not 2 <= patches <= MAX_PATCHES:
        raise ValueError(f"a jackknife needs 2 to {MAX_PATCHES} patches, not {patches}")
