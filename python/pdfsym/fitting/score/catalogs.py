"""Joint symmetrisation of a user's catalogue: the rows it takes, its weights and its shapes."""

from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym.catalogs.columns import ESTIMATORS, EXTENDED, put_column
from pdfsym.catalogs.rotation import undistorted
from pdfsym.catalogs.rows import Rows, as_table, column_names, select_rows
from pdfsym.catalogs.stamp_selection import Losses, with_overflowing
from pdfsym.files.lists import load

from .weights import ScoreWeights, check_weights, learn, linear_weights

SCORE_COLUMNS = (*ESTIMATORS, "beta", *EXTENDED)
LEAST_BETA = 1.2
"""In units of the PSF's own scale. Nearer to 1, noise is far from a small change."""
MOST_EXCESS = 0.1
"""How far the noise stamps' power under the PSF may differ from that of white noise."""


def learn_weights(catalog: Any) -> ScoreWeights:
    """Learn the weights that give a catalogue its smallest error by method="score".

    Parameters
    ----------
    catalog
        From `measure`, with its extended columns.

    Returns
    -------
    ScoreWeights
        The `coefficients` Cov(e)⁻¹⟨R⟩ of a basis of functions. They keep e linear in shear up to a
        size of 0.03, as a field of varying shear needs.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32).at_snr(20, 200)
    >>> catalog = mock.catalog(4000, g1=0.02, seed=0)
    >>> pdfsym.learn_weights(catalog).linear
    True
    """
    return learn(score_rows(undistorted(load(catalog))))


def score_shapes(catalog: Any, weights: ScoreWeights | None = None) -> Table:
    """Give each galaxy the shape and response of method="score".

    Parameters
    ----------
    catalog
        From `measure`, with its extended columns.
    weights
        From `learn_weights`. By default they are learnt from the catalogue.

    Returns
    -------
    astropy.table.Table
        The catalogue with `e1 e2 R`, which turn as a shear and a scalar do. R may be negative, and
        must not be cut on. A flagged row has zeros, and so counts for nothing.

    Notes
    -----
    g = Σe / ΣR, and ξ = ⟨e e*⟩ / ⟨R R′⟩. This goes beyond the paper.

    Examples
    --------
    >>> mock = pdfsym.mocks.PointGalaxies(size=32).at_snr(20, 200)
    >>> catalog = mock.catalog(4000, g1=0.02, seed=0)
    >>> shapes = pdfsym.score_shapes(catalog)
    >>> print(f"{shapes['e1'].sum() / shapes['R'].sum():.2f}")
    0.02
    """
    catalog = undistorted(load(catalog))
    losses = Losses.of(catalog)
    if problem := losses.overflow_problem():
        raise ValueError(problem)
    catalog = with_overflowing(catalog) if losses.keeps_overflowing else catalog
    rows = score_rows(catalog)
    e, R = linear_weights(rows, check_weights(weights)).shapes(rows)
    table = as_table(catalog)
    for name, values in (("e1", e.real), ("e2", e.imag), ("R", R)):
        put_column(table, name, np.zeros(len(table)))
        table[name][rows.used] = values
    return table


def score_rows(catalog: Any, extra: tuple[str, ...] = (), allow_empty: bool = False) -> Rows:
    """Select the usable rows, refusing what the method does not handle."""
    if not set(EXTENDED) <= set(column_names(catalog)):
        raise ValueError(
            "method='score' needs the columns of extended=True, which `measure` gives by default"
        )
    rows = select_rows(catalog, (*SCORE_COLUMNS, *extra), allow_empty)
    if reason := why_not_score(rows):
        raise ValueError(reason)
    return rows


def why_not_score(rows: Rows) -> str:
    """Say why the method cannot take some rows that have its columns; nothing, if it can."""
    ratio = rows["beta"] / rows["beta0"]
    if small := np.count_nonzero(ratio < LEAST_BETA):
        return (
            f"method='score' needs beta of at least {LEAST_BETA} times the PSF's scale beta0, but "
            f"{small} rows have as little as {ratio.min():.2f}: measure with a larger beta, or none"
        )
    excess = rows["whiteness"] - 1
    if (
        len(rows) > 1
        and abs(excess.mean()) > MOST_EXCESS + 3 * excess.std(ddof=1) / len(rows) ** 0.5
    ):
        return (
            f"method='score' needs white noise, but under the PSF the noise stamps have "
            f"{1 + excess.mean():.2f} times its power: the noise is correlated, or noise_variance "
            "is wrong. Measure with noise_power= (--noise-power)"
        )
    return ""
