"""The methods by name. Each has a module of its own, behind the interface in `base`."""

from collections.abc import Iterable
from typing import Any

from pdfsym._base.checks import choice
from pdfsym.catalogs.columns import holds_shapes
from pdfsym.catalogs.kinds import all_hold_shapes
from pdfsym.fitting.counts import MAX_BINS, check_bins
from pdfsym.fitting.score.weights import check_weights

from .base import Method, Sample
from .mean import Mean
from .pdf import Pdf
from .score import Score
from .shapes import GivenShapes
from .unnamed import Unnamed

__all__ = ["METHODS", "Method", "Sample", "choose_method", "suited"]

METHODS: dict[str, type[Method]] = {kind.name: kind for kind in (Pdf, Mean, Score)}


def choose_method(
    name: str | None,
    bins: int = 8,
    normalize: bool = False,
    weights: Any = None,
    most_bins: int = MAX_BINS,
) -> Method:
    """Check a user's arguments, and return their method."""
    if name is None and weights is not None:
        name = Score.name
    kind = Unnamed if name is None else METHODS[choice("method", name, METHODS)]
    check_bins(bins, most_bins)
    if check_weights(weights) is not None and kind is not Score:
        raise ValueError(f"weights are for method='score', not {name!r}")
    return kind(bins, normalize, weights)


def suited(method: Method, *columns: Iterable[str]) -> Method:
    """Return the method for catalogues with these columns, which must all be of one kind."""
    of_shapes = all_hold_shapes(map(holds_shapes, columns))
    return GivenShapes(method.bins, method.normalize, method.weights) if of_shapes else method
