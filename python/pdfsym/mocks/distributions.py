"""Random draws: the paper's three test PDFs, a law for fluxes, and pixel noise."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from pdfsym import _core
from pdfsym._base.checks import Array, Floats, choice, filled, integer, number, positive, real_array
from pdfsym._base.sampling import Seed, generator
from pdfsym._base.tasks import thread_count


def sample(pdf: str, n: int, shift: float = 0.0, *, seed: Seed = None) -> Floats:
    """Draw values from one of the three distributions in section 2 of Zhang, Zhang & Luo 2017.

    Parameters
    ----------
    pdf
        "P1" is the standard normal distribution, "P2" is Student's t with 3 degrees of freedom
        divided by √3, and "P3" is a standard normal variable cubed.
    n
        The number of values.
    shift
        The centre of the distribution.
    seed
        The seed of the random numbers. By default, each call gives new values.

    Returns
    -------
    numpy.ndarray
        The n values, in float64.

    Examples
    --------
    >>> round(float(pdfsym.mocks.sample("P1", 10_000, shift=5, seed=0).mean()), 1)
    5.0
    """
    choice("pdf", pdf, ("P1", "P2", "P3"))
    n, shift, rng = integer("n", n, 0), number("shift", shift), generator(seed)
    if pdf == "P2":
        return rng.standard_t(3, n) / np.sqrt(3) + shift
    normal = rng.standard_normal(n)
    return (normal if pdf == "P1" else normal * normal * normal) + shift


@dataclass(frozen=True)
class PowerLaw:
    """Values x from `low` to `high` with dN/dx ∝ x^−slope; a slope of 1 is uniform in log x."""

    low: float
    high: float
    slope: float = 1.0

    def __post_init__(self) -> None:
        number("high", self.high, positive("low", self.low))
        number("slope", self.slope, -10, 10)

    def __call__(self, rng: np.random.Generator, n: int) -> Floats:
        """Draw n values."""
        power, span, share = 1 - self.slope, np.log(self.high / self.low), rng.random(n)
        if power == 0:
            return self.low * np.exp(span * share)
        return self.low * np.exp(np.log1p(share * np.expm1(power * span)) / power)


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
