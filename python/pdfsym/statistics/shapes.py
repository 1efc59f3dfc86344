"""The weights and the shapes of joint symmetrisation, for a whole catalogue."""

from typing import Any

import numpy as np
from astropy.table import Table

from pdfsym._base.checks import with_options
from pdfsym._base.columns import EXTENDED, as_table, put_column
from pdfsym.catalog.catalog import as_catalog, read_columns
from pdfsym.catalog.conventions import undistorted
from pdfsym.catalog.selection import Losses, with_overflowing
from pdfsym.fitting.score import ScoreWeights, check_weights, learn, linear_weights, score_rows
from pdfsym_options import CatalogOptions


@with_options
def learn_weights(catalog: Any, *, reading: CatalogOptions) -> ScoreWeights:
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
    table = read_columns(as_catalog(catalog, reading), EXTENDED)
    return learn(score_rows(undistorted(table)))


@with_options
def score_shapes(
    catalog: Any, weights: ScoreWeights | None = None, *, reading: CatalogOptions
) -> Table:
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
    catalog = undistorted(as_catalog(catalog, reading).read())
    losses = Losses.of(catalog)
    problem = losses.overflow_problem()
    if problem:
        raise ValueError(problem)
    catalog = with_overflowing(catalog) if losses.keeps_overflowing else catalog
    rows = score_rows(catalog)
    e, R = linear_weights(rows, check_weights(weights)).shapes(rows)
    table = as_table(catalog)
    for name, values in (("e1", e.real), ("e2", e.imag), ("R", R)):
        put_column(table, name, np.zeros(len(table)))
        table[name][rows.used] = values
    return table
