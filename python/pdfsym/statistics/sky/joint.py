"""One jackknife covariance over several results."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from pdfsym._base.checks import Floats

from .profiles import TwoPoint, warn_if_singular

_ADVICE = "measure one with patches=N, and give that result as the patches of the others"
# Two results share their patches if this share of one's are in the other, and in the same places.
_LEAST_SHARED = 0.7


def joint_covariance(results: Sequence[Any]) -> Floats:
    """Return the jackknife covariance of several results that share their patches.

    Parameters
    ----------
    results
        Of `correlation`, `tangential_shear`, `cosebis`, `aperture_mass` or `psf_statistics`. They
        share their patches if one was given as the `patches` of the others, or if all took them
        from one column.

    Returns
    -------
    numpy.ndarray
        Over the values of each result in turn, in the order of its own `cov`, which is a block on
        the diagonal.

    Examples
    --------
    >>> rng = np.random.default_rng(0)
    >>> catalog = dict(zip(("ra", "dec", "e1", "e2"), rng.uniform(-0.3, 0.3, (4, 4000))))
    >>> lenses = dict(zip(("ra", "dec"), rng.uniform(-0.3, 0.3, (2, 200))))
    >>> xi = pdfsym.correlation(catalog, edges=[1, 2, 4], patches=20)
    >>> gt = pdfsym.tangential_shear(lenses, catalog, edges=[1, 4], patches=xi)
    >>> pdfsym.joint_covariance([xi, gt]).shape
    (6, 6)
    """
    cov, patches = joined(results)
    warn_if_singular(cov, patches)
    return cov


def joined(results: Sequence[Any]) -> tuple[Floats, int]:
    """Return the joint covariance, and the number of its patches."""
    if not isinstance(results, list | tuple) or not results:
        raise ValueError("results must be a list of one or more results")
    for i, result in enumerate(results):
        if not issubclass(type(result), TwoPoint):
            raise ValueError(f"result {i} is a {type(result).__name__}, which has no jackknife")
        if not result.patch_ids:
            why = "does not record its patches" if result.patches else "has no patches"
            raise ValueError(f"result {i} {why}, which a joint covariance needs: {_ADVICE}")
        if not _share_patches(results[0], result):
            raise ValueError(f"results 0 and {i} have different patches: {_ADVICE}")

    ids = np.unique([own for result in results for own in result.patch_ids])
    ends = np.cumsum([0, *(len(result.cov) for result in results)])
    blocks = [slice(begin, end) for begin, end in pairwise(ends)]
    changes = np.zeros((len(ids), ends[-1]))  # a patch that is empty in one result leaves it as is
    for result, block in zip(results, blocks, strict=True):
        assert result.jackknife is not None
        own = result.jackknife - result.jackknife.mean(axis=0)
        changes[np.searchsorted(ids, result.patch_ids), block] = own * np.sqrt(1 - 1 / len(own))
    cov = changes.T @ changes
    for result, block in zip(results, blocks, strict=True):
        cov[block, block] = result.cov
    return cov, len(ids)


def _share_patches(one: TwoPoint, other: TwoPoint) -> bool:
    """Two columns may give the same names to different places."""
    assert one.patch_centres is not None and other.patch_centres is not None
    _, ones, others = np.intersect1d(one.patch_ids, other.patch_ids, return_indices=True)
    if len(ones) < _LEAST_SHARED * min(len(one.patch_ids), len(other.patch_ids)):
        return False
    steps = one.patch_centres[ones, None] - other.patch_centres[others]
    nearest = np.square(steps).sum(axis=-1).argmin(axis=1)
    return bool(np.mean(nearest == np.arange(len(ones))) >= _LEAST_SHARED)
