"""Patches of sky, and the jackknife over them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats, integer
from pdfsym._base.subsamples import subsample
from pdfsym.catalogs.labels import scrambled
from pdfsym.catalogs.rows import Rows
from pdfsym.statistics.reading import directions_of

from .inputs import PATCH, SkyRows

MAX_PATCHES = 1000
_QUERY_ROWS = 1 << 18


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

    @classmethod
    def join(cls, parts: Sequence["PatchSums"]) -> "PatchSums":
        """Put quantities side by side."""
        return cls(*np.concatenate([[x.first, x.second, x.within] for x in parts], axis=-1))

    def __add__(self, other: "PatchSums") -> "PatchSums":
        return PatchSums(
            self.first + other.first, self.second + other.second, self.within + other.within
        )

    def include(self, patch: int, others: Array, sums: Floats) -> None:
        """Add the sums of one patch with each of some others."""
        others = np.where(others < 0, patch, others)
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


def covariance(samples: Floats) -> Floats:
    """Return the jackknife covariance, from the values (patch, quantity) without each patch."""
    centred = samples - samples.mean(axis=0)
    return centred.T @ centred * (len(samples) - 1) / len(samples)


def independent_samples(patches: int) -> float:
    """Return what a jackknife of pairs is worth to a p-value.

    A patch shares its pairs with about six neighbours, so their samples correlate by 1/6.
    """
    return patches * 6 / 7


@dataclass(frozen=True)
class PatchChoice:
    """What a user asked for: no patches, so many, those of a column, or those about centres."""

    count: int | None = None
    column: str | None = None
    centres: Floats | None = None

    @classmethod
    def of(cls, patches: Any) -> "PatchChoice":
        """Take a number, the name of a column, a result that has patches, or None."""
        if patches is None or isinstance(patches, str):
            return cls(column=patches)
        if hasattr(patches, "patch_centres"):
            if patches.patch_centres is None:
                raise ValueError("the result that is given as patches records none")
            column = patches.patch_column
            return cls(column=column) if column else cls(centres=patches.patch_centres)
        if np.ndim(patches):
            raise ValueError(
                "patches must be a number, the name of a column or an earlier result, not an array"
            )
        return cls(integer("patches", patches, 2, MAX_PATCHES))


@dataclass(frozen=True)
class PatchMap:
    """The patches of a jackknife, as a result records them. There may be none."""

    ids: tuple[int, ...] = ()
    centres: Floats | None = None
    column: str | None = None

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def count(self) -> int:
        """The rows of a PatchSums."""
        return max(len(self), 1)

    @property
    def fields(self) -> dict[str, Any]:
        """What a result records."""
        named = {"patch_ids": self.ids, "patch_centres": self.centres, "patch_column": self.column}
        return {"patches": len(self), **named}


@dataclass(frozen=True)
class Patches:
    """Gives a point its patch: by its label if it has one, and else that of the nearest guide."""

    count: int = 1
    names: Array | None = None
    guides: Any = None
    of_guide: Array | None = None
    of_lenses: bool = False
    """Whether only lenses have labels. Sources then have no patch of their own."""

    @classmethod
    def of(cls, catalogs: Sequence[SkyRows], choice: PatchChoice) -> "Patches":
        """Take patches from a column, or by k-means on the first catalogue."""
        if choice.column is None and choice.count is None and choice.centres is None:
            return cls()
        from scipy.spatial import KDTree

        if choice.column is None:
            centres = choice.centres
            centres = _k_means(catalogs[0].subsample, choice.count) if centres is None else centres
            return cls(len(centres), None, KDTree(centres), np.arange(len(centres)))
        first = next((own for own in catalogs if PATCH in own.subsample.columns), None)
        if first is None:
            raise ValueError(f"there is no column {choice.column} to name the patches")
        names = np.unique(np.concatenate([rows.patch_names for rows in catalogs]))
        check_count(names.size)
        guides = (
            KDTree(directions_of(first.subsample)),
            np.searchsorted(names, first.subsample[PATCH]),
        )
        return cls(names.size, names, *guides, first.method is None)

    def __call__(self, rows: Rows, xyz: Floats) -> Array:
        if self.of_guide is None:
            return np.zeros(len(rows), int)
        if self.names is not None and PATCH in rows.columns:
            return np.searchsorted(self.names, rows[PATCH])
        parts = np.array_split(xyz, len(xyz) // _QUERY_ROWS + 1)  # between which Ctrl-C acts
        return self.of_guide[np.concatenate([self.guides.query(own)[1] for own in parts])]

    def mapped(self, kept: list[int], column: str | None) -> PatchMap:
        """Describe the patches that are kept."""
        guides = self.guides.data
        if self.names is None or self.of_guide is None:
            return PatchMap(tuple(scrambled(*guides[kept].view(np.int64).T).tolist()), guides[kept])
        sums = np.transpose([np.bincount(self.of_guide, axis, self.count) for axis in guides.T])
        centres = sums / np.linalg.norm(sums, axis=1, keepdims=True).clip(1e-300)
        return PatchMap(tuple(self.names[kept].tolist()), centres[kept], column)


def _k_means(rows: Rows, count: int | None) -> Floats:
    from scipy.cluster.vq import kmeans2

    count = integer("patches", count, 2, max(len(rows), 2))
    sampled = directions_of(rows.take(subsample(len(rows), 200 * count)))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # empty patches are dropped later
        return kmeans2(sampled, sampled[subsample(len(sampled), count)], 30, minit="matrix")[0]


def check_count(patches: int) -> None:
    """Refuse too few patches or too many."""
    if not 2 <= patches <= MAX_PATCHES:
        raise ValueError(f"a jackknife needs 2 to {MAX_PATCHES} patches, not {patches}")
