"""The mock frames that the default weights of a scene are trained on."""

from collections.abc import Iterator
from dataclasses import replace

from astropy.table import Table

from pdfsym._base.checks import integer
from pdfsym._base.progress import blocks
from pdfsym._base.runtime import thread_count
from pdfsym.pixels.scene.training import BASIS, train
from pdfsym.pixels.scene.weights import DEFAULT_THRESHOLDS, defaults_table

from .frames import Frame, Frames

# Far from the seeds that tests and benchmarks use, so that they never see these frames.
_FIRST_SEED = 10**9


def mock_frames(count: int) -> Iterator[Frame]:
    """Yield unlensed frames of the default mock."""
    mock = Frames()
    for turn in blocks(integer("the number of mocks", count, 1), 1, "train", "frames"):
        yield mock.draw(seed=_FIRST_SEED + turn.start)


def default_weights(count: int, threads: int | None) -> Table:
    """Train the weights for each default threshold."""
    bases = [replace(BASIS, threshold=threshold) for threshold in DEFAULT_THRESHOLDS]
    return defaults_table(train(mock_frames(count), None, bases, 0, thread_count(threads)))
