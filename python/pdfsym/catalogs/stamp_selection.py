"""Catalogues of stamps whose rows were chosen by something that shear changes."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from pdfsym._base.checks import filled, warn

from .columns import holds_shapes
from .flags import Flag
from .rows import as_table, column_names, raw_columns

DETECTED = "detected"
"""The column that marks the stamps of sources that `measure_image` found itself."""

# Shares of the rows. Up to the first, those that overflow are left out: they may be defects, and
# are too few for their loss to matter. Up to the second they are kept. More cannot be measured.
_FEW, _MANY = 0.02, 0.05
_MOST_BLENDED = 0.02
_LEAST_ROWS = 5
_USE_SCENE = (
    "Measure the frame with measure_scene (pdfsym measure with no --detect or --positions), which "
    "has no such bias. To use the stamps anyway, name a method (--method)"
)


def refuse_detected(catalog: Any) -> None:
    """Refuse the stamps of detected sources."""
    if DETECTED in column_names(catalog) and np.any(np.asarray(catalog[DETECTED]) == 1):
        raise ValueError(
            "these are stamps of detected sources. Shear changes which sources are detected, so "
            f"their shear is too small by several per cent. {_USE_SCENE}"
        )


class Losses(NamedTuple):
    """The rows of a catalogue of estimators that have no flag, or only one that follows shape."""

    unflagged: int = 0
    overflowing: int = 0
    blended: int = 0

    @classmethod
    def of(cls, catalog: Any) -> "Losses":
        """Count those of one chunk."""
        names = column_names(catalog)
        if "flags" not in names or holds_shapes(names):
            return cls()
        flags = filled(raw_columns(catalog, ["flags"])["flags"])
        kinds = 0, Flag.TRUNCATED.value, Flag.BLENDED.value
        return cls(*(int(np.count_nonzero(flags == kind)) for kind in kinds))

    @classmethod
    def total(cls, chunks: Iterable["Losses"]) -> "Losses":
        """Add up chunks."""
        return cls(*map(sum, zip(*chunks, strict=True)))

    def _exceeds(self, count: int, share: float) -> bool:
        return count >= _LEAST_ROWS and count > share * (count + self.unflagged)

    @property
    def keeps_overflowing(self) -> bool:
        """Whether leaving those rows out would bias the shear more than keeping them does."""
        return self._exceeds(self.overflowing, _FEW)

    def overflow_problem(self) -> str:
        """Say what is wrong if too many sources overflow; nothing, if they do not."""
        if not self._exceeds(self.overflowing, _MANY):
            return ""
        return (
            f"{self.overflowing} of {self.overflowing + self.unflagged} sources overflow their "
            "stamps, which biases the shear whether or not they are kept. Cut larger stamps"
        )

    def check(self, is_named: bool) -> None:
        """Refuse rows that no method can measure. With a method that is named, only warn."""
        if problem := self.overflow_problem():
            if not is_named:
                raise ValueError(f"{problem}, or name a method (--method) to use them anyway")
            warn(problem)
        if self._exceeds(self.blended, _MOST_BLENDED) and not is_named:
            raise ValueError(
                f"{self.blended} of {self.blended + self.unflagged} sources touch a neighbour. "
                f"Shear changes which do, so the shear of the others is biased. {_USE_SCENE}"
            )


def with_overflowing(catalog: Any) -> Any:
    """Return a catalogue in which the rows that only overflow their stamps are usable."""
    if not Losses.of(catalog).overflowing:
        return catalog
    table = as_table(catalog)
    flags = table["flags"].copy()
    flags[flags == Flag.TRUNCATED.value] = 0
    table["flags"] = flags
    return table
