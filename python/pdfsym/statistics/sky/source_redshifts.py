"""What ΔΣ knows of the sources' redshifts: each one's own, one for all, or distributions."""

import numbers
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from pdfsym._base.checks import Floats, number, warn
from pdfsym.catalogs.columns import Z_BIN
from pdfsym.files.redshifts import distributions
from pdfsym.statistics.redshift import MOST_Z

from .distances import Geometry
from .packing import Input
from .tomography import Tomography


@dataclass(frozen=True)
class SourceRedshifts:
    """Without `shared` ones, each source has its own in the column z."""

    shared: tuple[tuple[Floats, Floats], ...] = ()
    """For all sources or for each tomographic bin: redshifts, and the share of sources at each."""

    @classmethod
    def of(cls, source_z: Any) -> "SourceRedshifts":
        """Take a user's argument."""
        if source_z is None:
            return cls()
        if isinstance(source_z, np.ndarray) and source_z.size == 1:
            source_z = source_z.item()
        if isinstance(source_z, numbers.Real):
            return cls(((np.array([number("source_z", source_z, 0, MOST_Z)]), np.ones(1)),))
        areas = ((z, n * np.gradient(z)) for z, n in distributions(source_z, "source_z"))
        return cls(tuple((z, area / area.sum()) for z, area in areas))

    def placed(
        self, geometry: Geometry, sources: Input, centres: list[Input]
    ) -> tuple[Input, list[list[Input]]]:
        """Give the sources, and the lenses and random points, their distances.

        Those of the lenses come once for all tomographic bins, or once for each.
        """
        lenses = centres[0].rows.subsample
        if not self.shared:
            if any(sources.rows.chunks.settings.surveys):
                warn(
                    "the survey's photometric redshifts are taken as exact, which biases ΔΣ. Give "
                    "its calibrated redshift distributions as source_z (--source-z)"
                )
            known = replace(sources.tomography, needs_z=True)
            sources = replace(sources, tomography=known, geometry=geometry.of_sources)
            centres = [replace(each, geometry=geometry.of_lenses) for each in centres]
            return replace(sources, efficiency=geometry.efficiency(lenses)), [centres]
        # No source of a distribution is left out for being near its lens, as none can be told.
        each = [
            partial(replace(geometry, gap=geometry.gap * (len(z) == 1)).of_lenses_before, z, shares)
            for z, shares in self._of_bins(sources.tomography)
        ]
        if not any((own(lenses)[:, 2] > 0).any() for own in each):
            raise ValueError("source_z puts no source behind any lens, by more than z_gap")
        return replace(sources, geometry=geometry.of_sources_alike), [
            [replace(centre, geometry=own) for centre in centres] for own in each
        ]

    def _of_bins(self, bins: Tomography) -> list[tuple[Floats, Floats]]:
        if len(self.shared) in (1, len(bins)):
            return list(self.shared)
        if bins.column == Z_BIN and set(bins.labels) <= set(range(len(self.shared))):
            return [self.shared[int(label)] for label in bins.labels]
        raise ValueError(
            f"source_z has {len(self.shared)} distributions, but the sources have {len(bins)} "
            "tomographic bins"
        )
