"""Redshifts, and how much each counts in a symmetrised shear (Appendix D of the paper)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym._base.checks import Floats, rising_edges, warn
from pdfsym.catalogs.edges import bin_indices
from pdfsym.catalogs.rotation import undistorted
from pdfsym.files.lists import load
from pdfsym.fitting.counts import Points, check_bins, fold
from pdfsym.fitting.methods.mean import Mean
from pdfsym.fitting.solver import asymmetry
from pdfsym.fitting.symmetrization import FirstGuess, advise, fit_sample

# Slopes are taken over a window in which at least about this share of the points changes sign.
_LEAST_SHARE = 0.1
MOST_Z = 20


def holds_redshifts(z: Floats) -> bool:
    """Tell redshifts from magnitudes and velocities. Codes such as −1 and 99 may be among them."""
    likely, high = (z >= 0) & (z <= 10), (z > 10) & (z < 90)
    return bool(likely.mean() > 0.1 and high.sum() <= 0.05 * likely.sum())


def check_redshifts(z: Floats, what: str) -> Floats:
    """Refuse a column z that holds something else."""
    if not holds_redshifts(z):
        raise ValueError(
            f"z of {what} holds no redshifts, as its median is {np.median(z):.3g}: is it a "
            "magnitude? Give the redshifts that name (--columns z=NAME)"
        )
    return z


def redshift_weights(
    catalog: Any, z_edges: ArrayLike, *, bins: int = 8, normalize: bool = False
) -> Floats:
    """Say how much each bin of redshift counts in the shear of method="pdf".

    Parameters
    ----------
    catalog
        With the columns G1 G2 N U V and z.
    z_edges
        Of the redshift bins. The last includes its upper edge.
    bins, normalize
        As given to `shear`.

    Returns
    -------
    numpy.ndarray
        ω for each redshift bin, summing to 1, such that `shear` measures Σ ω g(z).

    Notes
    -----
    ω is each bin's share of the response of the counts to shear, averaged over g1 and g2
    (Appendix D of the paper).

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32)
    >>> catalog = mock.catalog(20_000, seed=0)
    >>> catalog["z"] = np.linspace(0, 1, 20_000)
    >>> pdfsym.redshift_weights(catalog, [0, 0.2, 1]).round(1).tolist()
    [0.2, 0.8]
    """
    edges, bins = rising_edges("z_edges", z_edges), check_bins(bins)
    estimators = Mean(normalize=normalize)
    catalog = undistorted(load(catalog))
    rows = estimators.select(catalog, ("z",))
    z = check_redshifts(rows["z"], "the catalogue")
    inside = (index := bin_indices(z, edges)[1]) >= 0
    if not inside.any():
        raise ValueError(f"no galaxy lies within z_edges: z runs from {z.min():g} to {z.max():g}")
    if outside := np.count_nonzero(~inside):
        warn(
            f"{outside} galaxies lie outside z_edges, so the weights describe only the other "
            "galaxies"
        )
    order = np.argsort(index, kind="stable")
    members = np.split(order, np.searchsorted(index[order], np.arange(len(edges) - 1)))[1:]

    shares = []
    for G, B in estimators.shapes(rows).components():
        whole = Points(G[inside], B[inside])
        fit, guess = fit_sample(whole, bins), FirstGuess.of(*whole.subsample(), bins)
        reach = guess.reach(max(_LEAST_SHARE * np.sqrt(guess.ratios.size), 10))
        window = np.array([fit.value - reach, fit.value + reach])
        counts = np.array([fold(Points(G[m], B[m]).count(fit.binning, window)) for m in members])
        response = asymmetry(counts[:, 1] - counts[:, 0]) @ fit.minimum.weights
        shares.append(response / response.sum())
    advise(fit)
    return np.mean(shares, axis=0)
