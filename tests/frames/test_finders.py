"""Defects are put into frames by hand or by the mock, and the truth is the frame without them."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

import pdfsym
from pdfsym import Flag, PdfsymWarning, find_defects, measure_image, mocks

measure_scene = partial(pdfsym.measure_scene, copies=False)
MOCK = mocks.Frames(size=512)
CLEAN = MOCK.draw(g1=0.03, seed=0)
Y, X = np.indices(CLEAN.image.shape)


def sums(frame, **options):
    rows = measure_scene(frame, beta=2.3, **options)
    return np.sum(rows["e1"] + 1j * rows["e2"]), np.sum(rows["R"])


def stamp_sums(frame, **options):
    rows = measure_image(frame, **options)
    rows = rows[rows["flags"] == 0]
    weights = 1 / (rows["snr_f"] ** 2 + 6**2)
    return np.sum(weights * (rows["G1"] + 1j * rows["G2"])), np.sum(weights * rows["N"])


def plus(pixels):
    return replace(CLEAN, image=CLEAN.image + np.float32(pixels))


KINDS = {
    "hot_pixels": (20, Flag.SHARP),
    "cosmic_rays": (10, Flag.SHARP),
    "blobs": (6, Flag.SHARP),
    "trails": (1, Flag.STRAIGHT),
    "spiked_stars": (1, Flag.STRAIGHT),
    "bleeding_stars": (1, Flag.SHARP),
    "interpolated_columns": (12, Flag.INTERPOLATED),
}


@pytest.mark.filterwarnings("ignore:the frame hardly responds")
@pytest.mark.filterwarnings("ignore:.* sharper than the PSF")
@pytest.mark.parametrize("kind", KINDS)
def test_a_defect_leaves_the_sums_of_the_clean_frame_under_the_same_mask(kind):
    """A frame's own error of g is 0.03."""
    count, flag = KINDS[kind]
    frame = mocks.Defects(**{kind: count}, angle=15).add_to(CLEAN, seed=1)
    found = find_defects(frame, beta=2.3)
    assert found.counts[flag.name] >= (count + 1) // 2
    assert found.bad.mean() < 0.07
    (e, R), (true_e, true_R) = sums(frame), sums(CLEAN, mask=found.bad, fill=False)
    # Columns that are filled have lost their own noise, which scatters g by about 0.004.
    assert abs(e - true_e) < (0.012 if flag == Flag.INTERPOLATED else 0.005) * true_R
    assert pytest.approx(true_R, rel=0.025) == R
    (e, R), (true_e, true_R) = sums(frame, auto_mask="bright"), sums(CLEAN)
    assert abs(e - true_e) > 0.01 * true_R or abs(R / true_R - 1) > 0.05


def test_stamps_are_cut_from_the_mended_frame():
    defects = mocks.Defects(hot_pixels=100, cosmic_rays=30, masked_share=0.005, tiny_weights=40)
    frame = defects.add_to(CLEAN, seed=1)
    (e, R), (true_e, true_R) = stamp_sums(frame), stamp_sums(CLEAN)
    assert abs(e - true_e) < 0.01 * true_R
    assert pytest.approx(true_R, rel=0.03) == R
    assert stamp_sums(frame, auto_mask=False, fill=False)[1] < 0.6 * true_R

    crossed = plus(3 * np.exp(-((Y - 200 - 0.1 * X) ** 2) / 8))
    for auto_mask, count in ((True, 0), (False, 5)):
        rows = measure_image(crossed, auto_mask=auto_mask)
        on_trail = np.abs(rows["y"] - 200 - 0.1 * rows["x"]) < 3
        assert min(np.count_nonzero(on_trail & (rows["flags"] != Flag.EDGE)), 5) == count
        assert rows.meta["n_straight"] == auto_mask


def test_a_masked_column_flags_as_many_galaxies_along_it_as_across_it():
    """An outline alone would reach the column only if it lay across it."""
    import galsim

    psf, flagged = galsim.Gaussian(sigma=1.6), []
    for g1 in (0.4, -0.4):
        galaxy = galsim.Convolve(galsim.Gaussian(sigma=2.5, flux=3000).shear(g1=g1), psf)
        image = np.random.default_rng(0).normal(size=(64 * 20, 128))
        for i in range(20):
            image[64 * i :][:64, 10 + i :][:, :64] += galaxy.drawImage(nx=64, ny=64, scale=1).array
        mask = np.indices(image.shape)[1] == 70
        rows = measure_image(image, psf.drawImage(scale=1), mask=mask, auto_mask=False)
        flagged.append(np.count_nonzero(rows["flags"] & Flag.BAD_PIXELS))
    assert 5 < flagged[0] == flagged[1] < 15


@settings(max_examples=15)
@given(st.floats(0, np.pi), st.floats(-100, 100), st.sampled_from([-2, 1, 5, 1000]))
def test_a_line_is_masked_at_any_angle_and_height_and_little_else(angle, offset, height):
    across = (Y - 256) * np.cos(angle) - (X - 256) * np.sin(angle) - offset
    found = find_defects(plus(height * np.exp(-(across**2) / 8)), auto_mask="straight")
    masked = found.flags == Flag.STRAIGHT
    assert masked[np.abs(across) < 2].mean() > 0.85
    assert masked[np.abs(across) > 30].mean() < 0.01


@pytest.mark.parametrize("past", [X > 300, Y < 100, X + 2 * Y > 700])
def test_a_step_in_the_sky_is_masked(past):
    from scipy.ndimage import binary_dilation

    found = find_defects(plus(past * 1.0))
    near = binary_dilation(found.flags == Flag.STRAIGHT, iterations=4)
    assert near[binary_dilation(past) & ~past].mean() > 0.85
    assert found.bad.mean() < 0.08


def test_all_four_spikes_of_a_star_are_masked():
    """A spike is missed now and then, where a neighbour moves the star's disc off its centre."""
    from scipy.ndimage import binary_dilation

    missed = 0
    for seed in range(10):
        frame = mocks.Defects(spiked_stars=1).add_to(CLEAN, seed=seed)
        near = binary_dilation(find_defects(frame).bad, iterations=4)
        missed += (frame.image - CLEAN.image)[~near].max() > 1
    assert missed <= 1


def test_dead_pixels_rows_and_parts_of_columns_are_found_too():
    image = CLEAN.image + 500
    image[100, 100] = image[300, 7:9] = 0
    image[400, :256] = (image[399, :256] + image[401, :256]) / 2
    image[:, 250] = 500
    found = find_defects(replace(CLEAN, image=image))
    assert found.counts == {"INTERPOLATED": 2, "SHARP": 2}
    assert found.filled[[100, 300, 300, 400, 200], [100, 7, 8, 30, 250]].all()
    assert not found.flags[400, 400:].any()
    assert np.std((found.image - 500 - CLEAN.image)[found.filled]) < 1.3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"seeing": 0.5, "stars": 100},
        {"seeing": 1.3, "psf_change": (0.03, 0.1)},
        {"noise_kernel": [[1, 2, 1], [2, 4, 2], [1, 2, 1]], "noise": 0.5},
        {"defects": mocks.Defects(sky_electrons=5)},
    ],
)
def test_a_clean_frame_keeps_its_pixels(options):
    found = find_defects(mocks.Sky(size=768, **options).draw(seed=1))
    defects = Flag.SHARP | Flag.STRAIGHT | Flag.INTERPOLATED
    assert np.mean(found.flags & defects.value != 0) < 1e-3


def test_stripes_that_fill_a_frame_are_noise_but_a_trail_among_them_is_not(rng):
    stripes = rng.normal(0, 0.4, (512, 1))
    assert not find_defects(plus(stripes)).counts
    assert find_defects(plus(stripes + 2 * np.exp(-((Y - X / 2) ** 2) / 8))).counts == {
        "STRAIGHT": 1
    }


def test_resampling_that_varies_the_noise_by_column_is_no_defect():
    from scipy.ndimage import map_coordinates

    noise = map_coordinates(np.random.default_rng(0).normal(size=(600, 600)), [Y, 1.1 * X], order=1)
    light = replace(MOCK, noise=0).draw(seed=0).image
    assert "INTERPOLATED" not in find_defects(light + noise, CLEAN.psf).counts


def test_stars_under_a_psf_that_is_too_wide_are_not_masked_in_silence():
    frame, wide = replace(MOCK, stars=0.5).draw(seed=0), replace(MOCK, seeing=0.9).psf_image()
    with pytest.warns(PdfsymWarning, match="the PSF is too wide"):
        find_defects(frame, wide)


def test_a_psf_from_stars_survives_defects_on_them():
    frame = replace(MOCK, stars=0.3, snr=mocks.PowerLaw(5, 1000, 1.5)).draw(g1=0.03, seed=0)
    listed = frame.sources[frame.sources["is_star"] & (frame.sources["snr"] > 100)]
    stars, at = pdfsym.Stars(listed), tuple(np.rint([listed["y"], listed["x"]]).astype(int))
    image, mask = frame.image.copy(), np.zeros(frame.image.shape, bool)
    image[at[0][::3] - 2, at[1][::3]] += 500
    image[at], mask[at] = 1e6, True
    (e, R), (true_e, true_R) = sums(image, psf=stars, mask=mask), sums(frame, psf=stars)
    assert abs(e - true_e) < 0.01 * true_R
    assert pytest.approx(true_R, rel=0.05) == R


def test_the_masks_are_returned_drawn_counted_and_can_be_turned_off(run):
    frame = mocks.Defects(hot_pixels=5, trails=1, interpolated_columns=1).add_to(CLEAN, seed=0)
    found, rows = find_defects(frame), measure_scene(frame, threads=2)
    marks = rows[rows["mask_radius"] > 0][found.table.colnames]
    np.testing.assert_array_equal(marks, found.table)
    assert found.counts["SHARP"] == rows.meta["n_sharp"] == 5
    assert rows.meta["filled_pixels"] >= found.filled.sum() > 0
    for figure in (found.plot(), pdfsym.plot_scene(frame, rows)):
        labels = {text.get_text() for text in figure.legends[0].get_texts()}
        assert labels >= {"sharp defect", "trail or step", "interpolated"}
    np.testing.assert_array_equal(measure_scene(frame, threads=1), rows)

    assert list(find_defects(frame, auto_mask=[Flag.STRAIGHT]).counts) == ["STRAIGHT"]
    assert not find_defects(frame, auto_mask=False).bad.any()
    with pytest.raises(ValueError, match="some of sharp, straight, interpolated; not 'bright'"):
        measure_image(frame, auto_mask="bright")

    fits.writeto("frame.fits", frame.image)
    fits.writeto("psf.fits", frame.psf)
    given = "frame.fits --psf psf.fits"
    status, out, _ = run(f"defects {given} -o mask.fits --plot mask.png --json")
    assert (status, json.loads(out)["counts"], Path("mask.png").exists()) == (0, found.counts, True)
    again = pdfsym.read_frame("frame.fits", mask="mask.fits", mask_bits="STRAIGHT")
    np.testing.assert_array_equal(again.mask, found.flags & Flag.STRAIGHT.value != 0)
    assert "must end in .fits" in run(f"defects {given} -o mask.csv")[2]
    for how in ("--scene", "--detect"):
        line = f"measure {given} {how} -o out.fits --overwrite"
        assert "defects: 5 sharp, 1 straight" in run(line)[1]
        assert "defects: 5 sharp, 0 straight" in run(f"{line} --auto-mask sharp")[1]
        assert "defects" not in run(f"{line} --no-auto-mask")[1]
