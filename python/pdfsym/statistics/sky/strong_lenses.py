"""The tangential shear to all orders, in the bins where it is strong."""

from dataclasses import dataclass

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.catalogs.rows import Rows
from pdfsym.fitting.methods import Method
from pdfsym.statistics.reading import directions_of
from pdfsym.statistics.records import packed
from pdfsym.statistics.strong import OWN_R, STRENGTH, E, R, StrongGroups, W, strong_share

from .distances import typical_efficiency
from .engine import Pairs
from .estimates import Estimate
from .inputs import LABELS
from .packing import Input
from .shared_sources import Sensitivities

_MOST_SUMS = 1 << 19  # of a source in a bin, at a time


@dataclass(frozen=True)
class SourceLayer:
    """One tomographic bin of the sources, which are read again if their shear is strong."""

    given: Input
    layer: int

    def to_all_orders(self, pairs: Pairs, weak: Estimate, method: Method) -> tuple[Estimate, Array]:
        """Return the shear about some lenses with its correction, and each bin's method."""
        assert pairs.second is not None
        rows = self.given.rows
        errors = np.sqrt(np.diag(weak.covariance())).reshape(2, -1)
        efficiency = typical_efficiency(pairs.first.subsample, pairs.second.subsample)
        size, error = efficiency * np.hypot(*weak.values), efficiency * errors.max(axis=0)
        share = strong_share(method, size, error) * method.can_be_exact(rows.chunks.holds_copies)
        method.warn_if_strong(size * (share == 0), error)
        strong = StrongGroups.of(method, rows.subsample, share)
        if strong is None:
            return weak, np.full(len(share), method.name)

        chunks = rows.chunks.map_copies(_records, self.given, self.layer, strong)
        sums = sum(_sums(pairs, records, strong) for chunk in chunks for records in chunk)
        scale = 1.0 if pairs.second.scale is None else pairs.second.scale.values[0]
        bins = strong.groups
        g, exact_errors, stretch = strong.solved(
            np.asarray(sums), [1, 1j] @ weak.values[:, bins], errors[:, bins], scale
        )
        if weak.jackknife is None:  # its errors take the shear itself for shape noise
            stretch = exact_errors / np.maximum(errors[:, bins], 1e-300)
        exact = weak.moved(bins, np.array([g.real, g.imag]), stretch)
        return exact, np.where(share > 0, strong.method.name, method.name)


def _records(rows: Rows, given: Input, layer: int, strong: StrongGroups) -> list[Array]:
    return [
        packed(
            xyz=directions_of(own),
            geometry=given.geometry and given.geometry(own),
            labels=own.columns.get(LABELS),
            terms=terms.T,
            block=blocks,
        ).compress(given.tomography(own) == layer)
        for own, terms, blocks in strong.terms(rows)
    ]


def _sums(pairs: Pairs, records: Array, strong: StrongGroups) -> Array | float:
    """Return (term, strong bin, block), in the axes of each pair's tangent."""
    first, last = strong.groups[[0, -1]]
    edges: Floats = pairs.edges[first : last + 2]
    total: Array | float = 0.0
    for some in np.array_split(records, len(records) * len(edges) // _MOST_SUMS + 1):
        sums = Sensitivities.of(pairs, some, edges)
        source, index = np.nonzero(sums.response[:, strong.groups - first])
        at = source, strong.groups[index] - first
        terms = some["terms"][source].T
        terms[E] *= -sums.spin2[at]
        terms[W] *= sums.spin4[at]
        terms[[OWN_R, R]] *= sums.response[at]
        terms[STRENGTH] *= sums.cubes[at]
        total = total + strong.added(terms, index, some["block"][source])
    return total
