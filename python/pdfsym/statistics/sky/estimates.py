"""Two components in many bins, with what gives their covariance, and arithmetic on those."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats

from .bin_fits import BinFit
from .patches import covariance

PLUS_MINUS = np.array([[1, 1], [1, -1]])
"""Takes the tangential and cross products to ξ+ and ξ−, and those to E and B."""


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
            for cause, own in part.modes.items():
                modes.setdefault(cause, np.zeros((len(own), 2, ends[-1])))[..., begin:end] = own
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
        own = self.modes.get(cause, 0) + share * self.values[None]
        return replace(self, modes=self.modes | {cause: own})

    def times(self, factor: Any) -> "Estimate":
        """Multiply by a number, or by (1 or 1 + patches, 1 or bins). NaN times 0 is 0."""
        factors = np.atleast_2d(factor)[:, None]

        def scaled(values: Floats, by: Floats) -> Floats:
            return np.where(by == 0, 0, values * by)

        modes = {cause: scaled(own, factors[0]) for cause, own in self.modes.items()}
        return Estimate(
            scaled(self.samples, factors), scaled(self.variance, factors[0] ** 2), modes
        )

    def moved(self, bins: Array, values: Floats, stretch: Floats) -> "Estimate":
        """Give some bins other values, and stretch their noise. Both are (component, bin)."""
        centre, factors = self.values.copy(), np.ones(self.values.shape)
        centre[:, bins], factors[:, bins] = values, stretch
        samples = centre + (self.samples - self.values) * factors
        modes = {cause: own * factors for cause, own in self.modes.items()}
        return Estimate(samples, self.variance * factors * factors[:, None], modes)

    def mixed(self, matrix: Any) -> "Estimate":
        """Return `matrix` times the components."""
        mixing = np.array(matrix, float)
        variance = np.einsum("ac,cdb,ed->aeb", mixing, self.variance, mixing)
        modes = {cause: mixing @ own for cause, own in self.modes.items()}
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
            np.tensordot(own, weights, ((1, 2), (2, 3)))
            for own in (self.samples, *self.modes.values())
        )
        tied = dict(zip(self.modes, modes, strict=True)) | {cause: noise}
        return Estimate(samples, np.zeros((2, *weights.shape[:2])), tied)

    def __add__(self, other: "Estimate") -> "Estimate":
        modes = self.modes | {k: own + self.modes.get(k, 0) for k, own in other.modes.items()}
        return Estimate(self.samples + other.samples, self.variance + other.variance, modes)

    def __sub__(self, other: "Estimate") -> "Estimate":
        return self + other.times(-1)
