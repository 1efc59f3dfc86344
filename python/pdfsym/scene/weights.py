"""The function ψ that a scene sums."""

from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym import _core
from pdfsym._base.checks import Floats, finite_array, number
from pdfsym._base.results import Result
from pdfsym.psf.limits import BETA_RATIO, beta_ratio

DEFAULT_FILE = Path(__file__).with_name("default_weights.ecsv")
DEFAULT_THRESHOLDS = (1.5, 3.0, 5.0, 10.0, 20.0)
_AXES = ("carrier", "elongation", "power", "radius", "level")
_SETTINGS = ("beta_ratio", "curvature", "crowding")


@dataclass(frozen=True, eq=False)
class SceneWeights(Result):
    """ψ = E · Σ c · (s or d²) · 1/(1 + |s|²/c²) · y^k · exp(−|d|²/2a²) · u³/(1 + u³).

    Here u = (F − threshold)/w, y = (t − ½)/√(1 + (t − ½)²), and E is the envelope that `curvature`
    sets. Any weights are unbiased if the noise's spectrum is right. Trained ones have the smallest
    error, and hardly depend on it.
    """

    threshold: float
    """The least F, in units of its noise, at which ψ is not zero."""
    level: tuple[float, ...]
    """Each w."""
    radius: tuple[float, ...]
    """Each a."""
    elongation: tuple[float, ...]
    """Each c."""
    coefficients: Floats = field(repr=False)
    """Of shape (2, elongation, power k, radius, level)."""
    beta_ratio: float = BETA_RATIO
    """β over the PSF's own scale, where they were trained, before `crowding` lowers it."""
    curvature: float = 0.0
    """E = v³/(1 + v³) where v = (t² − |s|²/4 + 9/F²)/curvature is positive, and 0 elsewhere. It
    bounds the weight of a large source. It is 0 in weights from 0.2.0, which are refused.
    """
    crowding: float = 0.0
    """`beta_ratio` falls by this times the share of the frame that sources cover."""

    def ratio_for(self, covered: float) -> float:
        """Return β over the PSF's own scale, for a frame of which sources cover this share."""
        return beta_ratio(covered, self.beta_ratio, self.crowding)

    def basis(self) -> _core.SceneBasis:
        """Return the functions as the core takes them."""
        powers = self.coefficients.shape[2]
        scales = self.level, self.radius, powers, self.elongation
        return _core.SceneBasis(self.threshold, *scales, self.curvature)

    def to_table(self) -> Table:
        """Return a row for each basis function."""
        indices = dict(zip(_AXES, np.indices(self.coefficients.shape).reshape(5, -1), strict=True))
        columns = {
            name: np.take(getattr(self, name), index) if hasattr(self, name) else index
            for name, index in indices.items()
        }
        meta = {name: getattr(self, name) for name in ("threshold", *_SETTINGS)}
        return Table({**columns, "coefficient": self.coefficients.ravel()}, meta=meta)

    @classmethod
    def from_table(cls, table: Table) -> "SceneWeights":
        """Return the weights that a table from `to_table` holds."""
        axes = {name: tuple(dict.fromkeys(table[name].tolist())) for name in _AXES}
        coefficients = np.array(table["coefficient"], float).reshape(
            [len(x) for x in axes.values()]
        )
        scales = axes["level"], axes["radius"], axes["elongation"]
        settings = {name: table.meta[name] for name in _SETTINGS if name in table.meta}
        return cls(table.meta["threshold"], *scales, coefficients, **settings)


def choose_weights(weights: Any, snr_min: float | None) -> SceneWeights:
    """Return the user's weights, or the default ones that were trained nearest to this
    threshold.
    """
    threshold = None if snr_min is None else number("snr_min", snr_min, 1, 1000)
    if weights is None:
        wanted = threshold or DEFAULT_THRESHOLDS[0]
        weights = min(_defaults(), key=lambda each: abs(np.log(each.threshold / wanted)))
    elif not isinstance(weights, SceneWeights):
        raise ValueError(
            f"weights must come from train_scene_weights, not be a {type(weights).__name__}"
        )
    if not weights.curvature:
        raise ValueError(
            "these weights have no envelope, as those of pdfsym 0.2.0 had none, and large galaxies "
            "would rule the shear: use the default ones, or train them again"
        )
    finite_array("weights", weights.coefficients)
    for name in _SETTINGS:
        number(f"the weights' {name}", getattr(weights, name), 0)
    return replace(weights, threshold=threshold or weights.threshold)


def defaults_table(sets: list[SceneWeights]) -> Table:
    """Return weights on one basis as DEFAULT_FILE holds them, with a column for each threshold."""
    table = sets[0].to_table()
    del table["coefficient"], table.meta["threshold"]
    for each in sets:
        table[f"over_{each.threshold:g}"] = each.coefficients.ravel().astype(np.float32)
    return table


@cache
def _defaults() -> list[SceneWeights]:
    table, sets = Table.read(DEFAULT_FILE, format="ascii.ecsv"), []
    for threshold in DEFAULT_THRESHOLDS:
        table["coefficient"], table.meta["threshold"] = table[f"over_{threshold:g}"], threshold
        sets.append(SceneWeights.from_table(table))
    return sets
