"""A known shear, recovered from images."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from pdfsym._base.checks import Array, integer
from pdfsym._base.seeds import Seed, generator
from pdfsym.mocks import Moffat, PointGalaxies, Sky
from pdfsym.pixels.scene.catalog import measure_scene, plot_scene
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
    splits = [shear(catalog[i::SPLITS], bins=8 if n >= 1000 * SPLITS else 2) for i in range(SPLITS)]
    pulls = [((p.g1 - TRUTH[0]) / p.g1_err, (p.g2 - TRUTH[1]) / p.g2_err) for p in splits]
    width = float(np.sqrt(np.mean(np.square(pulls))))
    return Demo(shear(catalog), shear(catalog, method="mean"), width)


@dataclass(frozen=True)
class SceneDemo:
    """The shear of all frames, and the last of them with its catalogue."""

    shear: Shear
    image: Array
    catalog: Any

    def plot(self) -> "Figure":
        """Draw a corner of that frame."""
        figure = plot_scene(self.image, self.catalog)
        figure.axes[0].set(xlim=(0, 500), ylim=(0, 500))
        return figure


def run_scene_demo(seed: Seed = 0) -> SceneDemo:
    """Draw realistic frames with correlated noise under an elliptical PSF, and measure their
    shear.
    """
    mock, catalogs = Sky(depth=26.5, noise_kernel=((0.2,), (1,), (0.2,))), []
    for own in generator(seed).spawn(FRAMES):
        frame = mock.draw(g1=TRUTH[0], g2=TRUTH[1], seed=own)
        catalogs.append(measure_scene(frame))
    return SceneDemo(shear(catalogs), frame.image, catalogs[-1])
