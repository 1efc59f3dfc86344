"""Stars beside the PSF model, on frames that GalSim draws."""

from dataclasses import replace
from pathlib import Path

import galsim
import numpy as np
import piff
import pytest
from astropy import wcs
from astropy.io import fits
from astropy.table import Table, vstack

import pdfsym
from pdfsym import Flag, PdfsymWarning, Stars, mocks, psf_residuals
from pdfsym.catalog.catalog import Part
from pdfsym.catalog.files import load_residuals
from pdfsym_options import CatalogOptions

SIDE, TRUE = 480, galsim.Kolmogorov(fwhm=0.8).shear(g1=0.04, g2=-0.03)
# Turned, mirrored and distorted, so that no axis of the pixels is one of the sky.
LOCAL = galsim.JacobianWCS(0.1, 0.175, 0.171, -0.098)
WCS = galsim.TanWCS(
    LOCAL.withOrigin(galsim.PositionD(240, 240)),
    galsim.CelestialCoord(30 * galsim.degrees, -40 * galsim.degrees),
)


def drawn(profile):
    return profile.drawImage(wcs=LOCAL, nx=49, ny=49).array


@pytest.fixture(scope="module")
def starry():
    """A frame of 81 stars of SNR near 400, and their list."""
    rng = np.random.default_rng(0)
    x, y = np.mgrid[48:440:48, 48:440:48].reshape(2, -1) + rng.uniform(-3, 3, (2, 81))
    image = galsim.ImageF(SIDE, SIDE, wcs=LOCAL)
    for at in map(galsim.PositionD, x + 1, y + 1):
        stamp = TRUE.withFlux(3000).drawImage(wcs=LOCAL, nx=72, ny=72, center=at)
        image[stamp.bounds & image.bounds] += stamp[stamp.bounds & image.bounds]
    image.array[:] += rng.standard_normal((SIDE, SIDE))
    WCS.writeToFitsHeader(header := fits.Header(), image.bounds)
    return pdfsym.Frame(image.array, drawn(TRUE), wcs.WCS(header)), Table({"x": x, "y": y})


def means(table):
    """δe1, δe2 and δT/T."""
    rows = table[(table["flags"] == 0) & table["reserved"]]
    assert len(rows) > 0.8 * table["reserved"].sum()
    misses = [rows[f"star_e{i}"] - rows[f"psf_e{i}"] for i in (1, 2)]
    return np.mean([*misses, rows["star_T"] / rows["psf_T"] - 1], axis=1)


def test_shapes_and_sizes_are_hsms_on_the_sky(starry):
    frame, stars = starry
    found = psf_residuals(frame, stars=stars)
    hsm = TRUE.drawImage(wcs=LOCAL, nx=49, ny=49).FindAdaptiveMom(use_sky_coords=True)
    for kind in ("star", "psf"):
        shape = [found[f"{kind}_e{i}"].mean() for i in (1, 2)]
        assert shape == pytest.approx([hsm.observed_shape.g1, hsm.observed_shape.g2], abs=8e-4)
        assert found[f"{kind}_T"].mean() == pytest.approx(2 * hsm.moments_sigma**2, rel=0.004)
    assert np.std((found["star_e1"] - found["psf_e1"]) * found["snr"]) == pytest.approx(1, abs=0.25)
    with pytest.warns(PdfsymWarning, match="seem to be stars"):
        scene = pdfsym.measure_scene(frame, auto_mask=False)
    for name in ("psf_e1", "psf_e2", "psf_T"):
        assert np.median(scene[name]) == pytest.approx(np.median(found[name]), rel=0.002)


@pytest.mark.parametrize(
    ("model", "expected"),
    [(TRUE.shear(g2=0.02), [0, -0.02, 0]), (TRUE.dilate(1.1**0.5), [0, 0, 1 / 1.1 - 1])],
)
def test_an_error_in_shape_or_size_is_measured(starry, model, expected):
    """The pixels are the same in both images, and hide 3% of a difference."""
    wrong, right = (means(psf_residuals(starry[0], drawn(x), starry[1])) for x in (model, TRUE))
    np.testing.assert_allclose(wrong - right, 0.97 * np.array(expected), atol=0.002)


@pytest.mark.parametrize("kind", ["function", "grid", "oversampled", "stars", "stamps"])
def test_every_kind_of_true_psf_leaves_nothing(starry, kind):
    frame, stars = starry
    fine = galsim.Convolve(TRUE, LOCAL.toWorld(galsim.Pixel(1)))
    half = galsim.JacobianWCS(*LOCAL.getMatrix().ravel() / 2)
    psf, options = {
        "function": (lambda x, y: drawn(TRUE), {}),
        "grid": (
            pdfsym.PsfGrid(np.tile(drawn(TRUE), (2, 2, 1, 1)), [0, 240, 480], [0, 240, 480]),
            {},
        ),
        "oversampled": (
            fine.drawImage(wcs=half, nx=97, ny=97, method="no_pixel").array,
            {"psf_oversampling": 2},
        ),
        "stars": (Stars(stars, reserve=0.4), {}),
        "stamps": (Stars(stars, 0, reserve=0.4), {"stamps": True}),
    }[kind]
    found = psf_residuals(frame, psf, None if isinstance(psf, Stars) else stars, **options)
    np.testing.assert_allclose(means(found), 0, atol=0.004)


def test_piffs_model_and_its_own_table_agree_with_ours(starry, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame, stars = starry
    galsim.Image(frame.image, wcs=WCS).write("frame.fits")
    Table({"x": stars["x"] + 1, "y": stars["y"] + 1}).write("stars.fits")
    given = {"image_file_name": "frame.fits", "cat_file_name": "stars.fits", "noise": 1.0}
    piff.piffify(
        {
            "input": given | {"stamp_size": 24},
            "select": {"reserve_frac": 0.3, "seed": 1},
            "psf": {"model": {"type": "Gaussian", "fastfit": True}, "interp": {"type": "Mean"}},
            "output": {
                "file_name": "psf.piff",
                "stats": [{"type": "HSMCatalog", "file_name": "hsm.fits"}],
            },
            "verbose": 0,
        }
    )
    theirs = load_residuals(Part("hsm.fits", CatalogOptions()))
    ours = psf_residuals(frame, piff.read("psf.piff"), theirs["x", "y"])
    assert theirs["reserved"].sum() == 24
    for name, tolerance in (("ra", 1e-7), ("star_e1", 1e-3), ("star_e2", 1e-3), ("psf_e2", 1e-3)):
        np.testing.assert_allclose(theirs[name], ours[name], atol=tolerance)
    for name in ("star_T", "psf_T"):
        np.testing.assert_allclose(theirs[name], ours[name], rtol=0.01)
    assert pdfsym.psf_statistics("hsm.fits", edges=[0.1, 1]).n_stars == 24


def test_the_fit_does_not_see_the_stars_that_are_held_back(starry):
    frame, stars = starry
    psf = Stars(stars, reserve=0.25)
    found = psf_residuals(frame, psf)
    assert found["reserved"].sum() == 20
    others = Stars(stars[~found["reserved"]])
    again = psf_residuals(frame, others, stars)
    np.testing.assert_array_equal(again["reserved"], found["reserved"])
    np.testing.assert_array_equal(again["psf_T"], found["psf_T"])
    assert pdfsym.measure_image(frame, psf, size=32).meta["psf_stars"] <= 61
    backwards = psf_residuals(frame, Stars(stars[::-1], reserve=0.25))
    np.testing.assert_array_equal(backwards["reserved"][::-1], found["reserved"])
    named = Stars(
        Table({**stars, "test": np.where(found["reserved"], "True", "false")}), reserve="test"
    )
    np.testing.assert_array_equal(psf_residuals(frame, named)["reserved"], found["reserved"])


def test_without_a_reserve_or_a_wcs_the_angles_of_stars_are_not_read(starry):
    frame, stars = starry
    listed = Table({**stars, **dict.fromkeys(("ra", "dec"), np.full(len(stars), "02:00:00"))})
    found, plain = (psf_residuals(frame.image, Stars(own)) for own in (listed, stars))
    np.testing.assert_array_equal(found["psf_T"], plain["psf_T"])


def test_stars_that_cannot_judge_the_model_are_flagged(starry):
    frame, stars = starry
    image, mask = frame.image.copy(), np.zeros((SIDE, SIDE), bool)
    (x, y), star = np.rint([stars["x"], stars["y"]]).astype(int), drawn(TRUE)

    def stamp(i, dx=0):
        return image[y[i] - 24 : y[i] + 25, x[i] - 24 + dx : x[i] + 25 + dx]

    mask[y[0] + 1, x[0]] = True
    stamp(1)[:] += 1e5 * star
    stamp(2, 5)[:] += 500 * star
    stamp(3)[20:29, 20:29] *= np.linspace(0.5, 1, 5)[[4, 3, 2, 1, 0, 1, 2, 3, 4], None]
    listed = vstack([stars, Table({"x": [72, 1.5, -50], "y": [72, 72, 72]})])
    found = psf_residuals(replace(frame, image=image), stars=listed, mask=mask, saturation=2000)
    assert len(found) == len(listed) - 1
    assert found["flags"][:3].tolist() == [Flag.BAD_PIXELS, Flag.SATURATED, Flag.BLENDED]
    assert found["flags"][3] in (Flag.WILD, Flag.BLENDED)
    assert found["flags"][-2:].tolist() == [Flag.FAINT, Flag.EDGE]
    assert np.count_nonzero(found["flags"][4:-2]) < 3


def test_faint_galaxies_under_the_stars_leave_their_mean_size():
    frames = [
        mocks.Sky(size=1536, stars=60, depth=26.4).draw(seed=seed) for seed in range(100, 104)
    ]
    found = vstack([psf_residuals(f, stars=f.sources[f.sources["is_star"]]) for f in frames])
    excess = (found["star_T"] / found["psf_T"] - 1)[found["flags"] == 0]
    assert abs(excess.mean()) < 3 * excess.std() / len(excess) ** 0.5 < 0.003


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda f, s: psf_residuals(f), "give the stars"),
        (lambda f, s: psf_residuals(f.image, stars=s), "give a psf"),
        (lambda f, s: psf_residuals(f, stars=s["x",]), "need the columns x y"),
        (lambda f, s: psf_residuals(f, stars=s, snr_min=3), "snr_min must be"),
        (lambda f, s: Stars(s, reserve=20), "reserve must be from 0 to 0.9"),
        (lambda f, s: psf_residuals(f, Stars(s, reserve="held")), "no column held"),
    ],
)
def test_bad_input_is_refused(starry, call, cause):
    with pytest.raises(ValueError, match=cause):
        call(*starry)


def test_a_list_of_another_field_is_warned_of(starry):
    with pytest.warns(PdfsymWarning, match="none of the 1 stars"):
        assert not len(psf_residuals(starry[0], stars={"ra": [31.0], "dec": [-40.0]}))


@pytest.fixture
def tiles(tmp_path, monkeypatch):
    """Two tiles in two bands, with their PSFs and one list of stars."""
    monkeypatch.chdir(tmp_path)
    lists = []
    for number in range(2):
        sky = mocks.Sky(size=512, stars=60, density=0.3, centre=(30, number / 20))
        for band, frame in mocks.Bands(sky, "ri").draw(seed=number).items():
            header = frame.wcs.to_header(relax=True) + fits.Header({"SATURATE": frame.saturation})
            fits.writeto(f"tile{number}_{band}.fits", frame.image, header)
            fits.writeto(f"psf_{band}.fits", frame.psf, overwrite=True)
        lists.append(
            frame.sources[frame.sources["is_star"] & (frame.sources["snr"] > 100)]["ra", "dec"]
        )
    pdfsym.write_catalog(vstack(lists), "stars.csv")


@pytest.mark.parametrize(
    "how",
    [
        "'tile?_i.fits' --scene --stars stars.csv --reserve 0.3 --residuals",
        "'tile?_i.fits' --detect --stars stars.csv --reserve 0.3 --residuals",
        "'tile*.fits' --scene --bands r i --shape-bands i --psf 'psf*' --residual-stars stars.csv",
    ],
)
def test_the_command_writes_them_where_the_report_finds_them(tiles, run, how):
    status, said, errors = run(f"measure {how} -o cat.fits")
    assert status == 0, errors
    assert "cat-residuals.fits" in said
    found = pdfsym.read_catalog("cat-residuals.fits")
    assert len(set(found["input"])) == 2
    assert set(found["band"]) == {"i"} if "--bands" in how else 0 < found["reserved"].mean() < 0.5
    usable = found[found["flags"] == 0]
    assert np.median(usable["star_T"] / usable["psf_T"]) == pytest.approx(1, abs=0.01)
    assert not Path("cat.fits.parts").exists()
    if "--scene" in how:
        status, said, errors = run("report cat.fits --json")
        assert f'"stars": {usable["reserved"].sum()},' in said, errors
        Path("cat-residuals.fits").unlink()
        assert "no longer beside" in run("report cat.fits --overwrite")[2]


def test_a_resumed_run_keeps_residuals_and_warnings(tiles, run):
    Path("late_i.fits").write_bytes(b"")
    line = "measure '*[0e]_i.fits' --scene --stars stars.csv --reserve 0.3 -o c.h5 --overwrite"
    assert run(line)[0] == 1
    Path("tile1_i.fits").replace("late_i.fits")
    assert run(f"{line} --residuals r.parquet")[0] == 0
    assert len(set(pdfsym.read_catalog("r.parquet")["input"])) == 2
    assert any(
        x.startswith("tile0_i.fits: only ") for x in pdfsym.read_catalog("c.h5").meta["warnings"]
    )


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--psf psf_i.fits --residuals", "give --residual-stars"),
        ("--psf psf_i.fits --reserve 0.2", "holds back some of the stars"),
        ("--stars stars.csv --reserve 20", "reserve must be from"),
        ("--stars stars.csv --reserve 0.2 --residuals stars.csv", "is also an input"),
        ("--stars stars.csv --reserve 0.2 --residuals psf_r.fits", "exists"),
    ],
)
def test_the_command_refuses_before_the_work(tiles, run, options, cause):
    status, _, errors = run(f"measure tile0_i.fits --scene {options} -o cat.fits")
    assert (status, cause in errors, Path("cat.fits.parts").exists()) == (1, True, False)
