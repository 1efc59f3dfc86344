"""What a statistic may ask of a method, and what a method may ask of a statistic."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self, TypeVar

import numpy as np

from pdfsym._base.checks import Array, warn
from pdfsym.catalogs.rows import Rows
from pdfsym.catalogs.shapes import Shapes
from pdfsym.fitting.score.weights import ScoreWeights

Fit = TypeVar("Fit", covariant=True)


class Sample(Protocol[Fit]):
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
    def select(self, catalog: Any, extra: tuple[str, ...] = (), allow_empty: bool = False) -> Rows:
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
        if np.any(past := size - 2 * error > self.tested_to):
            warn(
                f"a shear of {np.max(size * past, where=past, initial=0):.2f} is past "
                f"{self.tested_to:g}, where method={self.name!r} may be off by more than 3%"
            )

    def fit(self, sample: Sample[Fit]) -> Fit:
        """Fit a sample of this method's shapes."""
        return sample.average()
