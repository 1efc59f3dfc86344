"""Patches of sky, and the jackknife over them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pdfsym._base.checks import Array, Floats, integer, warn
from pdfsym._base.subsamples import subsample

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
        """Add the sums of one patch with each of some distinct others."""
        self.first[patch] += sums.sum(axis=0)
        self.second[others] += sums
        self.within[patch] += sums[others == patch].sum(axis=0)

    def __add__(self, other: "PatchSums") -> "PatchSums":
        return PatchSums(
            self.first + other.first, self.second + other.second, self.within + other.within
        )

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


def shared_codes(columns: Sequence[Array]) -> tuple[list[Array], int]:
    """Number the distinct values of a column across catalogues, and count them."""
    distinct, codes = np.unique(np.concatenate(columns), return_inverse=True)
    ends = np.cumsum([len(column) for column in columns])
    return np.split(codes.astype(np.int32), ends[:-1]), len(distinct)


def assign_patches(
    xyz: Sequence[Floats], columns: Sequence[Array | None], patches: int | str | None
) -> tuple[list[Array], int]:
    """Return each catalogue's patches, by a column or by k-means on the first; and their number.

    A catalogue without that column follows the nearest point of the first.
    """
    from scipy.cluster.vq import kmeans2
    from scipy.spatial import KDTree

    if patches is None:
        return [np.zeros(points.shape[1], np.int32) for points in xyz], 1
    if np.ndim(patches):
        raise ValueError("patches must be a number or the name of a column, not an array")
    if isinstance(patches, str):
        if columns[0] is None:
            raise ValueError(f"there is no column {patches} to name the patches")
        having = {i: column for i, column in enumerate(columns) if column is not None}
        codes, count = shared_codes(list(having.values()))
        found, guides, names = dict(zip(having, codes, strict=True)), xyz[0].T, codes[0]
    else:
        size = xyz[0].shape[1]
        count = integer("patches", patches, 2, min(MAX_PATCHES, max(size, 2)))
        few = xyz[0].T[subsample(size, 200 * count)]
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # empty patches are dropped below
            guides = kmeans2(few, few[subsample(len(few), count)], 30, minit="matrix")[0]
        found, names = {}, np.arange(count)
    if missing := [i for i in range(len(xyz)) if i not in found]:
        tree = KDTree(guides)
        found |= {i: names[tree.query(xyz[i].T)[1]] for i in missing}

    occupied = np.unique(np.concatenate(list(found.values())))
    if not 2 <= occupied.size <= MAX_PATCHES:
        raise ValueError(f"a jackknife needs 2 to {MAX_PATCHES} patches, not {occupied.size}")
    if occupied.size < count:
        warn(f"{count - occupied.size} of {count} patches are empty, and were left out")
    renumbered = [np.searchsorted(occupied, found[i]).astype(np.int32) for i in range(len(xyz))]
    return renumbered, occupied.size
