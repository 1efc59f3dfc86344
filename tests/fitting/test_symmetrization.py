import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from pdfsym import PdfsymWarning, symmetrize

PDFS = {
    "P1": lambda rng, n: rng.normal(size=n),
    "P2": lambda rng, n: rng.standard_t(3, n) / np.sqrt(3),
    "P3": lambda rng, n: rng.normal(size=n) ** 3,
}
BOUNDS = {"P1": 1.0, "P2": 0.5}


@pytest.mark.parametrize("pdf", PDFS)
@pytest.mark.parametrize(
    ("bins", "n"), [(2, 100), (8, 2000), pytest.param(32, 4000, marks=pytest.mark.slow)]
)
def test_intervals_cover_and_the_variance_nears_the_bound(rng, pdf, bins, n):
    draws = 2000 if bins == 8 else 800
    fits = [symmetrize(PDFS[pdf](rng, n) + 0.01, bins=bins) for _ in range(draws)]
    assert 0.62 < np.mean([fit.interval[0] < 0.01 < fit.interval[1] for fit in fits]) < 0.75
    if bins == 8 and pdf in BOUNDS:
        assert n * np.mean([(fit.value - 0.01) ** 2 for fit in fits]) < 1.2 * BOUNDS[pdf]
    if bins > 2:
        assert stats.kstest([fit.p_value for fit in fits], "uniform").statistic < 0.08


def test_a_cusp_is_found_to_a_billionth(rng):
    assert abs(symmetrize(PDFS["P3"](rng, 10**7) + 0.01).value - 0.01) < 1e-9


@pytest.mark.parametrize(
    ("shift", "width"), [(1e-9, 1e-9), (1e-9, 1), (1e6, 1), (1e6, 1e6), (-3e100, 1e98), (0, 1e-200)]
)
def test_any_scale(rng, shift, width):
    fit = symmetrize(shift + width * rng.normal(size=20_000))
    assert abs(fit.value - shift) < 3.5 * fit.error
    assert fit.error == pytest.approx(width / 20_000**0.5, rel=0.3)


@given(st.integers(0, 1000), st.integers(-60, 60), st.sampled_from([2, 4, 8]))
def test_order_sign_and_units_do_not_matter(seed, exponent, bins):
    rng = np.random.default_rng(seed)
    B = rng.normal(1, 0.7, 1001)
    G, unit = rng.normal(size=1001) + 0.1 * B, 2.0**exponent
    fit = symmetrize(G, B, bins=bins)
    assert symmetrize(unit * G[::-1], unit * B[::-1], bins=bins).value == fit.value
    assert symmetrize(-G, B, bins=bins).value == pytest.approx(-fit.value, abs=0.2 * fit.error)
    assert symmetrize(-G, -B, bins=bins).value == pytest.approx(fit.value, abs=0.2 * fit.error)


def test_responses_of_either_sign_cover(rng):
    def pull():
        B = rng.normal(1, 1.5, 3000) * (rng.random(3000) > 0.1)
        fit = symmetrize(rng.laplace(size=3000) + 0.05 * B, B)
        return (fit.value - 0.05) / fit.error

    assert 0.62 < np.mean(np.abs([pull() for _ in range(800)]) < 1) < 0.75


def test_data_without_scatter():
    assert symmetrize(np.full(1000, 0.25)).value == pytest.approx(0.25, abs=1e-12)
    assert symmetrize(np.zeros(1000)).value == pytest.approx(0, abs=1e-12)
    assert symmetrize(np.tile([1, 2, 3, 3, 4, 5], 500)).value == pytest.approx(3, abs=1e-6)


def test_a_skewed_pdf_fits_badly(rng):
    assert symmetrize(rng.exponential(size=20_000)).p_value < 1e-6


def test_too_few_points_bring_advice(rng):
    with pytest.warns(PdfsymWarning, match="bins=4") as caught:
        symmetrize(rng.normal(size=450), bins=16)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"bins": 7}, "even"),
        ({"bins": 8.0}, "integer"),
        ({"bins": 10**6}, "from 2 to 1024"),
        ({"G": []}, "empty"),
        ({"G": [1.0]}, "at least 2"),
        ({"B": 0.0}, "does not respond"),
        ({"B": np.tile([1.0, -1.0], 500)}, "does not respond"),
        ({"G": np.full(1000, np.nan)}, "finite"),
    ],
)
def test_bad_arguments_are_named(rng, arguments, message):
    with pytest.raises(ValueError, match=message):
        symmetrize(**{"G": rng.normal(size=1000), **arguments})


def test_result_prints_tabulates_and_plots(rng):
    fit = symmetrize(rng.normal(1, 1, 5000))
    assert "±" in repr(fit)
    assert fit.to_table()["value"][0] == fit.value
    assert len(fit.plot().axes) == 2
