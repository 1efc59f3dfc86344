"""Pixel noise."""

import numpy as np
from numpy.typing import ArrayLike

from pdfsym import _core
from pdfsym._base.checks import Array, filled, number, real_array
from pdfsym._base.runtime import thread_count
from pdfsym._base.seeds import Seed, generator


def add_noise(
    stamps: ArrayLike, sigma: float, *, seed: Seed = None, threads: int | None = None
) -> Array:
    """Add white Gaussian noise to stamps, as the Poisson noise of a bright sky does.

    Parameters
    ----------
    stamps
        An array of shape (n, ny, nx).
    sigma
        The standard deviation of the noise in one pixel.
    seed
        One seed gives the same noise to any array of that shape.
    threads
        By default, all cores. Results do not depend on it.

    Returns
    -------
    numpy.ndarray
        The noisy stamps in float32. The input is not changed.

    Examples
    --------
    >>> noisy = pdfsym.mocks.add_noise(np.zeros((100, 32, 32)), 2, seed=0)
    >>> round(float(noisy.std()), 1)
    2.0
    """
    cube = filled(real_array("stamps", stamps), np.float32)
    if cube.ndim != 3:
        raise ValueError(f"stamps must have shape (n, ny, nx), not {cube.shape}")
    noisy = np.empty_like(cube)
    keys = noise_keys(generator(seed), len(cube))
    _core.add_noise(cube, keys, number("sigma", sigma, 0), thread_count(threads), noisy)
    return noisy


def noise_keys(rng: np.random.Generator, n: int) -> Array:
    """Draw the name of each stamp's noise stream."""
    return rng.integers(1 << 64, size=n, dtype=np.uint64)
