import numpy as np

from pdfsym._base.sampling import median, quantiles


def test_quantiles_are_numpys(rng):
    shares = 0, 0.03, 0.5, 0.97, 1
    for size in range(1, 30):
        values = rng.normal(size=(size, 1 + size % 2))
        np.testing.assert_allclose(quantiles(values, shares), np.quantile(values, shares), 1e-12)
    assert median(np.array([1, np.inf, np.inf])) == np.inf
    assert np.isnan([median(np.zeros(0)), median(np.array([1, 2, np.nan]))]).all()
