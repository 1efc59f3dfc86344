"""p-values, against draws and closed forms."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pdfsym.statistics.significance import adjusted, chi_square, p_of_all, p_of_zero


def test_a_covariance_from_few_samples_gives_uniform_p_values(rng):
    draws = rng.normal(size=(1000, 12, 5)) @ rng.normal(size=(5, 5))
    chances = [p_of_zero(x.mean(axis=0), np.cov(x.T) / 12, 12) for x in draws]
    assert stats.kstest(chances, "uniform").pvalue > 0.01
    assert np.isnan(p_of_zero(draws[0, 0], np.eye(5), 5))


def test_values_that_are_unknown_or_repeated_add_no_freedom():
    cov = np.array([[4, 4, 0, 0], [4, 4, 0, 0], [0, 0, 1e-20, 0], [0, 0, 0, np.nan]])
    assert chi_square(np.array([2, 2, 3e-10, np.nan]), cov) == pytest.approx((10, 2))


@given(st.lists(st.floats(1e-9, 1), min_size=1, max_size=12))
def test_combined_and_adjusted_p_values(chances):
    assert p_of_all([*chances, np.nan]) == pytest.approx(stats.combine_pvalues(chances).pvalue)
    *found, unknown = adjusted([*chances, np.nan])
    assert np.isnan(unknown)
    assert min(found) == pytest.approx(min(len(chances) * min(chances), 1))
    assert (np.diff(np.take(found, np.argsort(chances, kind="stable"))) >= 0).all()
    assert (np.array(found) >= chances).all()
