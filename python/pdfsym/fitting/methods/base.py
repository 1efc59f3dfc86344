"""What a statistic may ask of a method, and what a method may ask of a statistic."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Protocol, Self, TypeVar

from pdfsym._base.checks import Array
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

    bins: int = 8
    normalize: bool = False
    weights: ScoreWeights | None = None

    @abstractmethod
    def select(self, catalog: Any, extra: tuple[str, ...] = (), allow_empty: bool = False) -> Rows:
        """Return the usable rows, with what `shapes` needs and the `extra` columns."""

    @abstractmethod
    def shapes(self, rows: Rows) -> Shapes:
        """Return the shapes of selected rows."""

    def near(self, rows: Rows, shear: Array | None = None) -> Self:
        """Return the method at its best near each row's known shear, or near their one shear."""
        return self

    def fit(self, sample: Sample[Fit]) -> Fit:
        """Fit a sample of this method's shapes."""
        return sample.average()
