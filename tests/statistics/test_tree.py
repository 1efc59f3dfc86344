"""The tree of cells, against TreeCorr's exact sums and against pairs taken one by one."""

import multiprocessing
import tempfile

import numpy as np
import pytest
import treecorr
from astropy.cosmology import Planck18
from astropy.table import Table

from pdfsym import PdfsymWarning, correlation, shear_map, tangential_shear, write_catalog
from pdfsym.statistics import records
from samples import about_lenses, cap, gaussian_field, observed

EDGES = np.geomspace(2, 32, 5)
BINS = {"min_sep": 2, "max_sep": 32, "nbins": 4, "sep_units": "arcmin"}


@pytest.fixture(autouse=True)
def small_tiles(monkeypatch):
    monkeypatch.setattr("pdfsym.statistics.pairs.tiles._SOURCES_IN_TILE", 1500)
    monkeypatch.setattr("pdfsym.statistics.pairs.tiles._LENSES_IN_TILE", 40)
    monkeypatch.setattr(records, "_BUCKET_ROWS", 2000)


def shapes(points, g, R=1.0, **more):
    return Table({**points, "e1": R * g.real, "e2": R * g.imag, "R": R + 0 * g.real, **more})


def theirs(table, **columns):
    return treecorr.Catalog(
        ra=table["ra"], dec=table["dec"], ra_units="deg", dec_units="deg", **columns
    )


def assert_same(one, other, names, rtol):
    for name in names:
        truth = getattr(other, name)
        np.testing.assert_allclose(
            getattr(one, name), truth, atol=rtol * np.abs(truth).max(), err_msg=name
        )


@pytest.mark.parametrize(("ra", "dec"), [(0, 0), (30, 89.7), (200, -90)])
def test_weighted_sums_equal_treecorrs_exact_ones(isa, rng, ra, dec):
    points, lenses = cap(rng, 3000, ra, dec, 0.7), cap(rng, 90, ra, dec, 0.7)
    g, (R, w) = [1, 1j] @ rng.normal(0, 0.2, (2, 3000)), rng.uniform(0.5, 2, (2, 3000))
    lenses["mass"] = rng.random(90)
    sources, exact = theirs(points, g1=g.real, g2=g.imag, w=R * w), {"bin_slop": 0, "angle_slop": 0}
    gg, ng = treecorr.GGCorrelation(**BINS, **exact), treecorr.NGCorrelation(**BINS, **exact)
    gg.process(sources, metric="Arc")
    ng.process(theirs(lenses, w=lenses["mass"]), sources, metric="Arc")

    catalog, options = shapes(points, g, R, w=w), {"edges": EDGES, "weight_column": "w"}
    xi = correlation(catalog, **options)
    gt = tangential_shear(lenses, catalog, lens_weight_column="mass", **options)
    np.testing.assert_allclose([xi.npairs, gt.npairs], [gg.npairs, ng.npairs], atol=3)
    assert (np.abs([xi.xip - gg.xip, xi.xim - gg.xim]) < 0.01 * xi.xip_err).all()
    assert (np.abs([gt.gt - ng.xi, gt.gx - ng.xi_im]) < 0.01 * gt.gt_err).all()


@pytest.mark.parametrize("dec", [0, 89.9])
def test_cells_are_right_to_half_a_per_cent_and_slop_tightens_that(rng, dec):
    points, lenses = cap(rng, 25_000, 10, dec, 0.4), cap(rng, 12, 10, dec, 0.4)
    catalog = shapes(points, about_lenses(points, lenses, lambda _, r: 0.004 * r * np.exp(-r / 8)))
    exact = correlation(catalog, edges=EDGES, max_pairs=None)
    misses = []
    # Pairs that cells carry across a bin's edge leave an error that falls only as the slop does.
    for slop in (0.024, 0.004):
        found = correlation(catalog, edges=EDGES, max_pairs=1e4, slop=slop)
        assert set(found.sampling) == {"tree"}
        assert_same(found, exact, ["theta", "npairs"], 2e-3)
        misses.append(
            np.abs([found.xip - exact.xip, found.xim - exact.xim]).max() / exact.xip.max()
        )
    assert 0 < 3 * misses[1] < misses[0] < 0.005
    profiles = [
        tangential_shear(lenses, catalog, edges=EDGES, max_pairs=most) for most in (100, None)
    ]
    assert_same(*profiles, ["gt", "theta"], 0.005)


@pytest.mark.parametrize("exclude", [(), "chip", ("chip", "night", "group")])
@pytest.mark.parametrize("cosmology", [None, Planck18])
def test_the_tree_leaves_out_the_same_pairs_as_a_walk(isa, rng, exclude, cosmology):
    """A weight of 1 sends the sums through the tree."""
    points, lenses = cap(rng, 3000, 10, 40, 0.5), cap(rng, 100, 10, 40, 0.5)
    catalog = observed(rng, points, np.zeros(3000))
    for table in (catalog, lenses):
        n = len(table)
        table["chip"], table["group"] = rng.choice(list("abc"), n), rng.integers(900, size=n)
        table["night"], table["one"] = rng.integers(7, size=n) << 40, 1.0
        table["z"] = rng.uniform(0.2, 1.5 if table is catalog else 0.6, n)
    options = {"method": "mean", "exclude": exclude, "patches": 10}
    edges = EDGES / 5 if cosmology else EDGES
    calls = [
        (
            lambda **o: tangential_shear(lenses, catalog, edges=edges, cosmology=cosmology, **o),
            "gt gx gt_err",
        )
    ]
    calls += [(lambda **o: correlation(catalog, edges=EDGES, **o), "xip xim xip_err")] * (
        cosmology is None
    )
    for call, names in calls:
        walked = call(**options)
        assert_same(
            call(weight_column="one", **options), walked, [*names.split(), "theta", "npairs"], 3e-3
        )


def test_cells_give_the_same_delta_sigma_as_single_pairs(rng):
    points, lenses = cap(rng, 40_000, 10, 40, 0.2), cap(rng, 1, 10, 40, 0.01)
    z, lenses["z"] = rng.uniform(0.1, 2, 40_000), 0.4
    g = about_lenses(points, lenses, lambda _, r: 0.1 / (r + 2) * (1 - 0.4 / z).clip(0))
    options = {"edges": [1, 2, 3.5], "cosmology": Planck18}
    found = [
        tangential_shear(lenses, shapes(points, g, z=z), max_pairs=n, **options)
        for n in (100, None)
    ]
    assert_same(*found, ["gt", "theta", "npairs"], 0.003)


def test_nothing_is_left_where_all_pairs_are_excluded(rng):
    catalog = shapes(cap(rng, 5000, 0, 0, 0.2), np.full(5000, 0.01 + 0j), exposure=np.ones(5000))
    found = correlation(catalog, edges=[5, 10], exclude="exposure", max_pairs=1e3)
    assert (found.notes[0], found.npairs[0]) == ("no pairs", 0)


def test_the_smooth_form_is_unbiased_and_as_good_as_the_mean(rng):
    points = cap(rng, 60_000, 10, 0, 0.5)
    g = gaussian_field(rng, points, 10, 0)
    truth = correlation(shapes(points, g), edges=[1, 2, 4], max_pairs=1e3)
    catalog = observed(rng, points, g, sigma=0.1)
    found, mean = (
        correlation(catalog, edges=[1, 2, 4], max_pairs=1e3, method=m) for m in ("pdf", "mean")
    )
    np.testing.assert_allclose(found.xip, truth.xip, rtol=0.06)
    assert (found.xip_err < 1.05 * mean.xip_err).all()


@pytest.mark.parametrize("ids", [None, "id"])
def test_files_memory_threads_and_a_cluster_change_nothing(rng, tmp_path, client, monkeypatch, ids):
    catalog = observed(rng, cap(rng, 6000, 10, 0, 0.5), np.full(6000, 0.02))
    catalog["z"], catalog["id"], lenses = (
        rng.random(6000),
        np.arange(6000),
        cap(rng, 60, 10, 0, 0.5),
    )
    files = [tmp_path / f"{i}.fits" for i in range(3)]
    for path, rows in zip(files, np.split(np.arange(6000), [100, 3500]), strict=True):
        write_catalog(catalog[rows], path)
    (scratch := tmp_path / "scratch").mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(scratch))
    spilled, append = [], records._append
    monkeypatch.setattr(records, "_append", lambda *a: spilled.append(1) or append(*a))
    options = {"edges": [0.5, 1, 10], "max_pairs": 5e4, "seed": 1, "id_column": ids, "patches": 14}
    for call, others in (
        (lambda c, **o: correlation(c, z_edges=[0, 0.4, 1], **options, **o), {"client": client}),
        (lambda c, **o: tangential_shear(lenses, c, **options, **o), {"threads": 3}),
        (lambda c, **o: shear_map(c, cell=20, id_column=ids, **o), {}),
    ):
        whole = call(catalog)
        assert not spilled
        assert call(files, **others) == whole
        assert call(files, max_memory=1, **others) == whole
        assert spilled
        assert not list(scratch.glob("pdfsym-*"))
        spilled.clear()


def _pairs(catalog):
    return correlation(catalog, edges=[1, 40], method="mean", threads=2, max_pairs=1e3).npairs[0]


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_can_correlate(rng):
    catalog = observed(rng, cap(rng, 4000, 0, 0, 0.5), np.zeros(4000))
    before = _pairs(catalog)
    with multiprocessing.get_context("fork").Pool(1) as pool:
        assert pool.apply_async(_pairs, (catalog,)).get(60) == before


def test_a_cluster_that_has_no_worker_yet_and_then_loses_one(rng):
    import threading

    from distributed import Client, LocalCluster

    catalog = observed(rng, cap(rng, 4000, 0, 0, 0.5), np.zeros(4000))
    options, local = (
        {"edges": np.geomspace(1, 9, 5), "seed": 0},
        {
            "host": "127.0.0.1",
            "protocol": "tcp://",
            "dashboard_address": "127.0.0.1:0",
            "worker_dashboard_address": "127.0.0.1:0",
        },
    )
    with (
        LocalCluster(n_workers=0, threads_per_worker=1, processes=False, **local) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        found = []
        caller = threading.Thread(
            target=lambda: found.append(correlation(catalog, client=client, **options))
        )
        caller.start()
        caller.join(0.3)
        cluster.scale(1)
        while caller.is_alive() and not any(
            task.who_has for task in list(cluster.scheduler.tasks.values())
        ):
            caller.join(0.01)
        cluster.sync(
            cluster.scheduler.remove_worker,
            next(iter(cluster.scheduler.workers)),
            stimulus_id="lost",
        )
        cluster.scale(2)
        caller.join(120)
    assert found == [correlation(catalog, **options)]


def test_a_singular_covariance_is_warned_of_and_the_samples_give_it(rng):
    catalog = observed(rng, cap(rng, 2000, 0, 0, 0.5), np.zeros(2000))
    with pytest.warns(PdfsymWarning, match="8 values from 8 patches is singular"):
        found = correlation(catalog, edges=EDGES, method="mean", patches=8)
    np.testing.assert_allclose(
        np.cov(found.jackknife.T, ddof=0) * 7, found.cov, atol=1e-9 * found.cov.max()
    )
    np.testing.assert_allclose(
        found.jackknife.mean(axis=0), [*found.xip, *found.xim], atol=found.xip_err.max() / 5
    )
