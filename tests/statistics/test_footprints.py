"""The tree against exact pairs, over footprints, counts and weights."""

import healpy
import numpy as np
import pytest
from astropy.table import Table, vstack

from footprints import FOOTPRINTS, exact_gt, exact_xi, smooth_shear
from pdfsym import correlation, tangential_shear
from samples import cap

EDGES = np.geomspace(2, 64, 6)
each_footprint = pytest.mark.parametrize("footprint", FOOTPRINTS, ids=lambda f: f.__name__)


def catalog_of(points, g, w):
    return {**points, "e1": g.real, "e2": g.imag, "R": np.ones(len(g)), "w": w}


def drawn(footprint, seed, least, most):
    """Weights are equal for even seeds, and else spread over a factor of 100."""
    rng = np.random.default_rng(seed)
    points = footprint(rng, int(rng.integers(least, most)))
    w = np.exp(rng.normal(0, 1.2 * (seed % 2), len(points)))
    return points, smooth_shear(rng, points, 30), w


def assert_within(found, exact, size, share):
    """npairs and theta to a share of themselves, and both statistics to a share of `size`."""
    has_pairs = exact[0] > 0
    found, exact = np.array(found)[:, has_pairs], np.array(exact)[:, has_pairs]
    np.testing.assert_allclose(found[0], exact[0], rtol=share, atol=2)
    np.testing.assert_allclose(found[1], exact[1], rtol=share)
    np.testing.assert_allclose(found[2:], exact[2:], atol=share * size, rtol=0)


def of_xi(xi):
    return xi.npairs, xi.theta, xi.xip, xi.xim


def of_gt(gt):
    return gt.npairs, gt.theta, gt.gt, gt.gx


@each_footprint
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.filterwarnings("ignore:invalid value:RuntimeWarning")  # of bins with no pairs
def test_without_slop_the_tree_gives_the_sums_of_numpy(footprint, seed):
    points, g, w = drawn(footprint, seed, 300, 900)
    catalog, options = catalog_of(points, g, w), {"edges": EDGES, "weight_column": "w", "slop": 0}
    power, lenses = np.mean(np.abs(g) ** 2), points[::9]
    assert_within(
        of_xi(correlation(catalog, **options)), exact_xi(points, g, w, EDGES), power, 1e-3
    )
    found = tangential_shear(lenses, catalog, **options)
    assert_within(of_gt(found), exact_gt(lenses, points, g, w, EDGES), power**0.5, 1e-3)


@each_footprint
@pytest.mark.parametrize("seed", range(2))
def test_cells_are_right_on_any_footprint(footprint, seed, monkeypatch):
    points, g, w = drawn(footprint, seed, 9000, 16_000)
    catalog, options = catalog_of(points, g, w), {"edges": EDGES, "weight_column": "w"}
    power, lenses = np.mean(np.abs(g) ** 2), points[::5]
    calls = [
        (lambda **o: of_xi(correlation(catalog, **options, **o)), power),
        (lambda **o: of_gt(tangential_shear(lenses, catalog, **options, **o)), power**0.5),
    ]
    for call, size in calls:
        exact = call(slop=0)
        assert_within(call(max_pairs=1e3), exact, size, 0.002)
        # The slop alone must serve the full bins. The floor on a bin's number of cells is for the
        # few pairs that reach from one end of a small field to the other.
        with monkeypatch.context() as patch:
            patch.setattr("pdfsym.statistics.pairs.tree._LEAST_CELL_PAIRS", 1e-9)
            coarse = call(max_pairs=1e3)
        full = exact[0] > 0.1 * exact[0].max()
        assert_within(np.array(coarse)[:, full], np.array(exact)[:, full], size, 0.01)


@pytest.mark.parametrize("options", [{}, {"weight_column": "w", "max_pairs": 1e3}])
def test_wide_angles_on_the_whole_sky(isa, rng, options):
    points, edges = cap(rng, 700, 0, 0, 180), 60.0 * np.array([1, 30, 90, 150, 175, 180])
    g, w = smooth_shear(rng, points, 3000), np.ones(700)
    catalog, power = catalog_of(points, g, w), np.mean(np.abs(g) ** 2)
    found = correlation(catalog, edges=edges, **options)
    assert_within(of_xi(found), exact_xi(points, g, w, edges), power, 5e-4)
    found = tangential_shear(points[:200], catalog, edges=edges, **options)
    assert_within(of_gt(found), exact_gt(points[:200], points, g, w, edges), power**0.5, 5e-4)


def test_cells_hold_near_the_opposite_side_of_the_sky(rng, monkeypatch):
    monkeypatch.setattr("pdfsym.statistics.pairs.tree._LEAST_CELL_PAIRS", 1e-9)
    points = vstack([cap(rng, 3000, 10, 20, 3), cap(rng, 3000, 190, -20, 3)])
    g = smooth_shear(rng, points, 200)
    catalog = catalog_of(points, g, np.ones(6000))
    found, exact = (
        of_xi(correlation(catalog, edges=[10440, 10680, 10800], weight_column="w", **options))
        for options in ({"max_pairs": 1e3}, {"slop": 0})
    )
    assert_within(found, exact, np.mean(np.abs(g) ** 2), 0.005)


def test_points_that_lie_just_opposite_give_no_wild_sum(rng):
    ra, dec = healpy.pix2ang(8, np.arange(768), lonlat=True)
    g = [0.01, 0.01j] @ rng.normal(size=(2, 768))
    catalog = catalog_of({"ra": ra, "dec": dec}, g, np.ones(768))
    found = correlation(catalog, edges=[9000, 10800], weight_column="w")
    assert np.abs([found.xip, found.xim]).max() < 4 * found.xip_err[0] < 1e-5


@pytest.mark.filterwarnings("ignore:.*seem to repeat another")
def test_close_pairs_keep_their_precision_in_a_tile_that_spans_the_sky(rng):
    fields = [cap(rng, 300, ra, dec, 3 / 3600) for ra, dec in rng.uniform(0, 80, (3, 2))]
    points, edges = Table(vstack(fields)), np.array([0.05, 0.2, 1, 4]) / 60
    g, w = smooth_shear(rng, points, 0.03), np.ones(900)
    found = correlation(catalog_of(points, g, w), edges=edges, weight_column="w")
    assert_within(of_xi(found), exact_xi(points, g, w, edges), np.mean(np.abs(g) ** 2), 0.01)
