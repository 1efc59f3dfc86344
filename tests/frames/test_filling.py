"""Bad pixels, weights and Poisson noise, against frames that lack them and against GalSim."""

from contextlib import nullcontext
from dataclasses import replace
from functools import partial

import galsim
import numpy as np
import pytest
from astropy.io import fits
from scipy.signal import fftconvolve

import pdfsym
from pdfsym import PdfsymWarning, find_defects, mocks

measure_scene = partial(pdfsym.measure_scene, copies=False)
MOCK = mocks.Frames(size=512)
CLEAN = MOCK.draw(g1=0.03, seed=0)
LIGHT = replace(MOCK, noise=0).draw(g1=0.03, seed=0).image


def response(frame, **options):
    return measure_scene(frame, beta=2.3, **options)["R"].sum()


@pytest.mark.parametrize("share", [0.003, 0.01, 0.02])
def test_single_masked_pixels_cost_next_to_no_response(share):
    """The lost pixels' noise scatters one frame's R by 0.35 √share."""
    frames = [mocks.Defects(masked_share=share).add_to(CLEAN, seed=seed) for seed in range(6)]
    kept = np.mean([response(frame) for frame in frames]) / response(CLEAN)
    assert kept == pytest.approx(1, abs=3 * 0.35 * (share / 6) ** 0.5)
    found = find_defects(frame := frames[0])
    np.testing.assert_array_equal(found.filled | found.bad, frame.mask)
    assert np.std((found.image - LIGHT)[found.filled]) < 0.8


def test_a_galaxys_core_is_filled_to_a_percent_at_any_brightness_and_in_any_unit(rng):
    psf = galsim.Kolmogorov(fwhm=3.5)
    galaxy = galsim.Convolve(galsim.Exponential(half_light_radius=2).shear(g1=0.3), psf)
    light = galaxy.drawImage(nx=128, ny=128, scale=1, offset=(0.3, 0.1)).array.astype(float)
    mask = np.zeros(light.shape, bool)
    mask[63:65, 64] = mask[60, 66] = True
    for peak, unit in ((500, 1), (1e5, 1), (500, 1e-20)):
        true = light * peak / light.max()
        image = np.where(mask, np.nan, unit * (true + 30 + rng.normal(size=light.shape)))
        found = find_defects(image, psf.drawImage(scale=1), auto_mask=False)
        np.testing.assert_allclose(found.image[mask] / unit - 30, true[mask], atol=0.015 * peak)


def test_columns_holes_and_saturated_pixels_are_not_filled():
    mask = np.zeros(CLEAN.image.shape, bool)
    mask[:, 40] = mask[100:110, 100:110] = True
    found = find_defects(plus := replace(CLEAN, mask=mask), auto_mask=False)
    assert not found.filled.any()
    assert not find_defects(plus, saturation=CLEAN.image.max(), auto_mask=False).filled.any()
    with pytest.warns(PdfsymWarning, match="were filled from their neighbours"):
        find_defects(mocks.Defects(masked_share=0.08).add_to(CLEAN, seed=0))


@pytest.mark.parametrize("plane", ["compressed", "huge sigma", "mostly empty"])
def test_weights_near_zero_count_as_zero(plane, rng, tmp_path):
    bad = rng.random(CLEAN.image.shape) < 2e-4
    bad[200:260, 300:] = True
    if plane == "mostly empty":
        bad[:, 120:] = True
    weight = np.where(bad, 0, rng.normal(1, 0.03, bad.shape)).astype("f4")
    stored = {
        "compressed": fits.CompImageHDU(weight, name="WGT", quantize_method=1, dither_seed=1),
        "huge sigma": fits.ImageHDU(np.where(bad, 1e16, 1).astype("f4"), name="RMS"),
        "mostly empty": fits.ImageHDU(np.where(bad, 1e-3, weight), name="WGT"),
    }
    image = np.where(bad, 100, CLEAN.image)
    fits.HDUList([fits.PrimaryHDU(image), stored[plane]]).writeto(tmp_path / "frame.fits")
    frame = replace(pdfsym.read_frame(tmp_path / "frame.fits"), psf=CLEAN.psf)
    assert (frame.weight[bad] > 0).any()
    with pytest.warns(match="not zero but under") if plane == "mostly empty" else nullcontext():
        found = find_defects(frame, auto_mask=False, fill=False)
    np.testing.assert_array_equal(found.bad, bad)


def test_stamps_with_a_huge_sigma_are_flagged(run):
    mock = mocks.PointGalaxies(size=32).at_snr(50, 100)
    stamps = mock.draw(4, seed=0).stamps
    sigma = np.ones(stamps.shape)
    sigma[2, 16, 16], sigma[3] = 1e16, 30
    planes = [fits.ImageHDU(sigma, name="RMS"), fits.ImageHDU(mock.psf_image(), name="PSF")]
    fits.HDUList([fits.PrimaryHDU(stamps), *planes]).writeto("stamps.fits")
    run("measure stamps.fits -o out.fits")
    assert pdfsym.read_catalog("out.fits")["flags"].tolist() == [0, 0, 1, 0]


def counted(light, electrons, seed):
    """Draw whole electrons, and return the image in units of the sky's noise."""
    gain = electrons**0.5
    return np.random.default_rng(seed).poisson(electrons + gain * np.maximum(light, 0)) / gain


def test_the_gain_that_the_pixels_show_is_used():
    frame = mocks.Sky(defects=mocks.Defects(sky_electrons=50)).draw(seed=0)
    unknown = replace(frame, gain=None)
    assert measure_scene(unknown).meta["gain"] == pytest.approx(frame.gain, rel=0.3)
    assert response(unknown) == pytest.approx(response(frame), rel=0.01)
    assert "gain" not in measure_scene(frame, gain=np.inf).meta


@pytest.mark.filterwarnings("ignore:the noise term is .* check the gain")
@pytest.mark.parametrize("frames", [14, pytest.param(150, marks=pytest.mark.slow)])
def test_a_known_shear_comes_back_through_poisson_noise(frames):
    """Untreated, m is over 0.1."""
    mock, g, gain, found = mocks.Sky(size=768, noise=0, stars=0), 0.08, 5**0.5, []
    for seed in range(frames):
        noise = np.random.default_rng(seed).normal(size=(mock.size, mock.size))
        sums = []
        for sign in (1, -1):
            light = mock.draw(g1=sign * g, seed=seed).image
            image = light + noise * np.sqrt(1 + np.maximum(light, 0) / gain)
            rows = measure_scene(image, mock.psf_image(), gain=gain, beta=2.26)
            sums.append([sign * rows["e1"].sum() / g, rows["R"].sum()])
        found.append(np.mean(sums, axis=0))
    slope, R = np.transpose(found)
    m, error = slope.sum() / R.sum() - 1, np.std(slope - R, ddof=1) / R.mean() / frames**0.5
    assert abs(m) < 0.01 + 3 * error < 0.01 + 0.35 / frames**0.5


@pytest.mark.parametrize("electrons", [20, 1000])
def test_a_variance_plane_gives_the_gain_and_no_weight_that_follows_the_sources(electrons):
    image, gain = counted(LIGHT, electrons, 0), electrons**0.5
    given = response(image, psf=CLEAN.psf, gain=gain)
    for variance in (image / gain, 7 * (1 + LIGHT / gain)):
        rows = measure_scene(image, CLEAN.psf, weight=1 / variance, beta=2.3)
        assert rows.meta["gain"] == pytest.approx(gain, rel=0.06)
        assert rows["R"].sum() == pytest.approx(given, rel=0.03)
    assert "gain" not in measure_scene(CLEAN, weight=np.ones(image.shape)).meta
    with pytest.raises(ValueError, match="the weight rises on sources"):
        find_defects(image, CLEAN.psf, weight=np.sqrt(image / gain))


def test_a_gain_in_other_units_is_not_believed():
    deep = mocks.Sky(noise=0, saturation_magnitude=None).draw(seed=0)
    rows = measure_scene(counted(deep.image, 20, 0) * 1e-3, deep.psf, gain=4)
    assert rows.meta["gain"] == pytest.approx(1e3 * 20**0.5, rel=0.3)
    assert "gain" not in measure_scene(CLEAN, gain=1).meta
    faint = replace(MOCK, stars=0, snr=mocks.PowerLaw(8, 15, 1)).draw(seed=0)
    with pytest.warns(PdfsymWarning, match="cannot show whether it is right"):
        measure_scene(faint, gain=5)
    with pytest.raises(ValueError, match="gain"):
        measure_scene(CLEAN, gain=-1)


def test_a_real_weight_map_gives_the_gain_of_its_header(data):
    name = str(data / "decam/c4d_170316_062107_oo{}_z_ls9.N2.fits")
    frame = pdfsym.read_frame(name.format("i"), mask=name.format("d"), weight=name.format("w"))
    psf = pdfsym.read_psf(data / "decam/c4d_170316_062107_ooi_z_ls9-psfex.fits", frame)
    with pytest.warns(PdfsymWarning, match="hardly responds"):  # it has three galaxies
        gain = measure_scene(frame, psf).meta["gain"]
    assert gain == pytest.approx(fits.getval(name.format("i"), "GAINA", 1), rel=0.1)
    # The survey's mask marks one cosmic ray, which is found without it.
    found = find_defects(frame.image, psf)
    assert (found.flags[frame.mask] != 0).sum() > 20 > (found.flags[~frame.mask] != 0).sum()


@pytest.mark.filterwarnings("ignore::pdfsym.PdfsymWarning")
def test_poisson_noise_gives_little_response_to_stars_that_pass_a_cut_on_size():
    """Untreated, each star has a response of 0.115, and this test measures that to 0.012."""
    psf, gain, points, slopes = mocks.Sky().psf_image(), 50**0.5, np.zeros((512, 512)), []
    points[12:500:24, 12:500:24] = 100
    light = fftconvolve(points, psf, "same").clip(0)
    options = {"gain": gain, "beta": 2.26, "noise_power": pdfsym.NoisePower([[1.0]])}
    for seed in range(60):
        noise = np.random.default_rng(seed).normal(size=light.shape) * np.sqrt(1 + light / gain)
        rows = pdfsym.measure_scene(light + noise, psf, **options)
        rows = rows[(rows["snr"] > 8) & (rows["size"] > 0.03)]
        for i in "12":
            plus, minus = (rows[f"e{i}"][rows["shear_type"] == i + sign].sum() for sign in "pm")
            slopes.append((plus - minus) / 0.04 / np.count_nonzero(points))
    assert abs(np.mean(slopes)) < 0.08
