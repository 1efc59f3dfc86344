"""The mock frames that the default weights of a scene are trained on."""

from collections.abc import Iterator
from dataclasses import replace

from astropy.table import Table

from pdfsym._base.checks import integer
from pdfsym._base.tasks import progress, thread_count
from pdfsym.frames.frame import Frame
from pdfsym.scene.training import BASIS, train
from pdfsym.scene.weights import DEFAULT_THRESHOLDS, defaults_table
from pdfsym_options import FrameOptions

from .camera import Camera
from .frames import Frames
from .sky import Sky

# Far from the seeds that tests and benchmarks use, so that they never see these frames.
_FIRST_SEED = 10**9
_RESAMPLED = ((0.02, 0.14, 0.02), (0.14, 1, 0.14), (0.02, 0.14, 0.02))
SKIES: tuple[Camera, ...] = (
    Sky(depth=24.0, seeing=0.9, psf_g=0.02),
    Sky(depth=24.5, seeing=0.6, sizes=1.3, ellipticals=0.3),
    Sky(depth=25.0, seeing=0.7, psf_g=0.02, noise_kernel=_RESAMPLED, stars=15),
    Sky(depth=25.0, seeing=1.1, pixel_scale=0.26, sizes=0.7),
    Sky(depth=25.5, seeing=0.8, sizes=0.5),
    Sky(depth=26.0, seeing=0.55, sizes=2.0),
    Sky(depth=26.0, seeing=0.7, psf_g=0.02),
    Sky(depth=26.5, seeing=1.0, psf_g=0.02, ellipticals=0.3, stars=30),
    Sky(depth=26.5, seeing=0.6, psf_g=0.02, sizes=0.7, noise_kernel=_RESAMPLED),
    Sky(depth=27.0, seeing=0.8, sizes=1.4, shape_noise=0.3),
    Sky(depth=27.0, seeing=0.55, stars=2),
    Sky(depth=27.2, seeing=0.75, clustering=0.3, stars=2),
    Sky(depth=27.5, seeing=0.7, psf_g=0.02),
    Frames(),
)


def mock_frames(count: int, skies: tuple[Camera, ...] = SKIES) -> Iterator[Frame]:
    """Yield unlensed frames of each sky in turn."""
    with progress(integer("the number of mocks", count, 1), "train", "frames") as advance:
        for i in range(count):
            sky = skies[i % len(skies)]
            yield sky.draw(seed=_FIRST_SEED * (1 + SKIES.index(sky)) + i)
            advance(1)


def default_weights(count: int, threads: int | None) -> Table:
    """Train the weights for each default threshold, on `count` frames in all."""
    bases = [replace(BASIS, threshold=threshold) for threshold in DEFAULT_THRESHOLDS]
    each, more = divmod(integer("the number of mocks", count, 1), len(SKIES))
    skies = (
        ((frame, FrameOptions()) for frame in mock_frames(each + (i < more), (sky,)))
        for i, sky in enumerate(SKIES[:count])
    )
    return defaults_table(train(skies, bases, 0, thread_count(threads)))
