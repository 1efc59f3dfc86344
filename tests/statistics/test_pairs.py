import numpy as np
import pytest

import reference
from pdfsym import _core, measure, mocks, pair_correlation, rotate
from reference import five, gaussian
from samples import lensed


def draw(rng, n, tt=3e-3, xx=-3e-3, **options):
    """Pairs whose shears are built here, from the definition of tangential and cross."""
    angle = rng.uniform(0, 2 * np.pi, n)
    t, x = (rng.multivariate_normal([0, 0], [[4e-3, c], [c, 4e-3]], n).T for c in (tt, xx))
    first, second = (lensed(rng, g, **options) for g in -(t + 1j * x) * np.exp(2j * angle))
    return first, second, angle


@pytest.mark.parametrize("bins", [2, 8, 32])
def test_counts_match_the_reference(isa, rng, bins):
    g1, b1, g2, b2, z, w = rng.normal(size=(6, 3001)).astype("f4")
    g1[:5] = b1[:5] = g2[5:9] = b2[5:9] = 0
    edges, trials = np.sort(rng.exponential(size=(2, bins // 2 - 1))), np.linspace(-0.3, 0.4, 16)
    found = _core.count_pairs(_core.PairGrid(*edges, 0.4, trials), g1, b1, g2, b2, np.array([z, w]))
    for counts, trial in zip(found, trials, strict=True):
        partner = trial / 0.4 * z + np.sqrt(1 - (trial / 0.4) ** 2) * w
        expected = reference.count_pairs(
            g1 - 0.4**0.5 * z * b1, g2 - 0.4**0.5 * partner * b2, *edges
        )
        assert np.abs(counts - expected).sum() <= 2  # float32 may put a pair across an edge
        assert counts.sum() == 2992


@pytest.mark.parametrize(
    ("options", "tt", "peaked"),
    [
        ({}, 3e-3, False),
        pytest.param({}, 0, True, marks=pytest.mark.slow),
        pytest.param({"repeats": 6}, 3e-3, False, marks=pytest.mark.slow),
        ({"method": "mean"}, 3e-3, False),
    ],
)
def test_errors_match_the_scatter(rng, options, tt, peaked):
    fits = [
        pair_correlation(*draw(rng, 4000, tt, peaked=peaked), seed=rng, **options)
        for _ in range(150)
    ]
    pulls = np.array([((f.tt - tt) / f.tt_err, (f.xx + 3e-3) / f.xx_err) for f in fits])
    assert np.abs(pulls.mean(axis=0)).max() < 0.3
    assert 0.85 < pulls.std() < 1.15


def test_rings_beat_the_mean():
    pairs = mocks.pairs(mocks.PointGalaxies("ring", size=32, points=12), 60_000, seed=0)
    pdf, mean = pair_correlation(*pairs, seed=0), pair_correlation(*pairs, method="mean")
    assert abs(pdf.tt - 1e-4) < 3.5 * pdf.tt_err
    assert abs(pdf.xx + 1e-4) < 3.5 * pdf.xx_err
    assert pdf.tt_err < mean.tt_err / 5


def test_a_seed_fixes_the_result_whatever_the_threads_and_units(rng):
    first, second, angle = draw(rng, 150_000)
    found = pair_correlation(first, second, angle, seed=1, threads=1)
    tiny = {name: 2.0**-200 * first[name] for name in reference.NAMES}
    assert pair_correlation(tiny, second, angle, seed=1, threads=3) == found
    assert pair_correlation(first, second, angle, seed=2) != found


def test_a_minimum_outside_the_trials_is_never_the_result(rng):
    pairs = draw(rng, 100_000)
    for trial_range in ((-1e-5, 1e-5), (0.01, 0.02)):
        found = pair_correlation(*pairs, trial_range=trial_range, seed=0)
        assert abs(found.tt - 3e-3) < 3.5 * found.tt_err
        assert abs(found.xx + 3e-3) < 3.5 * found.xx_err
    assert pair_correlation(*pairs, variance=0.01, seed=0).variance == (0.01, 0.01)
    with pytest.raises(ValueError, match="larger variance"):
        pair_correlation(*pairs, variance=1e-3, seed=0)


def test_a_flag_on_either_end_drops_the_pair(rng):
    first, second, angle = draw(rng, 5000)
    first["flags"], second["flags"] = np.arange(5000) < 10, np.arange(5000) >= 4980
    found = pair_correlation(first, second, angle, seed=0)
    assert (found.n_used, found.n_excluded) == (4970, 30)
    assert found.tt == pair_correlation(first[10:-20], second[10:-20], angle[10:-20], seed=0).tt


def test_bad_arguments_are_named(rng):
    first, second, _ = draw(rng, 2000)
    for arguments, message in [
        ({"second": second[1:]}, "equal lengths"),
        ({"angle": [0, 1]}, "angle must be one number"),
        ({"angle": np.nan}, "angle must be finite"),
        ({"bins": 34}, "from 2 to 32"),
        ({"repeats": 0}, "repeats"),
        ({"variance": -1}, "variance must be positive"),
        ({"variance": 1e-3, "trial_range": (0, 1)}, "not be positive"),
        ({"first": first[:20], "second": second[:20]}, "too few"),
    ]:
        with pytest.raises(ValueError, match=message):
            pair_correlation(**{"first": first, "second": second, **arguments})


@pytest.mark.parametrize(("method", "axes"), [("pdf", 8), ("mean", 6)])
def test_result_prints_tabulates_and_plots(rng, method, axes):
    found = pair_correlation(*draw(rng, 5000), method=method, seed=0)
    assert method in repr(found)
    assert found.to_table()["xx"][0] == found.xx
    assert len(found.plot().axes) == axes


def test_rotating_the_axes_equals_turning_the_galaxy_back():
    galaxy, psf, angle = np.array([[6.0, 1.0], [1.0, 2.0]]), 2.5 * np.eye(2), 0.4
    back = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    stamps = [gaussian((48, 48), c + psf) for c in (galaxy, back @ galaxy @ back.T)]
    table = measure(stamps, gaussian((48, 48), psf))
    before = five(table)
    np.testing.assert_allclose(five(rotate(table, angle))[0], before[1], atol=1e-6 * before[0, 2])
    np.testing.assert_array_equal(five(table), before)
