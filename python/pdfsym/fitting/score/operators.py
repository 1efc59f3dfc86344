"""Each galaxy's e and R as linear operators on a weight function, from the core's score.hpp."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from pdfsym import _core
from pdfsym._base.checks import Array, Floats

SOFTENING = _core.SOFTENING
DERIVATIVES = tuple(map(tuple, _core.SCORE_DERIVATIVES))
"""Orders of differentiation by (faint, elongated, resolved)."""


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
