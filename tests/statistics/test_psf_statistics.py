"""ρ, τ and the fit of α, β and η."""

import numpy as np
import pytest
import treecorr
from astropy.table import Table

import pdfsym
from pdfsym import PdfsymWarning, psf_statistics
from samples import observed
from surveys import survey

EDGES = np.geomspace(1, 16, 5)
TRUE = (0.1, 1.5, -2)
FAULTY = {"leakage": TRUE, "shape_error": 0.01, "size_error": 0.1, "lensing": 0}
NAMES = (*(f"rho{i}" for i in range(6)), "tau0", "tau2", "tau5")
EXACT = {
    "min_sep": 1,
    "max_sep": 16,
    "nbins": 4,
    "sep_units": "arcmin",
    "bin_slop": 0.02,
    "angle_slop": 0.02,
}


@pytest.fixture(scope="module")
def faulty():
    return survey(0, 8000, 2000, shape_noise=0.03, **FAULTY)


def parameters(found, end=""):
    return np.array([getattr(found, name + end) for name in ("alpha", "beta", "eta")])


def test_everything_is_what_shear_psf_leakage_gives_through_treecorr(faulty, tmp_path):
    peer = pytest.importorskip("shear_psf_leakage.rho_tau_stat")
    galaxies, stars = (table.copy() for table in faulty)
    ours = psf_statistics(stars, galaxies, edges=EDGES, patches=40, subtract_mean="galaxies")
    galaxies["w"] = 1.0
    columns = {"e1_col": "e1", "e2_col": "e2", "w_col": "w", "ra_col": "ra", "dec_col": "dec"}
    columns |= {f"e{i}_{k}_col": f"{k.lower()}_e{i}" for i in (1, 2) for k in ("PSF", "star")}
    columns |= {"PSF_size": "psf_T", "star_size": "star_T", "patch_number": 40}
    columns |= {"ra_units": "deg", "dec_units": "deg"}
    settings = EXACT | {"var_method": "jackknife", "cross_patch_weight": "match"}
    catalogs = peer.Catalogs(columns, str(tmp_path))
    rho = peer.RhoStat(columns, str(tmp_path), treecorr_config=settings)
    tau = peer.TauStat(treecorr_config=settings, catalogs=catalogs)
    rho.catalogs = catalogs
    centres = ours.patch_centres / np.linalg.norm(ours.patch_centres, axis=1, keepdims=True)
    for kind in ("psf", "psf_error", "psf_size_error", "gal"):
        table = galaxies if kind == "gal" else stars
        catalogs.build_catalog(table, kind, f"{kind}_", patch_centers=centres)
    rho.compute_rho_stats("", "rho.fits")
    tau.compute_tau_stats("", "tau.fits")
    pairs = [treecorr.GGCorrelation(settings) for _ in range(3)]
    for own, kind in zip(pairs, ("psf", "psf_error", "psf_size_error"), strict=True):
        own.process(catalogs.get_cat("gal_"), catalogs.get_cat(f"{kind}_"))
    fit = peer.PSFErrorFit(rho, tau, str(tmp_path))
    fit.cov_tau = treecorr.estimate_multi_cov(
        pairs,
        "jackknife",
        func=lambda x: np.ravel([own.xip for own in x]),
        cross_patch_weight="match",
    )

    def assert_near(found, theirs, errors):
        assert (np.abs(found - theirs) < np.maximum(0.01 * np.abs(theirs), 0.1 * errors)).all()

    for name in NAMES:
        table, column = rho.rho_stats if "rho" in name else tau.tau_stats, f"{name[:3]}_{name[3]}_p"
        assert_near(getattr(ours, name), table[column], getattr(ours, f"{name}_err"))
        np.testing.assert_allclose(
            getattr(ours, f"{name}_err"), table[f"var{column}"] ** 0.5, rtol=0.05
        )
    theirs = fit.get_least_squares_params()
    assert_near(parameters(ours), theirs, parameters(ours, "_err"))
    assert_near(ours.xi_sys, fit.compute_xi_psf_sys(theirs), ours.xi_sys_err)


def test_the_leakage_and_its_false_xi_are_recovered_with_honest_errors():
    pulls, ratios = [], []
    for seed in range(30):
        galaxies, stars = survey(seed, 3000, 1000, shape_noise=0.05, **FAULTY)
        found = psf_statistics(stars, galaxies, edges=EDGES, patches=50, threads=1)
        galaxies["e1"], galaxies["e2"] = galaxies["false"].real, galaxies["false"].imag
        true = pdfsym.correlation(galaxies, edges=EDGES[:3], threads=1).xip
        pulls.append([*((parameters(found) - TRUE) / parameters(found, "_err"))])
        ratios.append(found.xi_sys[:2] / true)
        assert found.p_value < 0.01
    assert np.std(pulls) == pytest.approx(1, abs=0.25)
    assert np.abs(np.mean(pulls, axis=0)).max() < 0.6
    np.testing.assert_allclose(np.mean(ratios, axis=0), 1, atol=0.1)


def test_a_psf_with_a_mean_shape_needs_all_means_taken_off_or_none():
    galaxies, stars = survey(1, 8000, 2000, lensing=0, shape_noise=0.01)
    for table, name in ((galaxies, "psf_e1"), (stars, "psf_e1"), (stars, "star_e1")):
        table[name] += 0.05
    galaxies["e1"] += 0.1 * galaxies["psf_e1"]
    galaxies["e2"] += 0.1 * galaxies["psf_e2"]
    none, every, theirs = (
        psf_statistics(stars, galaxies, edges=EDGES, subtract_mean=way).alpha
        for way in (None, True, "galaxies")
    )
    assert [none, every] == pytest.approx([0.1, 0.1], abs=0.015)
    assert theirs < 0.07


def test_estimators_correlate_with_the_shapes_of_stars(faulty, rng):
    galaxies, stars = faulty
    p = galaxies["psf_e1"].data + 1j * galaxies["psf_e2"].data
    estimators = observed(rng, galaxies, 0.5 * p, sigma=0.03)
    found = psf_statistics(stars, estimators, edges=EDGES)
    assert found.alpha == pytest.approx(0.5, abs=0.04)
    other = {"ra": stars["ra"], "dec": stars["dec"], "e1": stars["psf_e1"], "e2": stars["psf_e2"]}
    for two in ((estimators, other), (other, estimators)):
        np.testing.assert_allclose(
            pdfsym.correlation(*two, edges=EDGES).xip, found.tau0, rtol=0.005
        )


def test_a_perfect_model_has_no_beta_or_eta(faulty):
    galaxies, stars = faulty[0], faulty[1].copy()
    for name in ("e1", "e2", "T"):
        stars[f"star_{name}"] = stars[f"psf_{name}"]
    found = psf_statistics(stars, galaxies, edges=EDGES)
    assert np.isnan([found.beta, found.eta]).all()
    np.testing.assert_allclose(found.xi_sys, found.alpha**2 * found.rho0)


def test_only_reserved_stars_without_flags_count(faulty):
    stars = faulty[1].copy()
    stars["reserved"], stars["flags"] = np.arange(len(stars)) % 2 == 0, np.arange(len(stars)) < 100
    stars["star_T"][200] = -999
    found = psf_statistics([stars[:500], stars[500:]], edges=EDGES, patches=20)
    kept = stars[stars["reserved"] & ~stars["flags"] & (stars["star_T"] > 0)]
    assert (found.n_stars, found.n_excluded) == (len(kept), len(stars) - len(kept))
    np.testing.assert_array_equal(found.rho1, psf_statistics(kept, edges=EDGES, patches=20).rho1)
    assert found.alpha is None
    stars["reserved"] = False
    with pytest.warns(PdfsymWarning, match="no star is held back"):
        assert psf_statistics(stars, edges=EDGES).n_stars == len(stars) - 101


@pytest.mark.parametrize("suffix", ["fits", "csv", "h5", "parquet"])
def test_the_result_is_saved_and_drawn(faulty, tmp_path, suffix):
    pdfsym.write_catalog(faulty[1], file := tmp_path / f"stars.{suffix}")
    for i, catalog in enumerate((None, faulty[0])):
        found = psf_statistics(file, catalog, edges=EDGES, patches=30)
        pdfsym.save_result(found, tmp_path / f"{i}.{suffix}")
        read = pdfsym.load_result(tmp_path / f"{i}.{suffix}")
        assert read == found
        assert sum(ax.axison for ax in read.plot().axes) == (10 if i else 6)


def test_stars_elsewhere_are_warned_of(faulty):
    stars = faulty[1].copy()
    stars["ra"] += 20
    with pytest.warns(PdfsymWarning, match="cover the same sky"):
        assert np.isnan(psf_statistics(stars, faulty[0], edges=EDGES).alpha)


def changed(table, **columns):
    table = Table(table, meta=columns.pop("meta", {}))
    for name, values in columns.items():
        table[name] = values
    return table


@pytest.mark.parametrize(
    ("change", "options", "cause"),
    [
        (lambda s: s["ra", "dec", "psf_e1"], {}, "lack the columns star_e1"),
        (lambda s: changed(s, star_T=s["star_T"] * 25), {}, "typically 2"),
        (lambda s: changed(s, star_T=0.0), {}, "no star has sizes above 0"),
        (lambda s: changed(s, reserved="perhaps"), {}, "must hold true and false"),
        (lambda s: changed(s, meta={"frame": "pixel"}), {}, "measure them with a WCS"),
        (lambda s: s[:5], {}, "at least 10 usable stars"),
        (lambda s: s, {"edges": [0, 1]}, "must start above 0"),
        (lambda s: s, {"subtract_mean": "stars"}, "subtract_mean must be"),
    ],
)
def test_bad_residuals_are_refused(faulty, change, options, cause):
    with pytest.raises(ValueError, match=cause):
        psf_statistics(change(faulty[1]), **{"edges": EDGES} | options)
