"""The methods, and what a statistic may ask of one."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self, TypeVar

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import Array, Floats, check_bins, choice, warn
from pdfsym._base.columns import ESTIMATORS, EXTENDED, SHAPES, holds_shapes, is_extended
from pdfsym._base.sampling import subsample
from pdfsym.catalog.rows import Rows, Shapes, select_rows, with_optional
from pdfsym.catalog.selection import refuse_detected
from pdfsym_options import AverageOptions, FitOptions

from .counts import MAX_BINS
from .ratio import RatioSums
from .score import (
    SCORE_COLUMNS,
    ScoreWeights,
    check_weights,
    learn,
    linear_weights,
    score_rows,
    why_not_score,
)
from .smooth_sign import SmoothSign

Fit = TypeVar("Fit", covariant=True)
# Past this snr_f, the floor that it is measured against may be the source's own power.
_NOISELESS = 100
# The method has a bias that goes as the mean of 1/snr_f², and nears 1% at this snr_f.
_FAINT = 4.0
_STEPS = 3
# A step of this size leaves an error of about its cube.
_SMALL_STEP = 0.003
_MOST_STEPS, _MOST_SHEAR = 20, 0.1
# Smooth weights are learnt from this many rows. They serve for a first step, and for a strong
# shear, which weights with more freedom would partly fit away.
_FEW_ROWS = 1000
# From this typical snr_f on, the bias of "pdf" is under about 0.002.
_BRIGHT = 10.0
# At that snr_f, noise lifts |U + iV| over N in about this share of the rows.
_MOST_NOISY = 0.002


class Fittable(Protocol[Fit]):
    """Galaxies or pairs that a statistic has gathered, and the two ways to fit them."""

    def average(self) -> Fit:
        """Take Σe / ΣR."""

    def symmetrize(self, bins: int) -> Fit:
        """Find what makes the PDF symmetric."""


@dataclass(frozen=True)
class Method(ABC):
    """A way from a catalogue to a shear: select rows, make their shapes, and fit those."""

    name: ClassVar[str]
    blends: ClassVar[bool] = True
    """Whether a shear passes smoothly to its exact value, which it has from twice `exact_from` on.
    If not, another method takes over at once.
    """
    tested_to: ClassVar[float] = 0.3
    """Up to this shear, a fit to first order is right to 3%."""
    bounded: ClassVar[bool] = True
    further_columns: ClassVar[tuple[str, ...]] = ()
    """Those that it may read, beyond the usual ones."""
    symmetrizes: ClassVar[bool] = False
    """Whether it counts rows in bins. If not, it averages them."""

    bins: int = 8
    normalize: bool = False
    weights: ScoreWeights | None = None
    is_named: bool = True
    """Whether a user asked for it. The paper's methods are then exactly the paper's."""

    @property
    def exact_from(self) -> float:
        """The shear from which a fit to first order is corrected."""
        return 0.025

    @property
    def is_published(self) -> bool:
        """Whether it is the paper's symmetrisation by name, which one shear then never leaves."""
        return self.is_named and not self.blends

    @abstractmethod
    def select(
        self, catalog: Table, extra: tuple[str, ...] = (), allow_empty: bool = False
    ) -> Rows:
        """Return the usable rows, with what `shapes` needs and the `extra` columns."""

    @abstractmethod
    def shapes(self, rows: Rows) -> Shapes:
        """Return the shapes of selected rows."""

    def chosen(self, rows: Rows, overflowing: bool = False) -> "Method":
        """Return the method for a catalogue with rows like these."""
        return self

    def is_bounded(self, rows: Rows) -> bool:
        """Say whether each of these rows' part in a fit is bounded, whatever its values."""
        return self.bounded

    def can_be_exact(self, has_copies: bool) -> bool:
        """Say whether a strong shear can be corrected."""
        return True

    def exact(self, rows: Rows) -> "Method":
        """Return the method for that, with what it must learn taken from these rows."""
        return self

    def near(self, rows: Rows, shear: Array | None = None) -> Self:
        """Return the method at its best near each row's known shear, or near their one shear."""
        return self

    def settled(self, rows: Rows) -> Self:
        """Return the method for a shear that varies, with what it must learn taken from these
        rows.
        """
        return self

    def averaged(self, rows: Rows) -> "Method":
        """Return a form of the method whose shapes add up, as weights and cells need."""
        return self

    def warn_if_strong(self, size: Any, error: Any) -> None:
        """Warn of shears that lie clearly past the range that is tested."""
        past = size - 2 * error > self.tested_to
        if np.any(past):
            warn(
                f"a shear of {np.max(size * past, where=past, initial=0):.2f} is past "
                f"{self.tested_to:g}, where method={self.name!r} may be off by more than 3%"
            )

    def fit(self, sample: Fittable[Fit]) -> Fit:
        """Fit a sample of this method's shapes."""
        return sample.symmetrize(self.bins) if self.symmetrizes else sample.average()


class Mean(Method):
    """Unbiased at any SNR, but ruled by bright galaxies unless it is normalised."""

    name = "mean"
    bounded = False

    def select(
        self, catalog: Table, extra: tuple[str, ...] = (), allow_empty: bool = False
    ) -> Rows:
        flux = ["flux"] if self.normalize else []
        return select_rows(catalog, (*ESTIMATORS, *extra, *flux), allow_empty)

    def shapes(self, rows: Rows) -> Shapes:
        shapes = Shapes.of_estimators(rows.columns)
        return shapes.normalized() if self.normalize else replace(shapes, flux=None)

    def can_be_exact(self, has_copies: bool) -> bool:
        return not self.is_named


@dataclass(frozen=True)
class CappedMean(Mean):
    """The mean in which bright galaxies count alike.

    Its weights follow snr_f, which shear does not change and whose noise is not the estimators'.
    Without noise that column means nothing, and the flux serves as well.
    """

    is_named: bool = False
    column: str = "flux"
    cap: float | None = None

    @classmethod
    def of(cls, rows: Rows) -> "CappedMean":
        """Set the cap where the brightest quarter of some rows starts, if they have a flux."""
        caps = {
            name: float(np.quantile(np.abs(np.nan_to_num(rows[name], posinf=0, neginf=0)), 0.75))
            for name in rows.columns.keys() & {"flux", "snr_f"}
        }
        if 0 < caps.get("snr_f", 0) < _NOISELESS:
            return cls(column="snr_f", cap=caps["snr_f"])
        return cls(cap=caps.get("flux") or None)

    def shapes(self, rows: Rows) -> Shapes:
        shapes = super().shapes(rows)
        if self.cap is None:
            return shapes
        return shapes.weighted(np.nan_to_num(1 / (1 + (rows[self.column] / self.cap) ** 2)))


class Pdf(Mean):
    """It keeps each galaxy's flux, for groups so sparse that they take a normalised mean."""

    name = "pdf"
    bounded = True
    blends = False
    symmetrizes = True
    tested_to = 0.12

    @property
    def exact_from(self) -> float:
        return 0.1 if self.is_named else 0.04

    def select(
        self, catalog: Table, extra: tuple[str, ...] = (), allow_empty: bool = False
    ) -> Rows:
        rows = with_optional(super().select(catalog, extra, allow_empty), catalog, "flux", "snr_f")
        if "snr_f" in rows.columns and len(rows):
            _warn_if_faint(rows["snr_f"][subsample(len(rows), 4096)])
        return rows

    def can_be_exact(self, has_copies: bool) -> bool:
        return True

    def exact(self, rows: Rows) -> Method:
        return CappedMean.of(rows)

    def shapes(self, rows: Rows) -> Shapes:
        shapes = Shapes.of_estimators(rows.columns)
        return shapes.normalized() if self.normalize else shapes

    def averaged(self, rows: Rows) -> Method:
        sign = SmoothSign.learn(self.shapes(rows))
        return SmoothPdf(self.bins, self.normalize, is_named=self.is_named, sign=sign)


@dataclass(frozen=True, kw_only=True)
class SmoothPdf(Pdf):
    """Symmetrisation as an average, with a smooth odd function of G in place of the bins' signs."""

    symmetrizes = False

    sign: SmoothSign
    about: complex | Array = 0

    def shapes(self, rows: Rows) -> Shapes:
        return self.sign.shapes(super().shapes(rows), self.about)

    def near(self, rows: Rows, shear: Array | None = None) -> Self:
        if shear is not None:
            return replace(self, about=shear)
        stepped = self
        for _ in range(_STEPS):
            shapes = stepped.shapes(rows)
            response = shapes.R.sum()
            if response > 0:
                stepped = replace(self, about=complex(shapes.e1.sum(), shapes.e2.sum()) / response)
        return stepped

    def averaged(self, rows: Rows) -> Method:
        return self


def typical_snr(snr_f: Floats) -> float:
    """Return the one snr_f that would give the method the same bias as these do."""
    return float(np.mean(np.nan_to_num(snr_f, nan=np.inf).clip(_FAINT / 2, 1e6) ** -2) ** -0.5)


def _warn_if_faint(snr_f: Floats) -> None:
    typical = typical_snr(snr_f)
    if typical < _FAINT:
        warn(
            f"with a typical snr_f of {typical:.1f} or less, the galaxies are so faint that "
            "method='pdf' can underestimate the shear by 1% or more. Name no method, or keep only "
            f"snr_f > {_FAINT:g}"
        )


@dataclass(frozen=True)
class Score(Method):
    """Without weights, it learns them from the rows."""

    name = "score"
    tested_to = 0.12

    about: complex | Array | None = None
    """The shear to expand about. None is zero, with weights that hold where the shear varies."""

    further_columns = EXTENDED

    def select(
        self, catalog: Table, extra: tuple[str, ...] = (), allow_empty: bool = False
    ) -> Rows:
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


class GivenShapes(Method):
    """Σe / ΣR. It is never asked for by name: it is what any method becomes on such a catalogue."""

    name = "shapes"
    tested_to = 0.1
    bounded = False

    def select(
        self, catalog: Table, extra: tuple[str, ...] = (), allow_empty: bool = False
    ) -> Rows:
        if self.normalize or self.weights is not None:
            raise ValueError(
                "normalize and weights are for estimators; a catalogue of e1 e2 R is taken as it is"
            )
        return select_rows(catalog, (*SHAPES, *extra), allow_empty)

    def can_be_exact(self, has_copies: bool) -> bool:
        return has_copies

    def shapes(self, rows: Rows) -> Shapes:
        return Shapes(rows["e1"], rows["e2"], rows["R"])


@dataclass(frozen=True)
class Unnamed(Mean):
    """It selects all that any method needs, and then gives way to one of them."""

    further_columns = EXTENDED

    is_named: bool = False

    def select(
        self, catalog: Table, extra: tuple[str, ...] = (), allow_empty: bool = False
    ) -> Rows:
        refuse_detected(catalog)
        needed = SCORE_COLUMNS if is_extended(catalog.colnames) else ESTIMATORS
        flux = ["flux"] if self.normalize else []
        rows = select_rows(catalog, (*needed, *extra, *flux), allow_empty)
        return with_optional(rows, catalog, "flux", "snr_f")

    def is_bounded(self, rows: Rows) -> bool:
        has_cap = bool(rows.columns.keys() & {"flux", "snr_f"})
        return has_cap or is_extended(rows.columns) or not len(rows) or _are_bright(rows)

    def chosen(self, rows: Rows, overflowing: bool = False) -> Method:
        """A mean suffers least from sources that overflow their stamps."""
        if is_extended(rows.columns) and not (overflowing or why_not_score(rows)):
            return Score(weights=self.weights)
        if not overflowing and _are_bright(rows):
            return Pdf(self.bins, self.normalize, is_named=False)
        return CappedMean.of(rows)


def _are_bright(rows: Rows) -> bool:
    if "snr_f" in rows.columns:
        return typical_snr(rows["snr_f"]) > _BRIGHT
    return bool(np.mean(np.hypot(rows["U"], rows["V"]) > rows["N"]) < _MOST_NOISY)


METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Pdf, Mean, Score)}


def choose_method(options: AverageOptions, most_bins: int = MAX_BINS) -> Method:
    """Check a user's options, and return their method."""
    name, weights = options.method, options.weights
    if weights is not None:
        name, weights = name or Score.name, check_weights(weights)
    kind = Unnamed if name is None else METHODS[choice("method", name, METHODS)]
    if weights is not None and kind is not Score:
        raise ValueError(f"weights are for method='score', not {name!r}")
    bins = options.bins if isinstance(options, FitOptions) else FitOptions.bins
    return kind(check_bins(bins, most_bins), options.normalize, weights)


def suited(method: Method, columns: Iterable[str]) -> Method:
    """Return the method for a catalogue with these columns."""
    if holds_shapes(columns):
        return GivenShapes(method.bins, method.normalize, method.weights)
    return method
