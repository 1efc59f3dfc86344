"""The report's verdicts and numbers, on catalogues whose faults are known."""

import warnings

import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import Table, vstack
from scipy.stats import kstest

import pdfsym
import wrong_psfs
from footprints import FOOTPRINTS
from pdfsym import PdfsymWarning, mocks, report
from pdfsym.reports.footprint import Footprint, density_map
from samples import cap, constant, observed
from surveys import SHAPE_NOISE, noise, survey, with_shapes


def failed(found):
    return {test.key for test in found.tests if test.verdict == "fail"}


def not_run(found):
    return {test.key: test.finding for test in found.tests if test.verdict == "not run"}


def clean_draws(count, **options):
    def one(seed):
        galaxies, stars = survey(seed, **options)
        return report(galaxies, residuals=stars, z_edges=[0, 0.5, 1], threads=1)

    found = list(map(one, range(count)))
    return found, np.array([[test.p_value for test in own.tests] for own in found])


def test_clean_catalogues_pass_with_uniform_p_values():
    found, chances = clean_draws(20, galaxies=3000, stars=400, side=0.4)
    assert sum(not own.passed for own in found) <= 3
    assert chances.mean() == pytest.approx(0.5, abs=0.06)
    assert np.mean(chances < 0.05) < 0.1


@pytest.mark.slow
def test_at_most_a_tenth_of_clean_catalogues_raise_an_alarm():
    found, chances = clean_draws(200, galaxies=20_000)
    assert np.mean([not own.passed for own in found]) <= 0.1
    assert (np.mean(chances < 0.05, axis=0) < 0.11).all()
    assert np.median([kstest(own, "uniform").pvalue for own in chances.T]) > 0.1


QUIET = {"galaxies": 8000, "stars": 1500, "lensing": 0, "shape_noise": 0.05}
OF_STARS = {"psf_shape", "rho_shape", "psf_size", "rho_size"}
OF_B = {"b_modes_cosebis", "b_modes_aperture_mass"}


@pytest.mark.parametrize(
    ("fault", "must_fail", "must_pass"),
    [
        ({"b_mode": 3}, OF_B, OF_STARS),
        ({"leakage": (0.3, 0, 0)}, {"leakage", "trend_psf_shape"}, OF_STARS),
        (
            {"shape_error": 0.01, "leakage": (0, 1, 0)},
            {"rho_shape", "leakage"},
            {"psf_size", "rho_size"},
        ),
        ({"size_error": 0.05}, {"rho_size"}, {"psf_shape", "rho_shape", "leakage", *OF_B}),
    ],
)
def test_the_right_test_fails(fault, must_fail, must_pass):
    galaxies, stars = survey(1, **QUIET, **fault)
    found = report(galaxies, residuals=stars, cosmic_shear=False)
    assert failed(found) >= must_fail
    assert not failed(found) & must_pass
    assert not found.passed


@pytest.mark.parametrize(
    ("key", "slope"), [("psf_T", 0.5), ("snr", 0.03), ("size", 0.02), ("x", 5e-6), ("y", -5e-6)]
)
def test_a_slope_is_found_and_measured(key, slope):
    galaxies, _ = survey(2, **QUIET)
    values = np.log10(galaxies[key]) if key == "snr" else galaxies[key]
    galaxies["e2"] += slope * (values - values.mean())
    found = report(galaxies, cosmic_shear=False)
    flat, sloped = found.numbers["trends"][key]["lines"]
    assert f"trend_{key}" in failed(found)
    assert abs(sloped["slope"] - slope) < 3.5 * sloped["slope_err"] < abs(slope) / 2
    assert abs(flat["slope"]) < 3.5 * flat["slope_err"]


def test_a_bias_in_one_bin_and_a_halo_about_stars_are_found():
    galaxies, stars = survey(3, **QUIET)
    bright = stars[:150]["ra", "dec"]
    offsets = 60 * (
        np.subtract.outer(bright["ra"], galaxies["ra"])
        - 1j * np.subtract.outer(bright["dec"], galaxies["dec"])
    )
    g = (0.05 * np.exp(2j * np.angle(offsets)) * (abs(offsets) < 0.7)).sum(axis=0)
    with_shapes(
        galaxies,
        galaxies["e1"].data + 1j * galaxies["e2"].data + g + 0.01 * (galaxies["z"].data > 0.7),
    )
    galaxies["tomo"] = np.where(galaxies["z"] > 0.7, "far", "near")
    found = report(galaxies, stars=bright, bin_column="tomo", cosmic_shear=False)
    assert failed(found) >= {"mean_shear_0", "about_stars"}
    assert not failed(found) & {"mean_shear_1", "about_randoms"}
    assert found["mean_shear_0"].name == "Mean shear, bin far"


def test_a_mirrored_catalogue_shows_b_modes_and_an_opposite_psf():
    galaxies, stars = survey(4, **QUIET | {"lensing": 3})
    with pytest.warns(PdfsymWarning, match="psf_e2 has opposite signs"):
        found = report(pdfsym.flip_g2(galaxies), residuals=stars)
    assert "b_modes_cosebis" in failed(found)
    assert "--flip-g2" in found["b_modes_cosebis"].advice
    assert found["leakage"].verdict == "not run"
    assert "one table is mirrored" in found["leakage"].finding
    correlations = found.numbers["psf"]["correlations"]
    assert {correlations["alpha"], *correlations["tau0"], *correlations["xi_sys"]} == {None}
    assert None not in correlations["rho1"]
    assert "one table is mirrored" in found.to_html()


def test_a_sure_but_tiny_error_of_the_psf_is_negligible():
    galaxies, stars = survey(5, **QUIET, star_noise=0.001)
    verdicts = []
    for excess in (0.001, 0.01):
        scaled = Table({**stars, "star_T": stars["star_T"] * (1 + excess)})
        verdicts.append(report(galaxies, residuals=scaled)["psf_size"].verdict)
    assert verdicts == ["negligible", "fail"]


def test_the_depth_is_that_of_its_definition(rng):
    points = cap(rng, 20_000, 0, -70, 0.5)
    points["w"], points["z"] = rng.uniform(0.2, 1, 20_000), rng.random(20_000)
    catalog = with_shapes(points, noise(rng, 20_000, SHAPE_NOISE))
    catalog["flags"] = np.where(np.arange(20_000) < 1000, 2, 0)
    found = report(catalog, weight_column="w", z_edges=[0.1, 0.4, 1])
    area, used = np.pi * 30**2, catalog[(catalog["flags"] == 0) & (catalog["z"] > 0.1)]
    about = found.numbers["catalog"]
    assert (about["rows"], about["rows_used"], about["flags"]) == (
        20_000,
        len(used),
        {"FOREIGN": 1000},
    )
    assert about["area"] * 3600 == pytest.approx(area, rel=0.02)
    for own, rows in zip(
        found.numbers["samples"], (used, used[used["z"] < 0.4], used[used["z"] >= 0.4]), strict=True
    ):
        w = rows["w"]
        assert own["n_eff"] == pytest.approx(w.sum() ** 2 / (w @ w) / area, rel=0.02)
        assert own["sigma_e"] == pytest.approx(SHAPE_NOISE, rel=0.02)
        assert own["g"] == pytest.approx([np.average(rows[k], weights=w) for k in ("e1", "e2")])
    given = report(catalog, area=2).numbers["samples"][0]
    assert given["n_eff"] == pytest.approx(19_000 / 7200)


@pytest.mark.parametrize(
    ("ra", "dec", "radius"), [(0, 0, 1), (40, 89.7, 1), (180, -50, 30), (0, 0, 180)]
)
def test_the_footprint_has_its_area_and_holds_its_random_points(rng, ra, dec, radius):
    points = cap(rng, 30_000, ra, dec, radius)
    found = Footprint.of(points["ra"].data, points["dec"].data)
    area = 2 * np.pi * (1 - np.cos(np.radians(radius))) * (10800 / np.pi) ** 2
    assert found.area == pytest.approx(area, rel=0.02)
    distances = SkyCoord(**found.draw(4000, rng), unit="deg").separation(
        SkyCoord(ra, dec, unit="deg")
    )
    assert np.mean(distances.deg > radius) < 0.03
    assert np.median(1 - np.cos(distances.rad)) == pytest.approx(
        (1 - np.cos(np.radians(radius))) / 2, rel=0.06
    )
    density = density_map(points["ra"].data, points["dec"].data, 10**9)["density"]
    assert np.median(density[density > 0]) == pytest.approx(10**9 / area, rel=0.35)


@pytest.mark.parametrize("footprint", FOOTPRINTS)
def test_awkward_footprints_give_a_page_and_no_false_alarm(rng, footprint):
    points = footprint(rng, 4000)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PdfsymWarning)
        found = report(with_shapes(points, noise(rng, len(points), SHAPE_NOISE)))
    assert min(test.p_value for test in found.tests if test.verdict != "not run") > 1e-3
    assert "b_modes_cosebis" not in not_run(found)
    assert "footprint" in found.figures()


def test_each_test_that_lacks_its_input_says_what_it_needs(rng):
    galaxies, stars = survey(6, 3000, 50)
    bare = not_run(report(galaxies["ra", "dec", "e1", "e2"]))
    assert bare.keys() == {*OF_STARS, "leakage", "about_stars"} | {
        f"trend_{k}" for k in ("psf_shape", "psf_T", "snr", "size", "x", "y")
    }
    assert "psf_e1" in bare["trend_psf_shape"]
    assert "--residuals" in bare["leakage"]
    found = report(galaxies["ra", "dec", "e1", "e2"], residuals=stars)
    assert "Needs 100 or more stars" in not_run(found)["rho_shape"]
    assert found["trend_psf_T"].verdict == "pass"  # from the nearest star
    stars["flags"] = 1
    with pytest.warns(PdfsymWarning, match="have no usable star"):
        assert "psf_size" in not_run(report(galaxies, residuals=stars))
    galaxies["psf_T"] = 0.5
    assert "to vary" in not_run(report(galaxies))["trend_psf_T"]

    stamps = report(constant(rng, 5000, 0.03))
    assert failed(stamps) == {"mean_shear"}
    assert stamps.numbers["samples"][0]["g"] == pytest.approx([0.03, 0], abs=0.01)
    assert "Needs ra and dec" in not_run(stamps)["b_modes_cosebis"]
    assert "Not measured" in stamps.to_html()


def test_estimators_show_their_b_modes(rng):
    galaxies, _ = survey(7, 8000, lensing=0, shape_noise=0, b_mode=3)
    found = report(
        observed(rng, galaxies, galaxies["e1"].data + 1j * galaxies["e2"].data, sigma=0.05)
    )
    assert failed(found) >= OF_B
    assert found.numbers["catalog"]["method"] == "pdf"


@pytest.fixture(scope="module")
def copies():
    skies = [mocks.Sky(centre=(30, i / 17), psf_change=(0.02, 0.05)) for i in range(3)]
    each = [
        pdfsym.measure_scene(sky.draw(g1=0.06, seed=i), copies=True) for i, sky in enumerate(skies)
    ]
    return vstack(each, metadata_conflicts="silent")


def test_a_cut_of_copies_has_the_shear_and_the_errors_of_shear(copies):
    cut = copies[copies["snr"] > 8]
    found, plain = report(cut, cosmic_shear=False), pdfsym.shear(cut)
    whole = found.numbers["samples"][0]
    # The report is of first order in the shear.
    assert whole["g"] == pytest.approx([plain.g1, plain.g2], abs=0.25 * plain.g1_err)
    assert whole["g_err"] == pytest.approx([plain.g1_err, plain.g2_err], rel=0.3)
    noise_of_mean = whole["sigma_e"] / np.sqrt(
        whole["n_eff"] * 3600 * found.numbers["catalog"]["area"]
    )
    assert noise_of_mean == pytest.approx(plain.g2_err, rel=0.1)
    assert found.numbers["catalog"]["rows"] == np.sum(cut["shear_type"] == "noshear")
    assert found.numbers["catalog"]["flags"]["EDGE"] > 0
    assert "mean_shear" in failed(found)
    assert not {key for key in failed(found) if key.startswith("trend")}


def test_one_frame_in_pixels_is_tested_as_on_the_sky():
    plain, placed = (mocks.Sky(stars=60, centre=centre).draw(seed=0) for centre in (None, (30, 0)))
    found = []
    for frame, options in ((plain, {"pixel_scale": 0.2}), (placed, {})):
        stars = frame.sources[frame.sources["is_star"]]
        catalog = pdfsym.measure_scene(frame, copies=False)
        residuals = pdfsym.psf_residuals(frame, stars=stars)
        found.append(
            report(catalog, residuals=residuals, stars=stars, theta_max=0.8, **options).numbers
        )
    for section in (
        lambda x: x["modes"]["cosebis"]["B"],
        lambda x: x["psf"]["correlations"]["tau0"],
        lambda x: x["stars"]["gx"],
    ):
        ours, theirs = map(section, found)
        np.testing.assert_allclose(ours, theirs, atol=0.1 * np.abs(theirs).max())
    assert found[0]["catalog"]["area"] * 3600 == pytest.approx((1024 / 300) ** 2, rel=0.06)
    with pytest.raises(ValueError, match="measure both with the WCS"):
        report(pdfsym.measure_scene(plain), residuals=residuals, pixel_scale=0.2)
    catalog = pdfsym.measure_scene(plain, copies=False)
    with pytest.warns(PdfsymWarning, match="one frame of 0.2″ pixels"):
        assert report(catalog).warnings
    bare = {name: catalog[name].data for name in ("x", "y", "e1", "e2", "R", "flags")}
    assert report(bare, pixel_scale=0.2, theta_max=0.8).numbers["modes"] == found[0]["modes"]
    other = pdfsym.measure_scene(mocks.Sky().draw(seed=1), copies=False)
    assert "on a single frame" in not_run(report([catalog, other]))["b_modes_cosebis"]


def test_files_little_memory_threads_and_a_cluster_change_nothing(tmp_path, client):
    galaxies, stars = survey(8, 4000, 400)
    del galaxies["false"]
    galaxies["flags"] = np.where(np.arange(len(galaxies)) < 1500, 64, 0)
    pdfsym.write_catalog(galaxies, file := tmp_path / "all.fits")
    options = {"residuals": stars, "z_edges": [0, 0.5, 1], "patches": 20}
    whole = report(galaxies, **options)
    for more in ({"max_memory": 1, "threads": 1}, {"client": client, "max_memory": 2}):
        found = report(file, **options, **more)
        assert [x.p_value for x in found.tests] == pytest.approx(
            [x.p_value for x in whole.tests], rel=1e-4
        )
        assert found.numbers["catalog"]["flags"] == {"FOREIGN": 1500}


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"output": "report.pdf"}, "suffix of a report's file"),
        ({"patches": 5}, "patches must be from 20"),
        ({"theta_min": 10, "theta_max": 5}, "theta_max must be"),
        ({"theta_min": 500}, "theta_max must be"),
        ({"area": -1}, "area must be positive"),
        ({"pixel_scale": 0.2}, "this one has ra and dec"),
        ({"z_edges": [5, 6]}, "has 0 in its tomographic bins"),
        ({"stars": {"x": [1.0]}}, "stars lacks the columns ra dec"),
    ],
)
def test_bad_arguments_are_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        report(survey(9, 1000, 10, lensing=0)[0], **options)


def test_a_catalogue_of_noise_is_refused(rng):
    catalog = survey(9, 1000, 10, lensing=0)[0]
    catalog["R"] = rng.normal(size=len(catalog))
    with pytest.raises(ValueError, match="does not respond to shear"):
        report(catalog)


def test_scales_without_pairs_leave_a_page():
    galaxies, stars = survey(9, 1000, 200, lensing=0)
    with pytest.warns(PdfsymWarning):
        found = report(galaxies, residuals=stars, theta_min=200, theta_max=600, z_edges=[0, 1, 2])
    assert not_run(found).keys() >= {*OF_B, "leakage", "rho_shape", "mean_shear_1"}
    assert "that the scales are in arcminutes" in found.to_html()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("errors", "must_fail", "must_pass", "tolerance"),
    # One mosaic measures the second only to 25%. bench/null_tests.py averages many.
    [((0.02, 0), "rho_shape", "psf_size", 0.2), ((0, 0.1), "psf_size", "rho_shape", 0.6)],
)
def test_frames_with_a_wrong_psf_fail_and_their_false_xi_is_predicted(
    errors, must_fail, must_pass, tolerance
):
    frames = [wrong_psfs.frame_of(0, i, 16, *errors) for i in range(256)]
    wrong, right, residuals = wrong_psfs.mosaic(frames)
    found = report(wrong, residuals=residuals, cosmic_shear=False)
    assert failed(found) >= {must_fail, "leakage"}
    assert must_pass not in failed(found)
    predicted, true = wrong_psfs.false_xi(wrong, right, found.numbers, 2)
    assert predicted == pytest.approx(true, rel=tolerance)


@pytest.mark.filterwarnings("ignore::pdfsym.PdfsymWarning")
def test_the_real_coadd_has_the_depth_that_its_error_shows(data, tmp_path):
    stars, file = data / "coadd/r_stars.csv", tmp_path / "r.fits"
    pdfsym.measure_files(
        data / "coadd/r.fits", file, scene=True, stars=stars, reserve=0.3, residuals=True
    )
    found, plain = report(file, pixel_scale=0.2), pdfsym.shear(file)
    area, whole = found.numbers["catalog"]["area"] * 3600, found.numbers["samples"][0]
    assert area == pytest.approx((2600 / 300) ** 2, rel=0.05)
    assert whole["sigma_e"] / np.sqrt(whole["n_eff"] * area) == pytest.approx(plain.g1_err, rel=0.1)
    assert abs(found.numbers["psf"]["size"]["mean"][0]) < 0.03
    assert "the PSF jumps across the frame" in found.to_html()
