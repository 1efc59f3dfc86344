"""A known shear, recovered from images."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from pdfsym._base.checks import Array, integer
from pdfsym._base.sampling import Seed, entropy, generator
from pdfsym.mocks.defects import Defects
from pdfsym.mocks.points import Moffat, PointGalaxies
from pdfsym.mocks.sky import Sky
from pdfsym.scene.measure import measure_scene, plot_scene
from pdfsym.statistics.constant_shear import Shear, shear

if TYPE_CHECKING:
    from matplotlib.figure import Figure

TRUTH = (0.02, -0.01)
SPLITS = 50
FRAMES = 24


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
    bins = 8 if n >= 1000 * SPLITS else 2
    splits = [shear(catalog[i::SPLITS], method="pdf", bins=bins) for i in range(SPLITS)]
    pulls = [((p.g1 - TRUTH[0]) / p.g1_err, (p.g2 - TRUTH[1]) / p.g2_err) for p in splits]
    width = float(np.sqrt(np.mean(np.square(pulls))))
    return Demo(shear(catalog, method="pdf"), shear(catalog, method="mean"), width)


@dataclass(frozen=True)
class SceneDemo:
    """The shear of all frames, and the last of them with its catalogue."""

    shear: Shear
    """With shape noise cancelled between opposite shears, and errors from the pairs' scatter."""
    image: Array
    catalog: Any
    uncancelled: Shear | None = None
    """Of the frames at the input shear alone, as a survey would see them."""

    def plot(self) -> "Figure":
        """Draw that frame."""
        return plot_scene(self.image, self.catalog, snr=15)


def run_scene_demo(seed: Seed = 0) -> SceneDemo:
    """Draw realistic frames at the input shear and at its negative, and measure their shear.

    The two frames of a pair share their galaxies and noise, so half of their difference holds the
    shear but hardly any shape noise. It also lacks any additive bias, which `uncancelled` keeps.
    """
    defects = Defects(cosmic_rays=10, trails=1, spiked_stars=1)
    mock = Sky(depth=26.5, noise_kernel=((0.2,), (1,), (0.2,)), defects=defects)
    sums, catalogs = np.zeros((3, FRAMES // 2)), []
    for i, frame_seed in enumerate(map(entropy, generator(seed).spawn(FRAMES // 2))):
        for sign in (-1, 1):
            frame = mock.draw(g1=sign * TRUTH[0], g2=sign * TRUTH[1], seed=frame_seed)
            catalog = measure_scene(frame, seed=frame_seed)
            rows = catalog[catalog["flags"] == 0]
            sums[:, i] += sign * rows["e1"].sum(), sign * rows["e2"].sum(), rows["R"].sum()
        catalogs.append(catalog)
    e, R = sums[:2], sums[2]
    g = e.sum(axis=1) / R.sum()
    error = np.std(e - g[:, None] * R, axis=1, ddof=1) * np.sqrt(len(R)) / R.sum()
    (g1, g2), (g1_err, g2_err), uncancelled = g.tolist(), error.tolist(), shear(catalogs)
    cancelled = replace(uncancelled, g1=g1, g2=g2, g1_err=g1_err, g2_err=g2_err)
    return SceneDemo(cancelled, frame.image, catalog, uncancelled)
