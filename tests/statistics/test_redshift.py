import numpy as np
import pytest
from astropy.table import vstack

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
