"""The mean shear, and its slope against a property of the galaxies, with a jackknife."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.catalogs.copies import SLOPE
from pdfsym.catalogs.rows import Rows
from pdfsym.fitting.methods import Method
from pdfsym.statistics.reading import WEIGHT, directions_of, weighted_shapes
from pdfsym.statistics.significance import p_of_zero
from pdfsym.statistics.sky.inputs import SkyRows
from pdfsym.statistics.sky.patches import Patches, covariance
from pdfsym.statistics.sky.tomography import Tomography

from .cosmic import CosmicShear
from .inputs import PROPERTIES

MEAN = "mean"
_BINS, _TAIL = 8, 0.005
# A property varies if its range is this share of its size, or of 1.
_LEAST_RANGE = 1e-4
# What is summed, where u is the property less its typical value.
_E1, _E2, _E1U, _E2U, _R, _RU, _RUU = range(_SUMS := 7)

Lookup = Callable[[Floats], dict[str, Floats]]
"""Gives directions some of PROPERTIES."""


@dataclass(frozen=True)
class Axis:
    """The bins of one property, which have about equal errors. Its tails count as their edges."""

    edges: Floats

    @classmethod
    def of(cls, values: Floats, weights: Floats) -> "Axis | None":
        """Return None if the property is unknown, or does not vary."""
        order = np.argsort(values)[: np.count_nonzero(np.isfinite(values))]
        if not (total := weights[order].sum()) > 0:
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
        found = self.lookup(xyz) if self.lookup else {}
        found |= {key: rows[f" {key}"] for key in PROPERTIES if f" {key}" in rows.columns}
        if "snr" in found:
            found["snr"] = np.log10(np.where(found["snr"] > 0, found["snr"], np.nan))
        return found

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
        found: dict[str, Array] = {}
        for key, axis in {MEAN: None, **self.axes}.items():
            index, u = axis(values[key]) if axis else (layer, np.zeros(len(rows)))
            bins = len(axis.edges) - 1 if axis else len(self.layers)
            place = np.where((index < 0) | (layer < 0), 0, 1 + patch * bins + index)
            terms = np.broadcast_arrays(e1, e2, e1 * u, e2 * u, R, R * u, R * u * u)
            sums = [np.bincount(place, x, 1 + self.patches.count * bins)[1:] for x in terms]
            found[key] = np.transpose(sums).reshape(-1, bins, _SUMS)
        return found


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
        axes = {key: axis for key, own in values.items() if (axis := Axis.of(own, weights))}
        sums = _added(rows.chunks.map_copies(_Summer(method, patches, layers, lookup, axes)))
        held = sums[MEAN].any(axis=(1, 2))
        sums = {key: own[held] for key, own in sums.items()}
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
