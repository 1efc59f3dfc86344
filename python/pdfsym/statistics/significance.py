"""p-values, for covariances that are known and for those that a jackknife estimates."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pdfsym._base.checks import Floats


def chi_square(values: Floats, cov: Floats) -> tuple[float, int]:
    """Return χ² of some values about zero, and its degrees of freedom.

    Values that are NaN are left out, and so are combinations of them that have no variance.
    """
    whitening = whitener(cov, np.isfinite(values))
    return float(np.sum(np.square(whitening @ np.nan_to_num(values)))), len(whitening)


def whitener(cov: Floats, used: Any = True) -> Floats:
    """Return the matrix (combination, value) that makes values independent and of variance 1."""
    errors = np.sqrt(np.diag(cov))
    kept = np.flatnonzero(used & (errors > 0))
    sizes, vectors = np.linalg.eigh(cov[np.ix_(kept, kept)] / np.outer(errors[kept], errors[kept]))
    real = sizes > 1e-9 * sizes.max(initial=0)
    matrix = np.zeros((np.count_nonzero(real), len(cov)))
    matrix[:, kept] = (vectors[:, real] / np.sqrt(sizes[real])).T / errors[kept]
    return matrix


def p_value(chi2: float, freedom: int, samples: float = 0) -> float:
    """Return the chance of so large a χ², if its covariance is from so many jackknife samples.

    With none, the covariance is exact. Otherwise χ² has the distribution of Hotelling's T².
    """
    from scipy.special import chdtrc, fdtrc

    if not freedom or 0 < samples <= freedom:
        return np.nan
    if not samples:
        return float(chdtrc(freedom, chi2))
    left = samples - freedom
    return float(fdtrc(freedom, left, chi2 * left / (freedom * (samples - 1))))


def p_of_zero(values: Floats, cov: Floats, samples: float = 0) -> float:
    """Return the p-value for values whose true ones are all zero."""
    return p_value(*chi_square(values, cov), samples)


def p_of_all(p_values: Sequence[float]) -> float:
    """Combine the p-values of independent tests by Fisher's method. NaN is left out."""
    known = np.array([p for p in p_values if np.isfinite(p)])
    return p_value(-2 * np.log(known.clip(1e-300)).sum(), 2 * len(known))


def adjusted(p_values: Sequence[float]) -> Floats:
    """Allow for the number of tests (Holm 1979).

    If all their hypotheses hold, the chance that any result is under x is at most x.
    """
    order = np.argsort(p_values, kind="stable")[: np.count_nonzero(np.isfinite(p_values))]
    corrected = np.full(len(p_values), np.nan)
    scaled = np.array(p_values)[order] * np.arange(len(order), 0, -1)
    corrected[order] = np.maximum.accumulate(scaled).clip(max=1)
    return corrected
