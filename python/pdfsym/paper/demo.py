"""A known shear, recovered from images."""

from dataclasses import dataclass

import numpy as np

from pdfsym._base.checks import integer
from pdfsym._base.seeds import Seed
from pdfsym.mocks import Moffat, PointGalaxies
from pdfsym.statistics.constant_shear import Shear, shear

TRUTH = (0.02, -0.01)
SPLITS = 50


@dataclass(frozen=True)
class Demo:
    """Both methods' results, and a test of the error bar."""

    pdf: Shear
    mean: Shear
    pull_width: float
    """The rms of (measured − true)/error over separate splits of the sample; near 1 if right."""


def run_demo(n: int = 100_000, seed: Seed = 0) -> Demo:
    """Draw n noisy galaxies and stars under an elliptical PSF, and measure their shear."""
    kinds = {"random_walk": 0.6, "ring": 0.2, "star": 0.2}
    mock = PointGalaxies(kinds, Moffat(g1=0.03, g2=0.02)).at_snr(20, 500, slope=2)
    catalog = mock.catalog(integer("n", n, 200 * SPLITS), g1=TRUTH[0], g2=TRUTH[1], seed=seed)
    splits = [shear(catalog[i::SPLITS], bins=8 if n >= 1000 * SPLITS else 2) for i in range(SPLITS)]
    pulls = [((p.g1 - TRUTH[0]) / p.g1_err, (p.g2 - TRUTH[1]) / p.g2_err) for p in splits]
    width = float(np.sqrt(np.mean(np.square(pulls))))
    return Demo(shear(catalog), shear(catalog, method="mean"), width)
