"""The smooth odd function of G that makes a symmetrisation a sum. docs/method.md derives it."""

from dataclasses import dataclass

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym._base.sampling import subsample
from pdfsym.catalog.rows import Shapes

_QUANTILES, _WIDEST = (0.1, 0.3, 0.6, 0.9, 0.99), 30
_ROWS = 1 << 15
# The function pays for the noise in its mean response this many times over.
_CAUTION = 400
# An rms bias of 0.3% at these shears is as bad as 5% more variance.
_SHEARS = (0.015, -0.015, 0.03j, -0.03j, 0.03, -0.03, 0.05j, -0.05j)
_BIAS_COST = 0.05 / 0.003**2


@dataclass(frozen=True)
class SmoothSign:
    """e = G φ(x), with x = |G|² and φ = Σ c_j / (x + t_j), for estimators in units of `unit`."""

    unit: float
    t: Floats
    c: Floats

    @classmethod
    def learn(cls, estimators: Shapes) -> "SmoothSign":
        """Take t from the quantiles of x, and c = Cov(e)⁻¹⟨R⟩ with a price on curvature."""
        sampled = estimators.take(subsample(len(estimators), _ROWS))
        size = np.hypot(sampled.e1, sampled.e2)
        unit = float(np.quantile(size + np.abs(sampled.R), 0.75))
        if not unit:
            return cls(1.0, np.ones(1), np.ones(1))
        sampled = sampled.weighted(1 / unit)
        # Stars, whose estimators are rounding error, set no scale.
        live = size / unit + np.abs(sampled.R) > 1e-6
        t = np.quantile((size[live] / unit) ** 2, _QUANTILES) + 1e-12
        t = np.append(t, _WIDEST * t[-1] + 1)

        def on_basis(shapes: Shapes) -> tuple[Floats, Floats]:
            x, lever = _invariants(shapes)
            phi = 1 / (x + t[:, None])
            return phi * np.sqrt(x / 2), phi * (shapes.R - phi * lever)

        (e, R), n = on_basis(sampled), len(sampled)
        ee, rr, response = e @ e.T / n, R @ R.T / n, R.mean(axis=1)
        # The bias of a shear is about a third of the change that it makes in the response.
        sheared = np.array([on_basis(sampled.unlensed(g))[1].mean(axis=1) for g in _SHEARS])
        bias = (sheared - response) / 3
        # The best single function sets the scale of shape noise in units of response.
        scatter = np.min(
            (np.diag(ee) + 1e-6 * np.diag(rr)) / (response**2 + 1e-12 * np.diag(rr) + 1e-300)
        )
        cost = ee + scatter * (_CAUTION / n * rr + _BIAS_COST * bias.T @ bias / len(bias))
        scale = np.sqrt(np.diag(cost)) + 1e-100
        c = (
            np.linalg.solve(cost / np.outer(scale, scale) + 1e-8 * np.eye(t.size), response / scale)
            / scale
        )
        return cls(unit, t, c / (c @ response or 1))

    def shapes(self, estimators: Shapes, about: complex | Array = 0) -> Shapes:
        """Return e and R = N φ + φ′ (N x + Re G² W*), expanded about a shear."""
        scaled = estimators.weighted(1 / self.unit)
        scaled = scaled.unlensed(about) if np.any(about) else scaled
        x, lever = _invariants(scaled)
        phi, fall = np.zeros((2, len(scaled)))
        for t, c in zip(self.t.tolist(), self.c.tolist(), strict=True):
            term = 1 / (x + t)
            phi += c * term
            fall += c * term * term
        R, g = scaled.R * phi - fall * lever, np.asarray(about)
        return Shapes(scaled.e1 * phi + g.real * R, scaled.e2 * phi + g.imag * R, R)


def _invariants(shapes: Shapes) -> tuple[Floats, Floats]:
    assert shapes.W is not None
    (U, V), along, across = shapes.W, shapes.e1**2, shapes.e2**2
    x = along + across
    return x, shapes.R * x + (along - across) * U + 2 * shapes.e1 * shapes.e2 * V
