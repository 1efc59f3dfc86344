"""From sums over pairs to estimates, with their jackknife over patches of sky."""

import warnings
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, integer
from pdfsym._base.sampling import subsample
from pdfsym.catalog.rows import Rows, scrambled
from pdfsym.statistics.sample import directions_of
from pdfsym.statistics.sky_samples import PATCH, SkyRows

if TYPE_CHECKING:
    from .tiles import SkyPoints

MAX_PATCHES = 1000
_QUERY_ROWS = 1 << 18
PLUS_MINUS = np.array([[1, 1], [1, -1]])
"""Takes the tangential and cross products to ξ+ and ξ−, and those to E and B."""
# The sums of a bin start with these two; a tally's follow.
PAIRS, STEPS, TALLY = 0, 1, slice(2, None)

RESPONSE = slice(4, 5)  # of an average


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
        first = next((catalog for catalog in catalogs if PATCH in catalog.subsample.columns), None)
        if first is None:
            raise ValueError(f"there is no column {choice.column} to name the patches")
        names = np.unique(
            np.concatenate([chunk.patches for rows in catalogs for chunk in rows.labels])
        )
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
        return self.of_guide[np.concatenate([self.guides.query(part)[1] for part in parts])]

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


@dataclass(frozen=True)
class BinPairs:
    """The pairs between two sets of points, or within one, whose separation is in [least, most)."""

    first: "SkyPoints"
    second: "SkyPoints | None"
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


@dataclass(frozen=True)
class BinFit:
    """The components, and how they were found."""

    separation: float
    pairs: int = 0
    sampling: str = "all"
    fraction: float = 1.0
    values: Floats = field(default_factory=lambda: np.full(2, np.nan))
    errors: Floats = field(default_factory=lambda: np.full(2, np.nan))
    """From shape noise, if all pairs are independent."""
    shifts: Floats | float = np.nan
    """The change (patch, component) on leaving each patch out."""
    note: str = ""
    response: PatchSums | None = None
    """The weighted response of the pairs, if the tree summed it."""

    @classmethod
    def of(cls, bin_: BinPairs, sums: PatchSums | None = None) -> "BinFit":
        """Start from the number of a bin's pairs, and their mean separation."""
        if sums is None or sums.total[PAIRS] < 0.5:
            return cls(
                np.sqrt(bin_.least * bin_.most) or bin_.most / 2,
                note="" if sums is None else "no pairs",
            )
        share = np.clip(sums.total[STEPS] / sums.total[PAIRS] / _core.SEPARATION_STEPS, 0, 1)
        return cls(bin_.least + share * (bin_.most - bin_.least), round(sums.total[PAIRS]))

    @classmethod
    def of_average(cls, bin_: BinPairs, sums: PatchSums) -> "BinFit":
        """Divide by the response. The last of the sums is their variance."""
        counted, total = cls.of(bin_, sums), sums.total[TALLY]
        if not (counted.pairs and total[2] > 0):
            return replace(counted, note=counted.note or "the pairs do not respond to shear")
        values, left = total[:2] / total[2], total - sums.removed[:, TALLY]
        response = np.where(left[:, 2:3] > 1e-9 * total[2], left[:, 2:3], np.nan)
        errors = np.full(2, np.sqrt(abs(total[3])) / total[2])
        return replace(
            counted, values=values, errors=errors, shifts=left[:, :2] / response - values
        )


@dataclass(frozen=True)
class Estimate:
    """Each operation acts on the values, the jackknife's samples and the noise alike."""

    samples: Floats
    """(1 + patches, component, bin): the values, and then those without each patch."""
    variance: Floats
    """(component, component, bin): of noise that is independent from bin to bin."""
    modes: dict[Hashable, Floats] = field(default_factory=dict)
    """For each cause of noise that ties bins: (mode, component, bin), what one sigma of it adds."""

    @classmethod
    def of(cls, fits: Sequence[BinFit], patches: int) -> "Estimate":
        """Take the fits of bins. With patches, the jackknife sees their shape noise."""
        values, errors = (np.transpose([getattr(f, k) for f in fits]) for k in ("values", "errors"))
        if not patches:
            return cls(values[None], np.eye(2)[..., None] * errors**2)
        shifts = np.stack([np.broadcast_to(fit.shifts, (patches, 2)) for fit in fits], axis=-1)
        return cls(np.concatenate([values[None], values + shifts]), np.zeros((2, *values.shape)))

    @classmethod
    def join(cls, parts: Sequence["Estimate"]) -> "Estimate":
        """Put the bins of several one after another."""
        ends = np.cumsum([0, *(part.values.shape[1] for part in parts)])
        modes: dict[Hashable, Floats] = {}
        for part, begin, end in zip(parts, ends, ends[1:], strict=False):
            for cause, of_cause in part.modes.items():
                modes.setdefault(cause, np.zeros((len(of_cause), 2, ends[-1])))[..., begin:end] = (
                    of_cause
                )
        samples = np.concatenate([part.samples for part in parts], axis=-1)
        return cls(samples, np.concatenate([part.variance for part in parts], axis=-1), modes)

    @property
    def values(self) -> Floats:
        """(component, bin)."""
        return self.samples[0]

    @property
    def jackknife(self) -> Floats | None:
        """(patch, value), in the order of the covariance."""
        return self.samples[1:].reshape(-1, self.values.size) if len(self.samples) > 1 else None

    def covariance(self) -> Floats:
        """Return that of all bins of the first component, then those of the second."""
        n = self.values.shape[1]
        cov = np.zeros((2 * n, 2 * n)) if self.jackknife is None else covariance(self.jackknife)
        bins = np.arange(n)
        cov.reshape(2, n, 2, n)[:, bins, :, bins] += self.variance.transpose(2, 0, 1)
        if self.modes:
            modes = np.nan_to_num(np.concatenate(list(self.modes.values()))).reshape(-1, 2 * n)
            cov += modes.T @ modes
        return cov

    def tied(self, cause: Hashable, correlated: Floats) -> "Estimate":
        """Spread the independent noise over modes, which are given for errors of 1."""
        errors = np.sqrt(np.einsum("ccb->cb", self.variance))
        modes = self.modes | {cause: correlated * errors}
        return Estimate(self.samples, 0 * self.variance, modes)

    def with_scatter(self, cause: Hashable, share: float) -> "Estimate":
        """Add noise that moves all values by one share of themselves."""
        of_cause = self.modes.get(cause, 0) + share * self.values[None]
        return replace(self, modes=self.modes | {cause: of_cause})

    def times(self, factor: Any) -> "Estimate":
        """Multiply by a number, or by (1 or 1 + patches, 1 or bins). NaN times 0 is 0."""
        factors = np.atleast_2d(factor)[:, None]

        def scaled(values: Floats, by: Floats) -> Floats:
            return np.where(by == 0, 0, values * by)

        modes = {cause: scaled(of_cause, factors[0]) for cause, of_cause in self.modes.items()}
        return Estimate(
            scaled(self.samples, factors), scaled(self.variance, factors[0] ** 2), modes
        )

    def moved(self, bins: Array, values: Floats, stretch: Floats) -> "Estimate":
        """Give some bins other values, and stretch their noise. Both are (component, bin)."""
        centre, factors = self.values.copy(), np.ones(self.values.shape)
        centre[:, bins], factors[:, bins] = values, stretch
        samples = centre + (self.samples - self.values) * factors
        modes = {cause: of_cause * factors for cause, of_cause in self.modes.items()}
        return Estimate(samples, self.variance * factors * factors[:, None], modes)

    def mixed(self, matrix: Any) -> "Estimate":
        """Return `matrix` times the components."""
        mixing = np.array(matrix, float)
        variance = np.einsum("ac,cdb,ed->aeb", mixing, self.variance, mixing)
        modes = {cause: mixing @ of_cause for cause, of_cause in self.modes.items()}
        return Estimate(mixing @ self.samples, variance, modes)

    def integrated(self, weights: Floats, cause: Hashable) -> "Estimate":
        """Sum over the bins, with weights (new component, new bin, component, bin).

        The noise that was independent then ties the new bins, under the name `cause`.
        """
        cov = np.einsum("ancb,cdb,emdb->anem", weights, self.variance, weights, optimize=True)
        size = weights.shape[0] * weights.shape[1]
        sizes, vectors = np.linalg.eigh(cov.reshape(size, size))
        noise = (vectors * np.sqrt(sizes.clip(0))).T.reshape(size, *weights.shape[:2])
        samples, *modes = (
            np.tensordot(values, weights, ((1, 2), (2, 3)))
            for values in (self.samples, *self.modes.values())
        )
        tied = dict(zip(self.modes, modes, strict=True)) | {cause: noise}
        return Estimate(samples, np.zeros((2, *weights.shape[:2])), tied)

    def __add__(self, other: "Estimate") -> "Estimate":
        modes = self.modes | {
            k: of_cause + self.modes.get(k, 0) for k, of_cause in other.modes.items()
        }
        return Estimate(self.samples + other.samples, self.variance + other.variance, modes)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + other.times(-1)
