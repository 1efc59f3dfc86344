"""Cosmic shear on scales larger than a patch, which a jackknife takes for a systematic error."""

from dataclasses import dataclass

import numpy as np

from pdfsym._base.checks import Array, Floats
from pdfsym.catalogs.sphere import ARCMINUTE
from pdfsym.statistics.significance import whitener
from pdfsym.statistics.sky.modes.quadrature import POWER_LAW, SLOPE
from pdfsym.statistics.sky.modes.results import Cosebis

USUAL_AMPLITUDE = 1.3e-4
"""ξ+ at 1′ in ΛCDM, for sources near z = 0.8."""
# ξ+ bends below its power law at this many arcminutes. It is then within 25% of that of CCL from
# 1′ to 300′.
_BEND, _STEEPER = 130, 1.5
# Surveys and their bins differ from what is expected by about this share.
_SPREAD = 0.7


@dataclass(frozen=True)
class CosmicShear:
    """A ξ+ of the usual shape."""

    amplitude: float
    """ξ+ at 1′."""

    def given(self, modes: Cosebis, rows: Array | slice = slice(None)) -> "CosmicShear":
        """Return the likeliest amplitude, from this one as a prior and from some measured modes.

        It is fitted to E − B, to which a constant, or a pattern of equal E and B, hardly adds.
        """
        if not self.amplitude:
            return self
        excess, count = (modes.E - modes.B)[rows], len(modes.E)
        white = whitener(2 * modes.cov[count:, count:][rows][:, rows], np.isfinite(excess))
        model, found = np.nan_to_num([modes.predict(*POWER_LAW)[0][rows], excess]) @ white.T
        prior = (_SPREAD * self.amplitude) ** -2
        return CosmicShear(
            max((model @ found + prior * self.amplitude) / (model @ model + prior), 0)
        )

    def covariance(self, responses: Array, centres: Floats) -> Floats:
        """Return what correlations between patches add to the covariance of some statistics.

        Statistic s gains Re(responses[patch, s]* g) from a shear g in a patch.
        """
        from scipy.spatial.distance import pdist, squareform

        theta = pdist(centres).clip(1e-9) / ARCMINUTE
        xi = squareform(self.amplitude * theta**-SLOPE / (1 + (theta / _BEND) ** _STEEPER))
        sizes, vectors = np.linalg.eigh((responses.conj().T @ xi @ responses).real / 2)
        return vectors * sizes.clip(0) @ vectors.T
