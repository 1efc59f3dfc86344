"""The mean shear and its slopes, with errors from a jackknife and from cosmic shear."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.catalog.copies import SLOPE
from pdfsym.catalog.positions import ARCMINUTE
from pdfsym.catalog.rows import Rows
from pdfsym.fitting.methods import Method
from pdfsym.statistics.mode_integrals import POWER_LAW, XI_SLOPE
from pdfsym.statistics.modes import Cosebis
from pdfsym.statistics.pairs.estimates import Patches, covariance
from pdfsym.statistics.sample import WEIGHT, directions_of, weighted_shapes
from pdfsym.statistics.significance import p_of_zero, whitener
from pdfsym.statistics.sky_samples import SkyRows, Tomography

from .sample import PROPERTIES

USUAL_AMPLITUDE = 1.3e-4
"""ξ+ at 1′ in ΛCDM, for sources near z = 0.8."""
# ξ+ bends below its power law at this many arcminutes. It is then within 25% of that of CCL from
# 1′ to 300′.
_BEND, _STEEPER = 130, 1.5
# Surveys and their bins differ from what is expected by about this share.
_SPREAD = 0.7
MEAN = "mean"
_BINS, _TAIL = 8, 0.005
# A property varies if its range is this share of its size, or of 1.
_LEAST_RANGE = 1e-4
# What is summed, where u is the property less its typical value.
_SUMS = 7
_E1, _E2, _E1U, _E2U, _R, _RU, _RUU = range(_SUMS)

Lookup = Callable[[Floats], dict[str, Floats]]
"""Gives directions some of PROPERTIES."""


@dataclass(frozen=True)
class CosmicShear:
    """A ξ+ of the usual shape."""

    amplitude: float
    """ξ+ at 1′."""

    def given(self, modes: Cosebis, rows: Array | slice = slice(None)) -> "CosmicShear":
        """Return the likeliest amplitude, from this one as a prior and from some measured modes.

        It is fitted to E − B, to which a constant, or a pattern of equal E and B, hardly adds.
        """
        if not self.amplitude:
            return self
        excess, count = (modes.E - modes.B)[rows], len(modes.E)
        white = whitener(2 * modes.cov[count:, count:][rows][:, rows], np.isfinite(excess))
        model, measured = np.nan_to_num([modes.predict(*POWER_LAW)[0][rows], excess]) @ white.T
        prior = (_SPREAD * self.amplitude) ** -2
        return CosmicShear(
            max((model @ measured + prior * self.amplitude) / (model @ model + prior), 0)
        )

    def covariance(self, responses: Array, centres: Floats) -> Floats:
        """Return what correlations between patches add to the covariance of some statistics.

        Statistic s gains Re(responses[patch, s]* g) from a shear g in a patch.
        """
        from scipy.spatial.distance import pdist, squareform

        theta = pdist(centres).clip(1e-9) / ARCMINUTE
        xi = squareform(self.amplitude * theta**-XI_SLOPE / (1 + (theta / _BEND) ** _STEEPER))
        sizes, vectors = np.linalg.eigh((responses.conj().T @ xi @ responses).real / 2)
        return vectors * sizes.clip(0) @ vectors.T


@dataclass(frozen=True)
class Axis:
    """The bins of one property, which have about equal errors. Its tails count as their edges."""

    edges: Floats

    @classmethod
    def of(cls, values: Floats, weights: Floats) -> "Axis | None":
        """Return None if the property is unknown, or does not vary."""
        order = np.argsort(values)[: np.count_nonzero(np.isfinite(values))]
        total = weights[order].sum()
        if not total > 0:
            return None
        shares = np.linspace(0, 1, _BINS + 1).clip(_TAIL, 1 - _TAIL)
        at = np.searchsorted(weights[order].cumsum(), shares * total)
        edges = np.unique(values[order][at]).astype(float)
        varies = np.ptp(edges) > _LEAST_RANGE * min(np.abs(edges).max(), 1)
        return cls(edges) if varies else None

    @property
    def middle(self) -> float:
        """A typical value."""
        return float(np.median(self.edges))

    def __call__(self, values: Floats) -> tuple[Array, Floats]:
        """Return each value's bin, or −1 if it is unknown, and its u."""
        index = np.where(np.isnan(values), -1, np.searchsorted(self.edges[1:-1], values, "right"))
        return index, np.nan_to_num(values.clip(self.edges[0], self.edges[-1]) - self.middle)


@dataclass(frozen=True)
class _Summer:
    """Sums a chunk as (patch, bin, sum): for each property, and for the tomographic bins."""

    method: Method
    patches: Patches
    layers: Tomography
    lookup: Lookup | None
    axes: dict[str, Axis]

    def properties(self, rows: Rows, xyz: Floats) -> dict[str, Floats]:
        by_name = self.lookup(xyz) if self.lookup else {}
        by_name |= {key: rows[f" {key}"] for key in PROPERTIES if f" {key}" in rows.columns}
        if "snr" in by_name:
            by_name["snr"] = np.log10(np.where(by_name["snr"] > 0, by_name["snr"], np.nan))
        return by_name

    def __call__(self, rows: Rows) -> dict[str, Floats]:
        shapes, sheared = weighted_shapes(self.method, rows), rows.sheared
        if sheared is None:
            return self._sums(rows, shapes.e1, shapes.e2, shapes.R)
        slopes = sheared[SLOPE] * sheared.columns.get(WEIGHT, 1) / 2
        parts = self._sums(rows, shapes.e1, shapes.e2, 0), self._sums(sheared, 0, 0, slopes)
        return _added(parts)

    def _sums(self, rows: Rows, e1: Any, e2: Any, R: Any) -> dict[str, Floats]:
        xyz, layer = directions_of(rows), self.layers(rows)
        patch, values = self.patches(rows, xyz), self.properties(rows, xyz)
        totals: dict[str, Array] = {}
        for key, axis in {MEAN: None, **self.axes}.items():
            index, u = axis(values[key]) if axis else (layer, np.zeros(len(rows)))
            bins = len(axis.edges) - 1 if axis else len(self.layers)
            place = np.where((index < 0) | (layer < 0), 0, 1 + patch * bins + index)
            terms = np.broadcast_arrays(e1, e2, e1 * u, e2 * u, R, R * u, R * u * u)
            sums = [np.bincount(place, x, 1 + self.patches.count * bins)[1:] for x in terms]
            totals[key] = np.transpose(sums).reshape(-1, bins, _SUMS)
        return totals


def _added(parts: Iterable[dict[str, Floats]]) -> dict[str, Floats]:
    total: dict[str, Any] = {}
    for part in parts:
        total = {key: total.get(key, 0) + sums for key, sums in part.items()}
    return total


@dataclass(frozen=True)
class Trends:
    """Sums (patch, bin, sum) of a catalogue, for MEAN and for each property that varies."""

    sums: dict[str, Floats]
    axes: dict[str, Axis]
    known: set[str]
    """The properties that it has."""
    centres: Floats
    cosmic: CosmicShear

    @classmethod
    def of(
        cls,
        rows: SkyRows,
        layers: Tomography,
        patches: Patches,
        lookup: Lookup | None,
        cosmic: CosmicShear,
    ) -> "Trends":
        """Read the catalogue once."""
        assert rows.method is not None
        method = rows.method.settled(rows.subsample).averaged(rows.subsample)
        shapes = weighted_shapes(method, rows.subsample)
        values = _Summer(method, patches, layers, lookup, {}).properties(
            rows.subsample, directions_of(rows.subsample)
        )
        weights = np.abs(shapes.R) * (layers(rows.subsample) >= 0)
        axes = {key: axis for key, column in values.items() if (axis := Axis.of(column, weights))}
        sums = _added(rows.chunks.map_copies(_Summer(method, patches, layers, lookup, axes)))
        held = sums[MEAN].any(axis=(1, 2))
        sums = {key: total[held] for key, total in sums.items()}
        return cls(sums, axes, set(values), patches.guides.data[held], cosmic)

    @property
    def shares(self) -> Floats:
        """Of each patch in the response."""
        R = self.sums[MEAN][..., _R].sum(axis=1)
        return R / R.sum()

    def mean(self, layer: int | None = None, cosmic: CosmicShear | None = None) -> dict[str, Any]:
        """Return the mean shear of all galaxies, or of a tomographic bin with its own lensing."""
        sums = self.sums[MEAN].sum(axis=1) if layer is None else self.sums[MEAN][:, layer]
        left = _without_each(sums)
        g = left[:, _E1 : _E2 + 1] / _positive(left[:, _R, None])
        more = (cosmic or self.cosmic).covariance(
            np.outer(sums[:, _R] / _positive(left[0, _R]), [1, 1j]), self.centres
        )
        cov = covariance(g[1:]) + more
        return {
            "g": g[0],
            "g_err": np.sqrt(np.diag(cov)),
            "cosmic_err": np.sqrt(np.diag(more)),
            "p_value": p_of_zero(g[0], cov, int(sums.any(axis=1).sum())),
        }

    def slopes(self, keys: tuple[str, str]) -> dict[str, Any]:
        """Fit g1 against the first property and g2 against the second, and test for no slope.

        The test is of Σ e (u − ū), which the noise of the response cannot hide.
        """
        lines = [self._line(key, i) for i, key in enumerate(keys) if key in self.axes]
        cov = covariance(np.transpose([line.tilts[1:] for line in lines]))
        cov += self.cosmic.covariance(np.transpose([x.responses for x in lines]), self.centres)
        errors = np.sqrt(np.diag(cov))
        return {
            "lines": [line.numbers(error) for line, error in zip(lines, errors, strict=True)],
            "p_value": p_of_zero(np.array([x.tilts[0] for x in lines]), cov, len(self.centres)),
        }

    def _line(self, key: str, component: int) -> "_Line":
        return _Line(key, component, self.sums[key], self.axes[key].middle)


@dataclass(frozen=True)
class _Line:
    """One component of the shear against one property."""

    key: str
    component: int
    sums: Floats
    middle: float

    @property
    def tilts(self) -> Floats:
        """Σ e (u − ū) of all patches, and then without each."""
        left = _without_each(self.sums.sum(axis=1)).T
        return left[_E1U + self.component] - left[_E1 + self.component] * left[_RU] / _positive(
            left[_R]
        )

    @property
    def responses(self) -> Array:
        """Of that sum to a shear in each patch."""
        R, Ru = self.sums.sum(axis=1).T[[_R, _RU]]
        return np.nan_to_num(Ru - R * Ru.sum() / _positive(R.sum())) * 1j**self.component

    def numbers(self, tilt_error: float) -> dict[str, Any]:
        total, left = self.sums.sum(axis=(0, 1)), _without_each(self.sums)
        mean, u = total[[_E1 + self.component, _RU]] / _positive(total[_R])
        spread = _positive(total[_RUU] - u * total[_RU])
        g = left[..., _E1 + self.component] / _positive(left[..., _R])
        return {
            "property": self.key,
            "component": self.component + 1,
            "slope": self.tilts[0] / spread,
            "slope_err": tilt_error / spread,
            "mean": [self.middle + u, mean],
            "at": self.middle + left[0, :, _RU] / _positive(left[0, :, _R]),
            "g": g[0],
            "g_err": np.sqrt(np.diag(covariance(g[1:]))),
        }


def _without_each(sums: Floats) -> Floats:
    """Return the total of some patches, and then that without each."""
    total = sums.sum(axis=0, keepdims=True)
    return np.concatenate([total, total - sums])


def _positive(response: Any) -> Floats:
    return np.where(response > 0, response, np.nan)
