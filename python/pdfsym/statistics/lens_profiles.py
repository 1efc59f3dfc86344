"""From the pairs of lenses and of random points with their sources, to one profile.

A source's shape e adds −e Σ w exp(−2iφ) to a bin, summed over its lenses. The variance goes as the
square of that sum, and not as Σ w². The two differ where the lenses lie to one side of their
sources, as along the edges of a survey. Random points have the same sum there, and take it off.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, sub
from typing import NamedTuple

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, warn
from pdfsym._base.sampling import subsample
from pdfsym._base.tasks import ordered_map
from pdfsym.catalog.positions import chord
from pdfsym.catalog.rows import Rows
from pdfsym.fitting.methods import Method

from .distances import typical_efficiency
from .pairs.engine import Pairs
from .pairs.estimates import BinFit, Estimate
from .pairs.single import indexed
from .pairs.tiles import Input, Tile
from .records import packed, records_of
from .sample import directions_of
from .sky_samples import LABELS
from .strong import OWN_R, STRENGTH, E, R, StrongGroups, W, strong_share

# The sums are taken for a subsample of the sources, which has about so many pairs, and whose size
# is within these limits. The errors are then good to about 2%.
_PAIRS, _LEAST_SOURCES, _MOST_SUMS = 2e6, 2048, 1 << 20
# A bin that the subsample hardly touches counts as independent, with the weight of so many sources.
_PRIOR_SOURCES = 5
# Pairs count as independent unless sharing changes a variance, and so an error, by more than that.
_NEGLIGIBLE = 0.04
_SUMS_AT_A_TIME = 1 << 19  # of a source in a bin, at a time
# A jackknife's variance is warned of if it is under this share of the shape noise, beyond so small
# a chance.
_LEAST_SEEN, _CHANCE = 0.8, 1e-4


def noise_modes(each: Sequence[Pairs]) -> list[Floats]:
    """Return the modes of the noise about several catalogues of lenses with the same sources.

    Each is (mode, component, bin), in units of the error that independent pairs would give.
    """
    sources, bins = each[0].second, len(each) * len(each[0].counts)
    assert sources is not None
    affordable = _PAIRS * len(sources) / max(sum(pairs.counts.sum() for pairs in each), 1)
    size = int(max(min(affordable, _MOST_SUMS / bins), _LEAST_SOURCES))
    probes = sources.subsample.take(subsample(len(sources.subsample), size))

    sums = [Sensitivities.of(pairs, probes, pairs.edges) for pairs in each]
    spin2, squares = (
        np.hstack([of_lenses.spin2 for of_lenses in sums]),
        np.hstack([x.squares for x in sums]),
    )
    variance = probes["summed"][:, 3:].astype(float)
    total, paired = np.sum(variance * squares, axis=0), np.count_nonzero(squares, axis=0)
    prior = _PRIOR_SOURCES * max(1 - len(probes) / max(len(sources), 1), 0)
    trust = np.where(total > 0, paired / np.maximum(paired + prior, 1), 0)
    terms = spin2 * np.sqrt(variance * (trust / np.where(total > 0, total, 1)))

    cov = terms.T @ terms.conj() + np.diag(1 - trust)
    sizes, vectors = np.linalg.eigh(
        cov if np.abs(cov - np.eye(bins)).max() > _NEGLIGIBLE else np.eye(bins)
    )
    modes = (vectors * np.sqrt(sizes.clip(0))).T
    modes = np.concatenate([modes, 1j * modes])
    return np.split(np.stack([modes.real, modes.imag], axis=1), len(each), axis=-1)


class Sensitivities(NamedTuple):
    """Sums over each source's lenses, as (source, bin).

    A pair has the efficiency c, the weight w that is c times the lens's, and the angle φ.
    """

    spin2: Array
    """Σ w exp(−2iφ)."""
    squares: Floats
    """Σ w²."""
    response: Floats
    """Σ w c."""
    cubes: Floats
    """Σ w c³."""
    spin4: Array
    """Σ w c exp(−4iφ)."""

    @classmethod
    def of(cls, pairs: Pairs, sources: Array, edges: Floats) -> "Sensitivities":
        """Take records of some sources, and the edges of some of the pairs' bins."""
        total, xyz = np.zeros((len(sources), len(edges) - 1, 7)), sources["xyz"].T.copy()

        def of_tile(tile: Tile) -> tuple[Array, Floats | float]:
            reach = chord(edges[-1] * tile.scale)
            low, high = tile.box[0, :, None] - reach, tile.box[1, :, None] + reach
            near = np.flatnonzero(((low <= xyz) & (xyz <= high)).all(axis=0))
            if not near.size:
                return near, 0.0
            records = records_of(tile.bundle)
            lenses = indexed(records, np.pad(records["summed"], ((0, 0), (0, 1))))
            nearby = indexed(sources.take(near), np.zeros((len(near), 5), np.float32))
            return near, _core.sum_sensitivities(lenses, nearby, edges.tolist())

        for near, sums in ordered_map(of_tile, pairs.first.tiles, pairs.engine.runner.threads):
            total[near] += sums
        cosine, sine, squares, response, cubes, cosine4, sine4 = total.transpose(2, 0, 1)
        return cls(cosine - 1j * sine, squares, response, cubes, cosine4 - 1j * sine4)


@dataclass(frozen=True)
class SourceLayer:
    """One tomographic bin of the sources, which are read again if their shear is strong."""

    given: Input
    layer: int

    def to_all_orders(self, pairs: Pairs, weak: Estimate, method: Method) -> tuple[Estimate, Array]:
        """Return the shear about some lenses with its correction, and each bin's method."""
        assert pairs.second is not None
        rows = self.given.rows
        errors = np.sqrt(np.diag(weak.covariance())).reshape(2, -1)
        efficiency = typical_efficiency(pairs.first.subsample, pairs.second.subsample)
        size, error = efficiency * np.hypot(*weak.values), efficiency * errors.max(axis=0)
        share = strong_share(method, size, error) * method.can_be_exact(rows.chunks.holds_copies)
        method.warn_if_strong(size * (share == 0), error)
        strong = StrongGroups.of(method, rows.subsample, share)
        if strong is None:
            return weak, np.full(len(share), method.name)

        chunks = rows.chunks.map_copies(_records, self.given, self.layer, strong)
        sums = sum(_sums(pairs, records, strong) for chunk in chunks for records in chunk)
        scale = 1.0 if pairs.second.scale is None else pairs.second.scale.values[0]
        bins = strong.groups
        g, exact_errors, stretch = strong.solved(
            np.asarray(sums), [1, 1j] @ weak.values[:, bins], errors[:, bins], scale
        )
        if weak.jackknife is None:  # its errors take the shear itself for shape noise
            stretch = exact_errors / np.maximum(errors[:, bins], 1e-300)
        exact = weak.moved(bins, np.array([g.real, g.imag]), stretch)
        return exact, np.where(share > 0, strong.method.name, method.name)


def _records(rows: Rows, given: Input, layer: int, strong: StrongGroups) -> list[Array]:
    return [
        packed(
            xyz=directions_of(some),
            geometry=given.geometry and given.geometry(some),
            labels=some.columns.get(LABELS),
            terms=terms.T,
            block=blocks,
        ).compress(given.tomography(some) == layer)
        for some, terms, blocks in strong.terms(rows)
    ]


def _sums(pairs: Pairs, records: Array, strong: StrongGroups) -> Array | float:
    """Return (term, strong bin, block), in the axes of each pair's tangent."""
    first, last = strong.groups[[0, -1]]
    edges: Floats = pairs.edges[first : last + 2]
    total: Array | float = 0.0
    for some in np.array_split(records, len(records) * len(edges) // _SUMS_AT_A_TIME + 1):
        sums = Sensitivities.of(pairs, some, edges)
        source, index = np.nonzero(sums.response[:, strong.groups - first])
        at = source, strong.groups[index] - first
        terms = some["terms"][source].T
        terms[E] *= -sums.spin2[at]
        terms[W] *= sums.spin4[at]
        terms[[OWN_R, R]] *= sums.response[at]
        terms[STRENGTH] *= sums.cubes[at]
        total = total + strong.added(terms, index, some["block"][source])
    return total


@dataclass(frozen=True)
class LensProfile:
    """The shear about one catalogue of lenses or random points, from one or more samples."""

    fits: list[BinFit]
    estimate: Estimate
    methods: Array
    weight: Floats | None = None
    """(1 + patches, bin): the weighted response of the pairs, and then without each patch."""
    per_lens: Floats | None = None
    """Likewise, for a lens of unit weight. A patch here goes with all pairs of its lenses."""

    @classmethod
    def each_of(
        cls, each: Sequence[Pairs], sources: SourceLayer, method: Method, weighed: bool
    ) -> list["LensProfile"]:
        """Fit the pairs of one sample of sources with lenses, and then with any random points."""
        every = [pairs.fit(method) for pairs in each]
        is_resampled = len(each[0].engine.patches) > 0
        modes = [None] * len(each) if is_resampled else noise_modes(each)
        if each[0].second is not None and any(tile.patch < 0 for tile in each[0].second.tiles):
            _warn_if_patches_share_sources(each, every)
        estimates = list(map(Pairs.estimate, each, every, modes))
        estimates[0], methods = sources.to_all_orders(each[0], estimates[0], method)
        return [
            cls(fits, estimate, methods, *(_weights(pairs, fits) if weighed else ()))
            for pairs, fits, estimate in zip(each, every, estimates, strict=True)
        ]

    @classmethod
    def stacked(cls, each: Sequence["LensProfile"]) -> "LensProfile":
        """Average those of several samples of sources, as their pairs weigh."""
        weights = np.array([profile.weight for profile in each])
        weights = np.where(
            [np.isfinite(profile.estimate.samples[:, 0]) for profile in each], weights, 0
        )
        shares = _ratio(weights, weights.sum(axis=0))
        estimate = reduce(add, map(Estimate.times, (profile.estimate for profile in each), shares))
        fits = list(map(_together, zip(*(profile.fits for profile in each), strict=True)))
        methods = np.where(np.any([x.methods == "mean" for x in each], 0), "mean", each[0].methods)
        per_lens = np.sum(
            [profile.per_lens for profile in each if profile.per_lens is not None], axis=0
        )
        return cls(fits, estimate, methods, weights.sum(axis=0), per_lens)

    def boost(self, randoms: "LensProfile") -> Floats:
        """Return (1 + patches, bin): the sources about a lens, over those about a random point."""
        assert self.per_lens is not None and randoms.per_lens is not None
        return _ratio(self.per_lens, randoms.per_lens)

    def less(self, randoms: "LensProfile", boosted: bool) -> "LensProfile":
        """Take off the signal about random points, which no boost dilutes."""
        signal = self.estimate.times(self.boost(randoms)) if boosted else self.estimate
        fits = [
            replace(fit, note=fit.note or (other.note and f"randoms: {other.note}"))
            for fit, other in zip(self.fits, randoms.fits, strict=True)
        ]
        return replace(self, fits=fits, estimate=signal - randoms.estimate)


def _warn_if_patches_share_sources(each: Sequence[Pairs], fits: Sequence[list[BinFit]]) -> None:
    """A jackknife over lenses alone cannot see that, and then falls short even of shape noise."""
    from scipy.special import chdtri

    patches = len(each[0].engine.patches)
    tied = (
        Estimate.of(of_lenses, 0).tied("", x)
        for of_lenses, x in zip(fits, noise_modes(each), strict=True)
    )
    resampled, noise = (
        np.diag(reduce(sub, estimates).covariance()).reshape(2, -1).sum(axis=0)
        for estimates in ((Estimate.of(fit, patches) for fit in fits), tied)
    )
    freedom = 2 * (patches - 1)
    short = resampled < _LEAST_SEEN * noise * chdtri(freedom, 1 - _CHANCE) / freedom
    if short.any():
        warn(
            f"in {short.sum()} bins the jackknife's error is under that of shape noise alone, by a "
            f"factor of up to {np.sqrt(np.max(noise[short] / resampled[short])):.1f}, because the "
            "lenses' patches share their sources. Make each patch a compact region that is wider "
            "than the bins"
        )


def _weights(pairs: Pairs, fits: Sequence[BinFit]) -> tuple[Floats, Floats]:
    assert pairs.second is not None
    sums, patches, tiles = pairs.responses(fits), pairs.engine.patches, pairs.first.tiles
    lenses = np.bincount([t.patch for t in tiles], [t.response for t in tiles], patches.count)

    def left(total: Array, removed: Array) -> Floats:
        return np.vstack([total, total - removed[: len(patches)]])

    scale = np.ones(1) if pairs.second.scale is None else np.nan_to_num(pairs.second.scale.values)
    per_lens = _ratio(left(sums.total, sums.first), left(lenses.sum(), lenses[:, None]))
    return scale[:, None] * left(sums.total, sums.removed), scale[0] * per_lens


def _ratio(top: Floats, bottom: Floats) -> Floats:
    return top / np.where(bottom > 0, bottom, np.nan)


def _together(fits: Sequence[BinFit]) -> BinFit:
    """Return the pairs of one bin of several samples, and their mean separation."""
    counts = [fit.pairs for fit in fits]
    largest = fits[int(np.argmax(counts))]
    if not sum(counts):
        return largest
    separation = float(np.average([fit.separation for fit in fits], weights=counts))
    note = largest.note if all(fit.note for fit in fits) else ""
    return replace(largest, separation=separation, pairs=sum(counts), note=note)
