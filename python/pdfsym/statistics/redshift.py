"""Redshift distributions, and how much each redshift counts in a symmetrised shear."""

import os
import re
from collections.abc import Sized
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pdfsym._base.checks import Floats, check_bins, finite_array, rising_edges, warn, with_options
from pdfsym._base.columns import column_names, raw_columns
from pdfsym.catalog.catalog import as_catalog, read_columns
from pdfsym.catalog.conventions import undistorted
from pdfsym.catalog.rows import bin_indices
from pdfsym.fitting.counts import MAX_BINS, Points, fold
from pdfsym.fitting.methods import Mean
from pdfsym.fitting.solver import asymmetry
from pdfsym.fitting.symmetrization import FirstGuess, advise, fit_sample
from pdfsym.io.errors import reading
from pdfsym.io.inputs import split_member
from pdfsym.io.tables import read_table
from pdfsym_options import CatalogOptions

# Slopes are taken over a window in which at least about this share of the points changes sign.
_LEAST_SHARE = 0.1
MOST_Z = 20
MOST_BINS = 32
"""Of tomography."""
_MOST_STEPS = 10_000
Distribution = tuple[Floats, Floats]
"""Rising redshifts z, and n(z) in any normalisation."""

_Z, _N = ("z_mid", "z", "redshift"), re.compile(r"(n|nz|n_z|pz|p_z|dndz|bin)_?(\d*)")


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


@with_options
def redshift_weights(
    catalog: Any,
    z_edges: ArrayLike,
    *,
    bins: int = 8,
    normalize: bool = False,
    reading: CatalogOptions,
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
    edges = rising_edges("z_edges", z_edges, most_bins=_MOST_STEPS)
    bins = check_bins(bins, MAX_BINS)
    estimators = Mean(normalize=normalize)
    catalog = undistorted(read_columns(as_catalog(catalog, reading), ()))
    rows = estimators.select(catalog, ("z",))
    z = check_redshifts(rows["z"], "the catalogue")
    index = bin_indices(z, edges)[1]
    inside = index >= 0
    if not inside.any():
        raise ValueError(f"no galaxy lies within z_edges: z runs from {z.min():g} to {z.max():g}")
    outside = np.count_nonzero(~inside)
    if outside:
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


def distributions(given: Any, name: str) -> list[Distribution]:
    """Return n(z) for each tomographic bin, from (z, n), a list of those, a table or a file."""
    if isinstance(given, str | os.PathLike):
        table = read_table(given)
        with reading(split_member(given)[0]):
            return distributions(table, name)
    if hasattr(given, "keys") or getattr(getattr(given, "dtype", None), "names", None):
        pairs = _of_table(given, name)
    elif _is_pair(given):
        pairs = [given]
    elif _length(given) and all(map(_is_pair, given)):
        pairs = list(given)
    else:
        raise ValueError(f"{name} must be (z, n), a list of those, a table or a file")
    if len(pairs) > MOST_BINS:
        raise ValueError(f"{name} has {len(pairs)} distributions, and the limit is {MOST_BINS}")
    return [_checked(z, n, name) for z, n in pairs]


def _length(given: Any) -> int:
    return len(given) if isinstance(given, Sized) and np.iterable(given) else 0


def _is_pair(given: Any) -> bool:
    return _length(given) == 2 and all(_length(x) and np.ndim(x[0]) == 0 for x in given)


def _of_table(table: Any, name: str) -> list[tuple[Any, Any]]:
    names = column_names(table)
    lower = {str(column).lower(): column for column in names}
    z = next((lower[column] for column in _Z if column in lower), None)
    matching = [(int(m[2] or -1), lower[key]) for key in lower if (m := _N.fullmatch(key))]
    if z is not None and not matching and len(names) == 2:
        matching = [(0, next(column for column in names if column != z))]
    if z is None or not matching:
        raise ValueError(
            f"{name} needs a column z or Z_MID, and n or BIN1 BIN2 …; it has "
            f"{' '.join(map(str, names))}"
        )
    raw_columns(table, [z])
    numbered = [each for each in matching if each[0] >= 0] or matching[:1]
    columns = [finite_array(f"column {column}", table[column]) for _, column in sorted(numbered)]
    return [(table[z], n) for column in columns for n in np.atleast_2d(column.T)]


def _checked(z: Any, n: Any, name: str) -> Distribution:
    z, n = finite_array(f"z of {name}", z), finite_array(f"n of {name}", n)
    if z.ndim != 1 or z.shape != n.shape or z.size < 2:
        raise ValueError(
            f"z and n of {name} must have one length of 2 or more, not {z.shape} and {n.shape}"
        )
    if (np.diff(z) <= 0).any() or z[0] < 0 or z[-1] > MOST_Z:
        raise ValueError(f"z of {name} must rise strictly, from 0 or more to at most {MOST_Z}")
    if not n.sum() > -10 * n.clip(max=0).sum():
        raise ValueError(f"n of {name} is no distribution, as it is zero or largely negative")
    return z, n
