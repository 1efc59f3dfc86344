"""Pairs of galaxies with correlated shears."""

from typing import Any, NamedTuple

import numpy as np
from astropy.table import Table
from numpy.typing import ArrayLike

from pdfsym._base.checks import Array, Floats, finite_array, integer
from pdfsym._base.columns import ESTIMATORS, EXTENDED
from pdfsym._base.sampling import Seed, entropy, generator

from .stream import Mock

TANGENTIAL = ((2e-4, 1e-4), (1e-4, 2e-4))
CROSS = ((2e-4, -1e-4), (-1e-4, 2e-4))

_BLOCK = 1 << 18


class Pairs(NamedTuple):
    """The arguments of `pair_correlation`."""

    first: Table
    second: Table
    angle: Array


def correlated_shears(
    n: int, tangential: ArrayLike = TANGENTIAL, cross: ArrayLike = CROSS, *, seed: Seed = None
) -> tuple[Array, Array]:
    """Draw correlated shears for the two ends of pairs that point in random directions.

    Parameters
    ----------
    n
        The number of pairs.
    tangential, cross
        The 2×2 covariance matrices of the two ends' tangential shears and of their cross shears,
        about the line that joins them. The defaults are those of Zhang, Zhang & Luo 2017.
    seed
        The seed of the random numbers. By default, each call gives new pairs.

    Returns
    -------
    shears : numpy.ndarray
        The complex shear g1 + i g2 at each end, of shape (2, n).
    angle : numpy.ndarray
        The angle of each pair's line from the x axis, in radians.

    Examples
    --------
    >>> shears, angle = pdfsym.mocks.correlated_shears(100_000, seed=0)
    >>> tangential = -(shears * np.exp(-2j * angle)).real
    >>> round(float(np.mean(tangential[0] * tangential[1])), 5)
    0.0001
    """
    roots = _root("tangential", tangential), _root("cross", cross)
    shears, angle = np.empty((2, integer("n", n, 1)), np.complex64), np.empty(n, np.float32)
    root = entropy(seed)
    for index, start in enumerate(range(0, n, _BLOCK)):
        rows, size = slice(start, start + _BLOCK), min(_BLOCK, n - start)
        angle[rows] = generator(root, index, 0).uniform(0, 2 * np.pi, size)
        normal = generator(root, index, 1).standard_normal((size, 2, 2)).T
        along_line = roots[0] @ normal[0] + 1j * (roots[1] @ normal[1])
        shears[:, rows] = -along_line * np.exp(2j * angle[rows])
    return shears, angle


def pairs(
    mock: Mock,
    n: int,
    tangential: ArrayLike = TANGENTIAL,
    cross: ArrayLike = CROSS,
    *,
    seed: Seed = None,
    **options: Any,
) -> Pairs:
    """Draw and measure pairs of galaxies whose shears are correlated.

    Parameters
    ----------
    mock
        The population of galaxies, such as `PointGalaxies()`.
    n
        The number of pairs.
    tangential, cross
        The 2×2 covariance matrices of the two ends' tangential shears and of their cross shears,
        about the line that joins them. The defaults are those of Zhang, Zhang & Luo 2017.
    seed
        The seed of the random numbers. By default, each call gives new pairs.
    options
        Further arguments of `Mock.catalog`.

    Returns
    -------
    Pairs
        The arguments of `pair_correlation`: the catalogues `first` and `second`, and the `angle`
        of each pair's line in radians. By default the catalogues hold `G1 G2 N U V flux snr_f
        flags`, in float32.

    Examples
    --------
    >>> first, second, angle = pdfsym.mocks.pairs(pdfsym.mocks.PointGalaxies(size=32), 50, seed=0)
    >>> len(first), len(second), len(angle)
    (50, 50, 50)
    """
    rng = generator(seed)
    shears, angle = correlated_shears(n, tangential, cross, seed=rng)
    options = {"columns": (*ESTIMATORS, "flux", "snr_f", "flags"), "dtype": np.float32, **options}
    options.setdefault("extended", bool(set(options["columns"] or EXTENDED) & set(EXTENDED)))
    first, second = (mock.catalog(n, g1=g.real, g2=g.imag, seed=rng, **options) for g in shears)
    return Pairs(first, second, angle)


def _root(name: str, covariance: ArrayLike) -> Floats:
    matrix = finite_array(name, covariance)
    if matrix.shape != (2, 2) or not np.isclose(matrix[0, 1], matrix[1, 0], atol=0):
        raise ValueError(f"{name} must be a symmetric 2×2 covariance, not {matrix.tolist()}")
    variances, axes = np.linalg.eigh(matrix)
    if variances[0] < -1e-12 * variances[1] or variances[1] < 0:
        raise ValueError(f"the {name} covariance {matrix.tolist()} is not positive semi-definite")
    return axes * np.sqrt(np.maximum(variances, 0)) @ axes.T
