"""The mean shear that is taken off a catalogue: a survey's additive bias, or all that it has."""

from dataclasses import dataclass, replace

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.catalog.rows import Rows
from pdfsym.catalog.surveys.registry import FIELDS, SURVEY_BINS
from pdfsym.fitting.methods import Method

from .sample import place_ids, weighted_shapes
from .sky_samples import SURVEY_GROUP, WHOLE, SkyRows, Tomography

# In square degrees. Over less sky, the mean of the cosmic shear is as large as the surveys'
# additive biases of a few 10⁻⁴, and subtracting it would remove signal.
LEAST_AREA = 200


@dataclass(frozen=True)
class Means:
    """A complex shear for each tomographic bin, within each of a survey's own fields and bins."""

    bins: Tomography
    shears: Array | None = None
    """As (field, the survey's bin, tomographic bin). The last is for the rows that are in none."""

    @classmethod
    def of(cls, rows: SkyRows, asked: bool | None, bins: Tomography = WHOLE) -> "Means | None":
        """Return what to subtract, if anything. Unless a user says, the survey's recipe decides."""
        if not isinstance(asked, bool | np.bool_ | None):
            raise ValueError(f"subtract_mean must be True, False or None, not {asked!r}")
        if asked is not None:
            return cls(bins).measured(rows) if asked else None
        if not rows.chunks.settings.subtracts_mean:
            return None
        areas = _areas(rows.subsample)
        present = areas > 0
        if rows.uncut is not None and (areas[present] < LEAST_AREA).any():
            rows = rows.uncut()
            areas = _areas(rows.subsample)
        is_wide = areas >= LEAST_AREA
        return cls(bins).measured(rows, is_wide) if is_wide[present].any() else None

    def measured(self, rows: SkyRows, in_fields: Array | bool = True) -> "Means":
        """Take Σe / ΣR of each group, by the rows' own R."""
        assert rows.method is not None
        method = rows.method.settled(rows.subsample).averaged(rows.subsample)
        e1, e2, R = np.sum(list(rows.chunks.map(self._sums, method)), axis=0)
        shears = (e1 + 1j * e2) / np.where(R > 0, R, np.inf)
        return replace(self, shears=shears * np.reshape(in_fields, (-1, 1, 1)))

    def __call__(self, rows: Rows) -> Array:
        """Return what to take off each row."""
        assert self.shears is not None
        return self.shears.ravel()[self._groups(rows)]

    def _groups(self, rows: Rows) -> Array:
        count = len(self.bins) + 1
        return rows.columns.get(SURVEY_GROUP, 0) * np.int64(count) + self.bins(rows) % count

    def _sums(self, rows: Rows, method: Method) -> Floats:
        groups, shape = self._groups(rows), (FIELDS, SURVEY_BINS, len(self.bins) + 1)
        terms = weighted_shapes(method, rows).columns()[:3]
        return np.reshape([np.bincount(groups, x, np.prod(shape)) for x in terms], (3, *shape))


def _areas(rows: Rows) -> Array:
    """Count the squares of one degree that hold rows, in each field."""
    fields, squares = rows[SURVEY_GROUP] // SURVEY_BINS, place_ids(rows["ra"], rows["dec"], 1)
    return np.array([len(np.unique(squares[fields == field])) for field in range(FIELDS)])
