import numpy as np
import pytest
from astropy.table import vstack

import pdfsym
from pdfsym import PdfsymWarning, redshift_weights, shear
from samples import constant

EDGES = [0.0, 0.5, 1.0, 1.5]


def layers(rng, n):
    shears = np.array([0.005, 0.015, 0.03])
    parts = [
        constant(rng, n, g + 0j, sigma=s) for g, s in zip(shears, (0.12, 0.2, 0.35), strict=True)
    ]
    for part, low in zip(parts, EDGES, strict=False):
        part["z"] = low + 0.5 * rng.random(n)
    return vstack(parts), shears


def test_weights_predict_the_shear_where_the_plain_mean_does_not(rng):
    catalog, shears = layers(rng, 700_000)
    weights, found = redshift_weights(catalog, EDGES), shear(catalog)
    assert weights.sum() == pytest.approx(1)
    assert abs(weights @ shears - found.g1) < 3.5 * found.g1_err
    assert abs(shears.mean() - found.g1) > 15 * found.g1_err


def test_alike_galaxies_count_by_number(rng):
    catalog = constant(rng, 300_000)
    catalog["z"] = rng.random(300_000)
    np.testing.assert_allclose(redshift_weights(catalog, [0, 0.2, 1, 2]), [0.2, 0.8, 0], atol=0.02)


def test_redshifts_outside_the_edges_are_reported(rng):
    catalog, _ = layers(rng, 1000)
    with pytest.warns(PdfsymWarning, match="1000 galaxies lie outside"):
        redshift_weights(catalog, EDGES[1:])
    for edges, message in (([5, 6], "no galaxy"), ([1, 0], "rise"), ([1], "2 or more")):
        with pytest.raises(ValueError, match=message):
            redshift_weights(catalog, edges)


def test_every_count_of_bins_has_a_limit():
    catalog, grid = (
        dict.fromkeys(("ra", "dec", "e1", "e2", "z"), np.zeros(9)),
        np.linspace(0, 3, 301),
    )
    lensing = {"edges": [1, 2], "cosmology": "Planck18"}
    for call in (
        lambda: pdfsym.correlation(catalog, edges=[1, 2], z_edges=grid),
        lambda: pdfsym.cosebis(catalog, theta_min=1, theta_max=9, z_edges=grid),
        lambda: pdfsym.report(catalog, z_edges=grid),
        lambda: pdfsym.tangential_shear(catalog, catalog, z_edges=grid, **lensing),
        lambda: pdfsym.tangential_shear(catalog, catalog, source_z=[(grid, grid)] * 40, **lensing),
        lambda: pdfsym.redshift_weights(catalog, np.arange(20_000)),
    ):
        with pytest.raises(ValueError, match="and the limit is"):
            call()
