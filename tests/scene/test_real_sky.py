"""Bright stars and large galaxies: their weight, their masks, and a real coadd."""

import json
from dataclasses import replace
from itertools import combinations
from pathlib import Path

import galsim
import numpy as np
import pytest
from astropy.io import fits

import pdfsym
from pdfsym import Flag, PdfsymWarning, measure_scene, mocks, shear
from pdfsym.scene.training import BASIS

MOCK = mocks.Sky(size=512, stars=0, saturation_magnitude=None, sizes=0.7, depth=25.5)
FRAME = MOCK.draw(seed=0)
ROWS = measure_scene(FRAME, copies=False)
PSF = galsim.Kolmogorov(fwhm=0.7).shear(g1=0.05)
Y, X = np.indices((512, 512))


def drawn(profile, x=256, y=256):
    image = galsim.Convolve(profile, PSF).drawImage(
        nx=512, ny=512, scale=0.2, offset=(x - 255.5, y - 255.5)
    )
    return image.array


def discs(rows):
    return rows[rows["mask_radius"] > 0]


@pytest.mark.parametrize("flux", [3e3, 1e5, 3e6])
@pytest.mark.parametrize("radius", [1, 3, 8])
@pytest.mark.parametrize("g1", [0, 0.75])
def test_no_galaxy_weighs_more_than_a_few_ordinary_ones_even_unmasked(flux, radius, g1):
    galaxy = drawn(galsim.Exponential(half_light_radius=radius, flux=flux).shear(g1=g1))
    rows = measure_scene(FRAME.image + galaxy, FRAME.psf, auto_mask=False, copies=False)
    for name in ("e1", "R"):
        assert np.abs(rows[name]).max() < 3 * np.abs(ROWS[name]).max()
    assert abs(shear(rows).g1 - shear(ROWS).g1) < 1.5 * shear(ROWS).g1_err


@pytest.mark.parametrize("marked", ["saturation", "mask", "weight", "nan", "not"])
def test_a_saturated_star_is_masked_as_far_as_its_wings_show_however_it_is_marked(marked):
    star = drawn(galsim.DeltaFunction(flux=3e6), 200, 300)
    image, core = np.minimum(FRAME.image + star, 3000), star > 2900
    options = {
        "saturation": {"saturation": 3000},
        "mask": {"mask": star > 30},  # so that no pixel is bright enough to tell by itself
        "weight": {"weight": ~core * 1.0},
    }.get(marked, {})
    rows = measure_scene(np.where(core & (marked == "nan"), np.nan, image), FRAME.psf, **options)
    [disc] = discs(rows)
    assert disc["flags"] == (Flag.SATURATED if marked == "saturation" else Flag.BRIGHT)
    assert (disc["x"], disc["y"]) == pytest.approx((200, 300), abs=2)
    distance = np.hypot(X - 200, Y - 300)
    assert 0.1 < star[distance > disc["mask_radius"]].max() < 1.5
    assert rows.meta["masked_share"] <= np.mean(distance < disc["mask_radius"] + 1)
    assert rows["flags"][np.hypot(rows["x"] - 200, rows["y"] - 300) < disc["mask_radius"]].all()


def test_a_large_galaxy_is_masked_and_drawn_unless_that_is_turned_off():
    image = FRAME.image + drawn(galsim.Exponential(half_light_radius=6, flux=4e5), 300, 220)
    rows = measure_scene(image, FRAME.psf)
    assert set(discs(rows)["flags"]) == {Flag.LARGE}
    assert (discs(rows)["x"][0], discs(rows)["y"][0]) == pytest.approx((300, 220), abs=8)
    outlines = {line.get_label(): line for line in pdfsym.plot_scene(image, rows).axes[0].lines}
    assert np.nanmax(outlines["large galaxy"].get_xdata()) >= 292 + discs(rows)["mask_radius"][0]
    unmasked = measure_scene(image, FRAME.psf, auto_mask=False)
    assert (len(discs(unmasked)), unmasked.meta["masked_share"]) == (0, 0)


def test_ordinary_defects_and_quiet_mocks_get_no_discs():
    mask = (np.hypot(X - 300, Y - 300) < 40) | (Y > 480)
    assert len(discs(measure_scene(FRAME, mask=mask))) == 0
    assert measure_scene(FRAME, mask=X % 100 == 0).meta["masked_share"] < 0.01
    quiet = mocks.Frames(size=512, density=15, snr=mocks.PowerLaw(100, 300), noise=0.003)
    assert len(discs(measure_scene(quiet.draw(seed=0)))) == 0


def test_a_crowded_frame_keeps_most_of_its_area():
    frame = mocks.Frames(size=700, stars=1, density=12, snr=mocks.PowerLaw(5000, 9000), noise=0)
    image = mocks.Sky(size=700, stars=0).draw(seed=0).image + frame.draw(seed=0).image
    with pytest.warns(PdfsymWarning, match="bright stars are left unmasked"):
        rows = measure_scene(image, FRAME.psf)
    assert 0.05 < rows.meta["masked_share"] < 0.15
    assert shear(rows).g1_err < 0.05


def test_a_saturation_that_masks_much_of_the_frame_is_warned_of():
    with pytest.warns(PdfsymWarning) as said:
        measure_scene(FRAME, saturation=3)
    assert "masked over" in str(said[0].message)


def _unbounded():
    coefficients = np.zeros(BASIS.coefficients.shape)
    coefficients[0, 0, 0, 0, -1] = 1
    return replace(BASIS, coefficients=coefficients, curvature=1e-4)


STARS = mocks.Frames(size=512, stars=1, density=20, snr=mocks.PowerLaw(30, 300))


@pytest.mark.filterwarnings("ignore:the mask covers")
@pytest.mark.parametrize(
    ("make", "cause"),
    [
        (lambda: measure_scene(STARS.draw(seed=0)), "seem to be stars"),
        (
            lambda: measure_scene(
                STARS.draw(seed=0), replace(STARS, seeing=0.9).psf_image(), auto_mask=False
            ),
            "sharper than the PSF",
        ),
        (lambda: measure_scene(FRAME, mask=(X % 12 == 0)), "8\\.\\d% of its pixels are masked"),
        (
            lambda: measure_scene(
                FRAME.image + drawn(galsim.Exponential(half_light_radius=3, flux=2e5)),
                FRAME.psf,
                weights=replace(_unbounded(), coefficients=-_unbounded().coefficients),
                auto_mask=False,
            ),
            r"a few sources outweigh the rest, at \(x, y\) = \(25\d, 25\d\)",
        ),
    ],
)
def test_a_frame_without_response_is_told_why(make, cause):
    with pytest.warns(PdfsymWarning, match=f"hardly responds to shear: .*{cause}"):
        make()


def test_the_command_counts_and_draws_its_masks(run):
    image = FRAME.image + drawn(galsim.DeltaFunction(flux=1e6))
    fits.writeto("frame.fits", image)
    fits.writeto("psf.fits", FRAME.psf)
    line = "measure frame.fits --scene --psf psf.fits --json --overwrite -o out.fits"
    assert json.loads(run(f"{line} --plot out.png")[1])["flags"]["BRIGHT"] >= 1
    read = pdfsym.read_catalog("out.fits")
    assert (len(discs(read)), read.meta["masked_share"] > 0, Path("out.png").exists()) == (
        1,
        True,
        True,
    )
    assert "BRIGHT" not in json.loads(run(f"{line} --no-auto-mask")[1])["flags"]


def test_a_real_coadd_gives_a_precise_shear_once_its_steps_are_masked(data, run):
    """AnaCal's errors on these pixels are near 0.009 in r and 0.011 in i.

    A ridge near x = 860, where exposures end, would lower g1 by 0.02 in r. The strips at the left
    and the top have other PSFs and few stars, so i is compared only clear of them.
    """
    if not (data / "coadd").is_dir():
        pytest.skip("no real coadd")
    found, main = {}, []
    for band, most in (("g", 0.011), ("r", 0.008), ("i", 0.0095)):
        files = f"{data}/coadd/{band}.fits --stars {data}/coadd/{band}_stars.csv"
        status, _, err = run(f"measure {files} --no-copies -o {band}.fits")
        assert (status, "too few stars to follow the PSF" in err) == (0, True)
        rows = pdfsym.read_catalog(f"{band}.fits")
        found[band], squares = shear(rows), np.sort(rows["e1"] ** 2 + rows["e2"] ** 2)
        assert max(found[band].g1_err, found[band].g2_err) < most
        assert squares[-10:].sum() < 0.1 * squares.sum()
        assert band == "g" or rows.meta["psf_regions"] > 1
        long = rows[(rows["flags"] == Flag.STRAIGHT) & (rows["mask_length"] > 1500)]
        assert band == "i" or np.abs(long["x"] - 865).min() < 15
        own = rows[(rows["x"] > 900) & (rows["y"] < 2300) & (rows["flags"] == 0)]
        blocks = (own["x"] // 200 * 13 + own["y"] // 200).astype(int)
        sums = np.array([np.bincount(blocks, own[name], 169) for name in ("e1", "e2", "R")])
        left_out = sums.sum(axis=1, keepdims=True) - sums
        main.append(left_out[:2] / left_out[2])
    assert (found["r"].g1, found["r"].g2) == pytest.approx((found["g"].g1, found["g"].g2), abs=0.02)
    for one, other in combinations(main, 2):
        errors = np.std(one - other, axis=1) * 169**0.5  # from a jackknife
        assert (np.abs(np.mean(one - other, axis=1)) < 3 * errors).all() and errors.max() < 0.011
