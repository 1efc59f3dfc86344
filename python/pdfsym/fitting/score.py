"""Joint symmetrisation: a weight on all moments at once, learnt from a catalogue."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, finite_array
from pdfsym._base.columns import ESTIMATORS, EXTENDED, column_names
from pdfsym._base.results import Result
from pdfsym._base.sampling import subsample
from pdfsym._base.tasks import blocks
from pdfsym.catalog.rows import Rows, select_rows

from .solver import NoMinimumError

SOFTENING = _core.SOFTENING
DERIVATIVES = tuple(map(tuple, _core.SCORE_DERIVATIVES))
"""Orders of differentiation by (faint, elongated, resolved)."""
# A catalogue of at least so many rows learns a basis of these brightnesses, elongations and degree.
_BASES: tuple[tuple[int, tuple[float, ...], tuple[float, ...], int], ...] = (
    (20_000, (0.0, 8.0, 25.0, 80.0, 300.0, 2000.0), (0.05, 0.12, 0.3, 1.0), 2),
    (2000, (0.0, 15.0, 100.0), (0.06, 0.2, 1.0), 1),
    (200, (0.0, 30.0), (0.15, 1.0), 0),
    (0, (15.0,), (0.4,), 0),
)
# The largest basis has these elongations if it serves only one shear.
_SHARP = (0.01, 0.03, 0.08, 0.2, 1.0)
# Weights pay for the noise in their mean response this many times over. So they cannot gain more
# than about (functions / this) of the response by fitting that noise.
_CAUTION = 400
# The noise correction is first order, and what it leaves grows with the weights' curvature on the
# scale of the noise. So they pay this much for the mean square of that correction to R.
_SMOOTHING = 10.0
_BLOCK = 1 << 12
# Where weights must be linear in shear, a bias of 1e-3 at this shear is as bad as 5% more variance.
_LINEAR_TO, _BIAS_COST = 0.03, 0.05 / 1e-3**2
SCORE_COLUMNS = (*ESTIMATORS, "beta", *EXTENDED)

LEAST_BETA = 1.2
"""In units of the PSF's own scale. Nearer to 1, noise is far from a small change."""

MOST_EXCESS = 0.1
"""How far the noise stamps' power under the PSF may differ from that of white noise."""


@dataclass(frozen=True)
class Operators:
    """Where to evaluate f, and the arrays (derivative, galaxy) that give e and R from it."""

    variables: Floats
    e: Array
    R: Floats
    noise: Floats
    """The part of R that is owed to noise."""


def operators(columns: Mapping[str, Floats], about: complex | Array = 0) -> Operators:
    """Expand about a shear, so that Σe/ΣR is right to second order in the difference from it."""
    return Operators(*_core.score_operators(columns, np.asarray(about, complex)))


@dataclass(frozen=True, eq=False)
class ScoreWeights(Result):
    """f = Σ c_ijk · 1/(1 + b_i² faint) · 1/(1 + elongated/t_j²) · resolved^k.

    Any weights give an unbiased shear on any catalogue; those learnt from a like one give the
    smallest error.
    """

    brightness: tuple[float, ...]
    """Each b_i, a value of M0 over its noise."""
    elongation: tuple[float, ...]
    """Each t_j, a value of β²|G| / M0."""
    coefficients: Floats = field(repr=False)
    """Of shape (i, j, k), scaled so that R averages 1 where they were learnt."""
    linear: bool = True
    """False for the weights that `shear` learns, which hold only near one shear."""

    def to_table(self) -> Table:
        """Return a row for each basis function."""
        i, j, k = np.indices(self.coefficients.shape).reshape(3, -1)
        scales = {
            "brightness": np.take(self.brightness, i),
            "elongation": np.take(self.elongation, j),
        }
        return Table(
            {**scales, "power": k, "coefficient": self.coefficients.ravel()},
            meta={"linear": self.linear},
        )

    @classmethod
    def from_table(cls, table: Table) -> "ScoreWeights":
        """Return the weights that a table from `to_table` holds."""
        brightness, elongation = (
            tuple(dict.fromkeys(table[name].tolist())) for name in ("brightness", "elongation")
        )
        shape = (len(brightness), len(elongation), -1)
        coefficients = np.array(table["coefficient"], float).reshape(shape)
        return cls(brightness, elongation, coefficients, table.meta["linear"])

    def shapes(self, rows: Rows, about: complex | Array = 0) -> tuple[Array, Floats]:
        """Return e1 + i e2 and R, expanded about one shear or one for each row."""
        return self._applied(rows, about, with_W=False)[:2]

    def with_spin(self, rows: Rows) -> tuple[Array, Floats, Array]:
        """Return those about zero, and the part W of the response that has spin 4."""
        return self._applied(rows, 0, with_W=True)

    def _applied(
        self, rows: Rows, about: complex | Array, with_W: bool
    ) -> tuple[Array, Floats, Array]:
        e, R = np.empty(len(rows), complex), np.empty(len(rows))
        W = np.empty(len(rows) * with_W, complex)
        shears = np.asarray(about, complex)
        function = self.brightness, self.elongation, self.coefficients
        for block in blocks(len(rows), 64 * _BLOCK, "weigh", "galaxies"):
            near = shears[block] if shears.ndim else shears
            columns = rows.take(block).columns
            e[block], R[block], W[block] = _core.score_shapes(columns, near, *function, with_W)
        return e, R, W

    def on_basis(self, found: Operators, *operators: Floats) -> Floats:
        """Return real operators applied to each basis function, as (operator, function, galaxy)."""
        a, b, c = self._factors(found)
        stacked = np.array(operators)
        inner = np.zeros((3, len(stacked), *self.coefficients.shape[1:], stacked.shape[-1]))
        for index, (i, j, k) in enumerate(DERIVATIVES):
            inner[i] += stacked[:, index, None, None] * (b[j][:, None] * c[k])
        return np.einsum("din,dpjkn->pijkn", a, inner).reshape(len(stacked), -1, stacked.shape[-1])

    def _factors(self, of_rows: Operators) -> tuple[Floats, Floats, Floats]:
        """Return each variable's functions as (order of derivative, function, galaxy)."""
        faint, elongated, resolved = of_rows.variables
        powers = np.zeros((3, self.coefficients.shape[2], resolved.size))
        powers[0, 0] = 1
        for k in range(1, powers.shape[1]):
            powers[:, k] = resolved * powers[:, k - 1]
            powers[1:, k] += np.array([[1], [2]]) * powers[:2, k - 1]
        rates = np.square(self.brightness), 1 / np.square(self.elongation)
        return _rational(faint, rates[0]), _rational(elongated, rates[1]), powers


def check_weights(weights: Any) -> ScoreWeights | None:
    """Check the argument `weights`."""
    if weights is not None and not isinstance(weights, ScoreWeights):
        raise ValueError(f"weights must come from learn_weights, not be a {type(weights).__name__}")
    if weights is not None:
        finite_array("weights", weights.coefficients)
    return weights


def linear_weights(rows: Rows, given: ScoreWeights | None) -> ScoreWeights:
    """Return weights that hold where the shear varies."""
    if given is not None and not given.linear:
        raise ValueError(
            "these weights were learnt by shear(), and are biased away from one constant shear: "
            "take weights from learn_weights"
        )
    return given or learn(rows)


def learn(rows: Rows, about: complex | Array = 0, *, linear: bool = True) -> ScoreWeights:
    """Return coefficients Cov(e)⁻¹⟨R⟩, from a subsample if the rows are many.

    Sharper weights do better on a peaked PDF, but hold only near one shear. Without `linear`
    they are allowed.
    """
    sampled = subsample(len(rows))
    n, about, rows = sampled.size, np.broadcast_to(about, len(rows))[sampled], rows.take(sampled)
    _, brightness, elongation, degree = next(basis for basis in _BASES if n >= basis[0])
    if n >= _BASES[0][0] and not linear:
        elongation = _SHARP
    shape = (len(brightness), len(elongation), degree + 1)
    basis = ScoreWeights(brightness, elongation, np.empty(shape), linear)
    size = basis.coefficients.size
    (ee, rr, rough), response = np.zeros((3, size, size)), np.zeros(size)
    for block, of_block in _operators(rows, about):
        terms = of_block.e.real, of_block.e.imag, of_block.R, of_block.noise
        e1, e2, R, from_noise = basis.on_basis(of_block, *terms)
        e1, e2 = e1 - about[block].real * R, e2 - about[block].imag * R
        ee += (e1 @ e1.T + e2 @ e2.T) / (2 * n)
        rr += R @ R.T / n
        rough += from_noise @ from_noise.T / n
        response += R.sum(axis=1) / n
    if not (np.diag(rr) > 0).all():
        raise NoMinimumError("the sample does not respond to shear: it holds only stars or blanks")

    # The best single function sets the scale of shape noise in units of response.
    scatter = 1 / np.max(response**2 / np.maximum(np.diag(ee), 1e-6 * np.diag(rr)))
    cost = ee + scatter * (_CAUTION / n * rr + _SMOOTHING * rough)
    if linear:
        biases = _cubic_biases(basis, rows, about)
        cost += _BIAS_COST * scatter * biases.T @ biases
    scale = np.sqrt(np.diag(ee + scatter * rr))
    best = (
        np.linalg.solve(cost / np.outer(scale, scale) + 1e-8 * np.eye(size), response / scale)
        / scale
    )
    return replace(basis, coefficients=(best / (best @ response)).reshape(shape))


def _cubic_biases(basis: ScoreWeights, rows: Rows, about: Array) -> Floats:
    """Return what may part each function's mean e/g from its R, at shears of size _LINEAR_TO.

    One cause is the function's own curvature. The others are the second-order changes of M0 and
    M2, for which the catalogue gives only a size, 4|g|²β²N.
    """
    sampled = subsample(len(rows), 1 << 15)
    rows, about = rows.take(sampled), about[sampled]

    def response(step: complex | Array = 0, **changed: Floats) -> Floats:
        pieces = _operators(Rows(rows.columns | changed, rows.used), about + step)
        return np.sum(
            [basis.on_basis(of_block, of_block.R)[0].sum(axis=1) for _, of_block in pieces], axis=0
        )

    step = _LINEAR_TO * np.exp(2.4j * np.arange(sampled.size))
    shift = 4 * (_LINEAR_TO * rows["beta"]) ** 2 * rows["N"]
    level = response()
    curvature = (response(step) + response(-step) - 2 * level) / 4
    moved = [response(**{name: rows[name] + shift}) - level for name in ("M0", "M2")]
    return np.array([curvature, *moved]) / sampled.size


def _operators(rows: Rows, about: complex | Array) -> Iterator[tuple[slice, Operators]]:
    shears = np.broadcast_to(about, len(rows))
    for block in blocks(len(rows), _BLOCK, "weigh", "galaxies"):
        yield block, operators(rows.take(block).columns, shears[block])


def _rational(x: Floats, rates: Floats) -> Floats:
    value = 1 / (1 + rates[:, None] * x)
    slope = -rates[:, None] * value
    return np.array([value, slope * value, 2 * slope * slope * value])


def score_rows(catalog: Any, extra: tuple[str, ...] = (), allow_empty: bool = False) -> Rows:
    """Select the usable rows, refusing what the method does not handle."""
    if not set(EXTENDED) <= set(column_names(catalog)):
        raise ValueError(
            "method='score' needs the columns of extended=True, which `measure` gives by default"
        )
    rows = select_rows(catalog, (*SCORE_COLUMNS, *extra), allow_empty)
    reason = why_not_score(rows)
    if reason:
        raise ValueError(reason)
    return rows


def why_not_score(rows: Rows) -> str:
    """Say why the method cannot take some rows that have its columns; nothing, if it can."""
    ratio = rows["beta"] / rows["beta0"]
    small = np.count_nonzero(ratio < LEAST_BETA)
    if small:
        return (
            f"method='score' needs beta of at least {LEAST_BETA} times the PSF's scale beta0, but "
            f"{small} rows have as little as {ratio.min():.2f}: measure with a larger beta, or none"
        )
    excess = rows["whiteness"] - 1
    if (
        len(rows) > 1
        and abs(excess.mean()) > MOST_EXCESS + 3 * excess.std(ddof=1) / len(rows) ** 0.5
    ):
        return (
            f"method='score' needs white noise, but under the PSF the noise stamps have "
            f"{1 + excess.mean():.2f} times its power: the noise is correlated, or noise_variance "
            "is wrong. Measure with noise_power= (--noise-power)"
        )
    return ""
