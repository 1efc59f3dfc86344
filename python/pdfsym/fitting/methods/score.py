"""Joint symmetrisation, as an average of each galaxy's e and R."""

from dataclasses import dataclass, replace
from typing import Any, Self

from pdfsym._base.checks import Array
from pdfsym._base.subsamples import subsample
from pdfsym.catalogs.rows import Rows
from pdfsym.catalogs.shapes import Shapes
from pdfsym.fitting.ratio import RatioSums
from pdfsym.fitting.score.catalogs import score_rows
from pdfsym.fitting.score.weights import ScoreWeights, learn, linear_weights

from .base import Method

# A step of this size leaves an error of about its cube.
_SMALL_STEP = 0.003
_MOST_STEPS, _MOST_SHEAR = 20, 0.1
# Smooth weights are learnt from this many rows. They serve for a first step, and for a strong
# shear, which weights with more freedom would partly fit away.
_FEW_ROWS = 1000


@dataclass(frozen=True)
class Score(Method):
    """Without weights, it learns them from the rows."""

    name = "score"
    tested_to = 0.12

    about: complex | Array | None = None
    """The shear to expand about. None is zero, with weights that hold where the shear varies."""

    def select(self, catalog: Any, extra: tuple[str, ...] = (), allow_empty: bool = False) -> Rows:
        return score_rows(catalog, extra, allow_empty)

    def shapes(self, rows: Rows) -> Shapes:
        if self.about is None or self.weights is None:
            e, R = linear_weights(rows, self.weights).shapes(rows)
        else:
            e, R = self.weights.shapes(rows, self.about)
        return Shapes(e.real, e.imag, R)

    def settled(self, rows: Rows) -> Self:
        return replace(self, weights=linear_weights(rows, self.weights))

    def near(self, rows: Rows, shear: Array | None = None) -> Self:
        if shear is not None:
            return replace(self, weights=self.weights or learn(rows, shear), about=shear)
        weights = self.weights or learn(_few(rows), linear=False)
        about = _newton(rows, weights, 0j)
        if about is not None and self.weights is None:
            weights = learn(rows, about, linear=False)
            about = _newton(rows, weights, about)
        if about is None:
            return replace(self, weights=self.exact(rows).weights)
        return replace(self, weights=weights, about=about)

    def exact(self, rows: Rows) -> Method:
        if self.weights is not None and self.weights.linear:
            return _WithSpin(weights=self.weights)
        return _WithSpin(weights=learn(_few(rows)))


class _WithSpin(Score):
    """Its shapes have spin 2 exactly, as they are expanded about zero, and come with their W."""

    def shapes(self, rows: Rows) -> Shapes:
        assert self.weights is not None
        e, R, W = self.weights.with_spin(rows)
        return Shapes(e.real, e.imag, R, (W.real, W.imag))


def _few(rows: Rows) -> Rows:
    return rows.take(subsample(len(rows), _FEW_ROWS))


def _newton(rows: Rows, weights: ScoreWeights, about: complex) -> complex | None:
    """Return None if the shear is too strong, or the galaxies too few, for it to settle."""
    for _ in range(_MOST_STEPS):
        e, R = weights.shapes(rows, about)
        step = complex(*(RatioSums.of(each, R).solve()[0] for each in (e.real, e.imag))) - about
        about += step
        if abs(about) > _MOST_SHEAR:
            break
        if abs(step) < _SMALL_STEP:
            return about
    return None
