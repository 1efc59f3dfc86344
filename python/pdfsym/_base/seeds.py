"""Seeds, split into streams that do not depend on how the work is shared out."""

import numpy as np

from .checks import integer

Seed = int | np.random.Generator | None


def entropy(seed: Seed) -> int:
    """Return an integer seed as it is; draw one from a generator, or afresh for None."""
    if seed is None or isinstance(seed, np.random.Generator):
        return int(np.random.default_rng(seed).integers(1 << 63))
    return integer("seed", seed, 0)


def generator(seed: Seed, *stream: int) -> np.random.Generator:
    """Return the generator of one of a seed's independent streams."""
    return np.random.default_rng(np.random.SeedSequence(entropy(seed), spawn_key=stream))
