"""How much each redshift counts in a symmetrised shear (Appendix D of the paper)."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .catalog import select_rows
from .checks import Floats, rising_edges, warn
from .constant_shear import components
from .counts import Points, check_bins, fold
from .solver import asymmetry
from .symmetrization import Pilot, advise, fit_sample

# Slopes are taken over a window in which at least about this share of the points changes sign.
_LEAST_SHARE = 0.1


def redshift_weights(
    catalog: Any, z_edges: ArrayLike, *, bins: int = 8, normalize: bool = False
) -> Floats:
    """Return ω for each redshift bin, such that `shear` measures Σ ω g(z).

    ω is each bin's share of the response of the counts to shear, taken from the catalogue's own
    column `z` and averaged over g1 and g2. Give `bins` and `normalize` as to `shear`. The last
    redshift bin includes its upper edge.
    """
    edges, bins = rising_edges("z_edges", z_edges), check_bins(bins)
    rows = select_rows(catalog, ["z"], normalize=normalize)
    z = rows["z"]
    inside = (edges[0] <= z) & (z <= edges[-1])
    if not inside.any():
        raise ValueError(f"no galaxy lies within z_edges: z runs from {z.min():g} to {z.max():g}")
    if outside := np.count_nonzero(~inside):
        warn(f"{outside} galaxies lie outside z_edges: the weights are those of the others alone")
    order = np.flatnonzero(inside)[np.argsort(z[inside], kind="stable")]
    members = np.split(order, np.searchsorted(z[order], edges[1:-1]))

    shares = []
    for G, B in components(rows):
        whole = Points(G[inside], B[inside])
        fit, pilot = fit_sample(whole, bins), Pilot.of(*whole.pilot(), bins)
        reach = pilot.reach(max(_LEAST_SHARE * np.sqrt(pilot.ratios.size), 10))
        window = np.array([fit.value - reach, fit.value + reach])
        counts = np.array([fold(Points(G[m], B[m]).count(fit.binning, window)) for m in members])
        response = asymmetry(counts[:, 1] - counts[:, 0]) @ fit.minimum.weights
        shares.append(response / response.sum())
    advise(fit)
    return np.mean(shares, axis=0)
