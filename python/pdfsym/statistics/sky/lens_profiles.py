"""From the pairs of lenses and of random points with their sources, to one profile."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add, sub

import numpy as np

from pdfsym._base.checks import Array, Floats, warn
from pdfsym.fitting.methods import Method

from .bin_fits import BinFit
from .engine import Pairs
from .estimates import Estimate
from .shared_sources import noise_modes
from .strong_lenses import SourceLayer

# A jackknife's variance is warned of if it is under this share of the shape noise, beyond so small
# a chance.
_LEAST_SEEN, _CHANCE = 0.8, 1e-4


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
            cls(own, estimate, methods, *(_weights(pairs, own) if weighed else ()))
            for pairs, own, estimate in zip(each, every, estimates, strict=True)
        ]

    @classmethod
    def stacked(cls, each: Sequence["LensProfile"]) -> "LensProfile":
        """Average those of several samples of sources, as their pairs weigh."""
        weights = np.array([own.weight for own in each])
        weights = np.where([np.isfinite(own.estimate.samples[:, 0]) for own in each], weights, 0)
        shares = _ratio(weights, weights.sum(axis=0))
        estimate = reduce(add, map(Estimate.times, (own.estimate for own in each), shares))
        fits = list(map(_together, zip(*(own.fits for own in each), strict=True)))
        methods = np.where(np.any([x.methods == "mean" for x in each], 0), "mean", each[0].methods)
        per_lens = np.sum([own.per_lens for own in each if own.per_lens is not None], axis=0)
        return cls(fits, estimate, methods, weights.sum(axis=0), per_lens)

    def boost(self, randoms: "LensProfile") -> Floats:
        """Return (1 + patches, bin): the sources about a lens, over those about a random point."""
        assert self.per_lens is not None and randoms.per_lens is not None
        return _ratio(self.per_lens, randoms.per_lens)

    def less(self, randoms: "LensProfile", boosted: bool) -> "LensProfile":
        """Take off the signal about random points, which no boost dilutes."""
        own = self.estimate.times(self.boost(randoms)) if boosted else self.estimate
        fits = [
            replace(fit, note=fit.note or (other.note and f"randoms: {other.note}"))
            for fit, other in zip(self.fits, randoms.fits, strict=True)
        ]
        return replace(self, fits=fits, estimate=own - randoms.estimate)


def _warn_if_patches_share_sources(each: Sequence[Pairs], fits: Sequence[list[BinFit]]) -> None:
    """A jackknife over lenses alone cannot see that, and then falls short even of shape noise."""
    from scipy.special import chdtri

    patches = len(each[0].engine.patches)
    tied = (Estimate.of(own, 0).tied("", x) for own, x in zip(fits, noise_modes(each), strict=True))
    resampled, noise = (
        np.diag(reduce(sub, estimates).covariance()).reshape(2, -1).sum(axis=0)
        for estimates in ((Estimate.of(own, patches) for own in fits), tied)
    )
    freedom = 2 * (patches - 1)
    if (short := resampled < _LEAST_SEEN * noise * chdtri(freedom, 1 - _CHANCE) / freedom).any():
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
