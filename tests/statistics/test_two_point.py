import json
import warnings

import numpy as np
import pytest
import sacc
import treecorr
from astropy import constants
from astropy import units as u
from astropy.cosmology import LambdaCDM, Planck18
from astropy.table import Table, vstack

from pdfsym import (
    PdfsymWarning,
    correlation,
    load_result,
    save_result,
    shear,
    tangential_shear,
    write_catalog,
    write_sacc,
)
from samples import about_lenses, cap, gaussian_field, observed

EDGES = np.geomspace(2, 20, 4)
EXACT = {
    "min_sep": 2,
    "max_sep": 20,
    "nbins": 3,
    "sep_units": "arcmin",
    "bin_slop": 0,
    "angle_slop": 0.02,
}
few_patches = pytest.mark.filterwarnings("ignore:the covariance of .* is singular")
both_methods = pytest.mark.parametrize("method", ["pdf", "mean"])


def scene(rng, ra=0, dec=0, n=6000):
    points, lenses = cap(rng, n, ra, dec, 1), cap(rng, 25, ra, dec, 0.9)
    g = about_lenses(points, lenses, lambda _, r: 0.08 * np.exp(-((r / 10) ** 2)) * r / (r + 2))
    return observed(rng, points, g, sigma=0.08), lenses, g


def theirs(table, g=None):
    shear = {} if g is None else {"g1": g.real, "g2": g.imag}
    return treecorr.Catalog(
        ra=table["ra"], dec=table["dec"], ra_units="deg", dec_units="deg", **shear
    )


def assert_near(value, error, truth, sigmas=4):
    assert (np.abs(value - truth) < sigmas * error).all(), (value, error, truth)


@both_methods
@pytest.mark.parametrize(("ra", "dec"), [(0, 0), (140, 60), (30, 89.7), (200, -90)])
def test_agreement_with_treecorr_on_the_true_shears(rng, method, ra, dec):
    catalog, lenses, g = scene(rng, ra, dec)
    gg, ng = treecorr.GGCorrelation(**EXACT), treecorr.NGCorrelation(**EXACT)
    gg.process(theirs(catalog, g), metric="Arc")
    ng.process(theirs(lenses), theirs(catalog, g), metric="Arc")

    xi = correlation(catalog, edges=EDGES, method=method, patches=30, seed=0)
    np.testing.assert_allclose(xi.npairs, gg.npairs, rtol=1e-6)  # the tree's single precision
    np.testing.assert_allclose(xi.theta, gg.meanr, rtol=2e-3)
    # Against these true shears the scatter is shape noise, and shape noise times the signal.
    assert_near(xi.xip, xi.xip_err, gg.xip, 3)
    assert_near(xi.xim, xi.xim_err, gg.xim, 3)
    np.testing.assert_allclose([xi.xip[0], xi.xim[2]], [gg.xip[0], gg.xim[2]], rtol=0.3)

    gt = tangential_shear(lenses, catalog, edges=EDGES, method=method)
    np.testing.assert_array_equal(gt.npairs, ng.npairs)
    assert_near(gt.gt, gt.gt_err, ng.xi)
    assert_near(gt.gx, gt.gx_err, ng.xi_im)
    assert gt.gt[0] > 8 * gt.gt_err[0]


@both_methods
def test_a_shear_turned_by_45_degrees_has_treecorrs_cross_sign(rng, method):
    catalog, lenses, g = scene(rng)
    ng = treecorr.NGCorrelation(**EXACT)
    ng.process(theirs(lenses), theirs(catalog, 1j * g))
    found = tangential_shear(
        lenses, observed(rng, catalog, 1j * g, sigma=0.08), edges=EDGES, method=method
    )
    assert_near(found.gx, found.gx_err, ng.xi_im)


def test_a_seed_fixes_the_result_whatever_the_threads_patches_and_cluster(rng, client):
    catalog, lenses, _ = scene(rng, n=3000)
    alone = correlation(catalog, edges=EDGES, seed=1, threads=1)
    assert correlation(catalog, edges=EDGES * u.arcmin, seed=1, threads=3) == alone
    assert correlation(catalog, edges=EDGES, seed=2) != alone
    patched = correlation(catalog, edges=EDGES, seed=1, patches=7)
    np.testing.assert_array_equal(patched.xip, alone.xip)
    assert correlation(catalog, edges=EDGES, seed=1, patches=7, client=client) == patched
    options = {"edges": EDGES[:2], "patches": 7}
    assert tangential_shear(lenses, catalog, client=client, **options) == tangential_shear(
        lenses, catalog, **options
    )
    means = [correlation(catalog, method="mean", client=c, **options) for c in (None, client)]
    np.testing.assert_allclose(means[0].cov, means[1].cov, rtol=1e-9)


def test_redshift_bins_and_cross_correlations(rng):
    catalog, _, g = scene(rng)
    z = rng.random(len(g))
    catalog = observed(rng, catalog, np.where(z < 0.5, g, -g), sigma=0.05)
    catalog["z"] = z
    found = correlation(catalog, edges=[2, 6], z_edges=[0, 0.5, 1, 2], seed=0)
    assert list(zip(found.z_bin, found.other_z_bin, strict=True))[:4] == [
        (0, 0),
        (0, 1),
        (0, 2),
        (1, 1),
    ]
    np.testing.assert_array_equal(np.sign(found.xip[[0, 1, 3]]), [1, -1, 1])
    assert (found.notes[2], found.cov.shape) == ("no galaxies", (12, 12))
    cross = correlation(catalog[z < 0.5], catalog[z >= 0.5], edges=[2, 6], seed=0)
    assert cross.npairs[0] == found.npairs[1]
    assert_near(cross.xip, cross.xip_err, found.xip[1])


@both_methods
def test_pairs_of_one_exposure_or_object_can_be_left_out(rng, method):
    points = cap(rng, 3000, 50, 20, 0.5)
    once = [observed(rng, points, np.full(3000, g), sigma=0.1) for g in (0.05, 0.05j)]
    for table, name in zip(once, "ab", strict=True):
        table["exposure"], table["id"] = name, np.arange(3000)
    once[1]["dec"] += 1e-4
    options = {"edges": [0, 0.01, 4], "method": method, "seed": 0}
    everything = correlation(vstack(once), **options)
    apart = correlation(vstack(once), exclude=("exposure", "id"), **options)
    a, b = (complex(g.g1, g.g2) for g in (shear(table, method=method) for table in once))
    assert_near(everything.xip[1], everything.xip_err[1], abs(a + b) ** 2 / 4)
    assert_near(apart.xip[1], apart.xip_err[1], (a * b.conjugate()).real)
    assert everything.xip[1] - apart.xip[1] > 15 * apart.xip_err[1]
    assert everything.npairs[0] - apart.npairs[0] >= 3000


@pytest.mark.parametrize("large", ["subsample", "cells"])
def test_a_pair_budget_leaves_no_bias(rng, large):
    catalog, _, _ = scene(rng, 0, 89.8, 30_000)
    whole = correlation(catalog, edges=[12, 18], method="mean")
    found = correlation(catalog, edges=[12, 18], max_pairs=1e6, large=large, seed=0)
    assert large in found.sampling[0]
    assert found.npairs[0] < 1.1e6 < whole.npairs[0] / 10
    assert_near(found.xim, found.xim_err + 0.01 * whole.xim, whole.xim)
    assert_near(found.xip, found.xip_err + 0.01 * whole.xim, whole.xip)


def test_a_run_of_hours_is_announced_before_it_starts(rng):
    catalog = observed(rng, cap(rng, 500_000, 0, 0, 0.1), np.zeros(500_000))
    with pytest.raises(PdfsymWarning, match="hours"):
        correlation(catalog, edges=[0.1, 60], max_pairs=None, threads=1)


@both_methods
@pytest.mark.parametrize("cosmology", [Planck18, LambdaCDM(70, 0.3, 0.3)])
def test_an_isothermal_lens_comes_back(rng, method, cosmology):
    lenses = Table({"ra": [0.0, 5, 10], "dec": [0.0, 40, -70], "z": [0.2, 0.3, 0.45]})
    amplitude, parts = 80.0, []  # ΔΣ = amplitude / R, in M☉/pc² at 1 Mpc
    for lens in lenses:
        points = cap(rng, 30_000, lens["ra"], lens["dec"], 0.25)
        z = rng.choice([0.1, 0.6, 0.9, 1.5, -1], 30_000)
        D = cosmology.angular_diameter_distance
        inverse = np.zeros(30_000)
        for s in (0.6, 0.9, 1.5):
            between = distance_between(cosmology, lens["z"], s)
            factor = 4 * np.pi * constants.G / constants.c**2 * D(lens["z"]) * between / D(s)
            inverse[z == s] = factor.to_value("pc2 / solMass")
        mpc = D(lens["z"]).value * np.radians(1 / 60)
        g = about_lenses(points, [lens], lambda _, r: amplitude / (r * mpc) * inverse)  # noqa: B023
        parts.append(observed(rng, points, g, sigma=0.03))
        parts[-1]["z"] = z
    edges = np.geomspace(800, 2500, 5) * u.kpc
    found = tangential_shear(lenses, vstack(parts), edges=edges, cosmology=cosmology, method=method)
    assert_near(found.gt, found.gt_err, amplitude / found.theta)
    assert_near(found.gx, found.gx_err, 0)
    assert (found.gt_err < 0.07 * found.gt).all()


def distance_between(cosmology, near, far):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the name is deprecated in astropy 8, and all that 6 has
        return cosmology.angular_diameter_distance_z1z2(near, far)


@both_methods
def test_randoms_remove_a_spurious_signal(rng, method):
    """A constant shear looks tangential from lenses that have sources on one side only."""
    catalog = observed(rng, cap(rng, 20_000, 0, 0, 0.3), np.full(20_000, 0.05), sigma=0.1)
    options = {"edges": [20, 50], "method": method}
    lenses, randoms = cap(rng, 2, 0, 0.6, 0.01), cap(rng, 6, 0, 0.6, 0.01)
    assert tangential_shear(lenses, catalog, **options).gt[0] > 0.03
    assert abs(tangential_shear(lenses, catalog, randoms=randoms, **options).gt[0]) < 2e-3


@pytest.mark.parametrize(
    ("method", "mocks"),
    [("mean", 80), pytest.param("pdf", 500, marks=pytest.mark.slow)],
)
def test_jackknife_errors_match_the_scatter_of_mocks(rng, method, mocks):
    values, errors = [], []
    for _ in range(mocks):
        points, lenses = cap(rng, 3000, 10, 0, 0.6), cap(rng, 200, 10, 0, 0.6)
        catalog = observed(rng, points, gaussian_field(rng, points, 10, 0), sigma=0.1)
        xi = correlation(catalog, edges=[1, 3], method=method, patches=16, seed=rng)
        gt = tangential_shear(lenses, catalog, edges=[1, 3], method=method, patches=16)
        values.append([xi.xip[0], xi.xim[0], gt.gt[0], gt.gx[0]])
        errors.append([xi.xip_err[0], xi.xim_err[0], gt.gt_err[0], gt.gx_err[0]])
    ratio = np.sqrt(np.mean(np.square(errors), axis=0)) / np.std(values, axis=0, ddof=1)
    np.testing.assert_allclose(ratio, 1, atol=0.25)


@both_methods
def test_errors_without_patches_match_pure_shape_noise(rng, method):
    pulls = []
    for _ in range(25):
        catalog = observed(rng, cap(rng, 1500, 0, 30, 0.4), np.zeros(1500))
        xi = correlation(catalog, edges=[1, 2, 4, 8], method=method, seed=rng)
        gt = tangential_shear(cap(rng, 60, 0, 30, 0.4), catalog, edges=[1, 2, 4, 8], method=method)
        pulls += [
            [xi.xip / xi.xip_err, xi.xim / xi.xim_err],
            [gt.gt / gt.gt_err, gt.gx / gt.gx_err],
        ]
    np.testing.assert_allclose([np.std(pulls[0::2]), np.std(pulls[1::2])], 1, atol=0.18)


@both_methods
@few_patches
def test_empty_bins_and_lone_patches_give_nan_with_a_reason(rng, method):
    catalog, lenses, _ = scene(rng, n=2000)
    for found, values in (
        (xi := correlation(catalog, edges=[5, 10, 500, 600], method=method, patches=4), xi.xip),
        (gt := tangential_shear(lenses, catalog, edges=[5, 10, 500, 600], method=method), gt.gt),
    ):
        assert (list(np.isnan(values)), list(found.notes)) == ([0, 0, 1], ["", "", "no pairs"])
    catalog["field"], catalog["ra"][0] = np.arange(2000) == 0, 90
    lone = correlation(catalog, edges=[5, 10], method=method, patches="field")
    assert np.isfinite(lone.xip[0])
    assert np.isnan(lone.xip_err[0])
    assert "one patch" in lone.notes[0]
    with pytest.warns(PdfsymWarning, match="only 1 of 8 patches"):
        tangential_shear(lenses[:1], catalog[1:], edges=[5, 20], method=method, patches=8)


def test_bad_arguments_are_named(rng):
    catalog, lenses, _ = scene(rng, n=500)
    for change, message in [
        (
            {"catalog": {**catalog, "ra": np.full(500, np.nan)}},
            "ra of the catalogue must be finite",
        ),
        ({"catalog": {**catalog, "dec": np.full(500, 91.0)}}, "within ±90"),
        ({"catalog": Table(catalog, meta={"frame": "pixel"})}, "pixel frame"),
        ({"edges": [5, 2]}, "rise"),
        ({"edges": [-1, 2]}, "between 0 and"),
        ({"edges": [1, 2] * u.kg}, "like unit"),
        ({"patches": 1}, "patches must be"),
        ({"patches": "tile"}, "no column tile"),
        ({"exclude": "exposure"}, "no column exposure"),
        ({"method": "score"}, "extended=True"),
    ]:
        for call in (correlation, lambda **o: tangential_shear(lenses, **o)):
            with pytest.raises(ValueError, match=message):
                call(**{"catalog": catalog, "edges": EDGES, **change})


def test_coordinates_may_carry_units(rng):
    catalog, _, _ = scene(rng, n=1000)
    radians = {**catalog, "ra": np.radians(catalog["ra"]) * u.rad, "dec": catalog["dec"] * u.deg}
    found = correlation(radians, edges=(EDGES * u.arcmin).to("deg"), method="mean")
    np.testing.assert_allclose(
        found.xip, correlation(catalog, edges=EDGES, method="mean").xip, 1e-6
    )


@pytest.mark.parametrize("suffix", ["fits", "h5", "parquet", "ecsv", "csv"])
@few_patches
def test_results_save_load_and_plot(rng, tmp_path, suffix):
    catalog, lenses, _ = scene(rng, n=1000)
    options = {"edges": [5, 20, 500, 600], "method": "mean", "patches": 3}
    for result in (correlation(catalog, **options), tangential_shear(lenses, catalog, **options)):
        save_result(result, tmp_path / f"r.{suffix}", overwrite=True)
        back = load_result(tmp_path / f"r.{suffix}")
        assert back == result
        assert "no pairs" in repr(back)
        assert len(back.plot().axes) == 2


@few_patches
def test_sacc_reads_the_export(rng, tmp_path):
    catalog, _, _ = scene(rng, n=2000)
    catalog["z"] = rng.random(2000)
    found = correlation(
        catalog, edges=[5, 20, 500, 600], z_edges=[0, 0.5, 1], method="mean", patches=5
    )
    write_sacc(
        found, tmp_path / "xi.sacc", n_of_z=[([0.0, 0.5], [1.0, 1.0]), ([0.5, 1.0], [1.0, 1.0])]
    )
    data = sacc.Sacc.load_fits(str(tmp_path / "xi.sacc"))
    theta, xim, cov = data.get_theta_xi(
        "galaxy_shear_xi_minus", "source_0", "source_1", return_cov=True
    )
    np.testing.assert_allclose(
        [theta, xim, np.diag(cov) ** 0.5], [found.theta[3:5], found.xim[3:5], found.xim_err[3:5]]
    )


def test_the_commands(rng, run):
    catalog, lenses, _ = scene(rng, n=2000)
    catalog["z"], lenses["z"] = 1.0, 0.3
    write_catalog(catalog[:900], "a.fits")
    write_catalog(catalog[900:], "b.fits")
    lenses.rename_columns(["ra", "dec", "z"], ["RA", "Dec", "Z"])
    lenses.write("lenses.csv")
    status, out, _ = run(
        "correlation a.fits b.fits --log-edges 2 20 3 --patches 8 --json "
        "-o xi.fits --sacc xi.sacc --plot xi.png"
    )
    assert status == 0
    assert (
        json.loads(out)["xip"]
        == list(correlation(catalog, edges=EDGES, seed=0).xip)
        == list(load_result("xi.fits").xip)
    )
    assert run("correlation a.fits --other b.fits --edges 2 20")[::2] == (0, "")
    assert (
        "physical=True"
        in run("tangential '?.fits' --lenses lenses.csv --cosmology Planck18 --edges 1 4")[1]
    )
    assert "ShearMap" in run("map a.fits --cell 30 --plot map.png")[1]
    assert "GroupedShear" in run("groups a.fits --by dec --count 3")[1]
    assert "--log-edges needs" in run("correlation a.fits --log-edges 0 1 3")[2]
