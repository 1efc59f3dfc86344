"""Frames as pipelines leave them: with steps in the noise, blank parts and levelled rows."""

from functools import partial

import numpy as np
import pytest
from astropy.io import fits
from scipy.ndimage import maximum_filter

import pdfsym
from pdfsym import Flag, NoisePower, mocks

measure_scene = partial(pdfsym.measure_scene, beta=2.3, copies=False)
MOCK = mocks.Sky(noise=0, stars=0, saturation_magnitude=None)
LIGHT, PSF = MOCK.draw(seed=0).image, MOCK.psf_image()
NOISE = np.random.default_rng(0).standard_normal(LIGHT.shape, np.float32)


def sums(image, **options):
    rows = measure_scene(image, PSF, **options)
    return np.array([rows[name][rows["flags"] == 0].sum() for name in ("e1", "R")])


def test_chip_gaps_give_the_shear_that_their_weight_map_gives():
    """Untreated, a spectrum without a map makes it 5% too high."""
    steps, count = np.arange(len(LIGHT)), np.full(LIGHT.shape, 4.0)
    for x, y in ((100, 700), (380, 150), (400, 420), (800, 900)):
        count -= ((steps - x) % 1024 < 50) | ((steps[:, None] - y) % 1024 < 80)
    ways, totals = ({"weight": count}, {"noise_power": NoisePower([[1.0]])}, {}), 0
    for seed in range(6):
        noise = (
            np.random.default_rng(seed).standard_normal(LIGHT.shape) * (4 / count.clip(1)) ** 0.5
        )
        for sign in (1, -1):
            coadd = MOCK.draw(g1=0.1 * sign, seed=seed).image + noise
            totals += np.array([sums(coadd, **options) * [sign, 1] for options in ways])
    known, *others = np.divide(*totals.T)
    np.testing.assert_allclose(others, known, rtol=0.01)


@pytest.mark.parametrize("sky", [0, 100])
@pytest.mark.parametrize("quantize_level", [None, 16, 4])
def test_a_blank_margin_is_no_sky(tmp_path, sky, quantize_level):
    y, x = np.indices(LIGHT.shape)
    margin = (x + 0.1 * y < 200) | (y > 900)
    image = np.where(margin, 0, LIGHT + NOISE + sky).astype(np.float32)
    if quantize_level:
        options = {"quantize_level": quantize_level, "quantize_method": 1, "dither_seed": 1}
        fits.CompImageHDU(image, **options).writeto(tmp_path / "frame.fz")
        image = pdfsym.read_frame(tmp_path / "frame.fz").image
        assert image[margin].any()
    found, masked = (measure_scene(image, PSF, mask=mask) for mask in (None, margin))
    inner = [own["R"][(own["x"] > 230) & (own["y"] < 870)].sum() for own in (found, masked)]
    assert inner[0] == pytest.approx(inner[1], rel=0.003)
    assert found["R"].sum() == pytest.approx(masked["R"].sum(), rel=0.02)
    assert found.meta["noise_sigma"] == pytest.approx(masked.meta["noise_sigma"], rel=0.01)


@pytest.mark.parametrize(("level", "parts"), [(np.median, 2), (np.mean, 1)])
def test_light_that_was_taken_from_the_rows_is_put_back(level, parts):
    """Untreated, c1 is −0.005 or worse. A frame's transpose cancels most of the noise."""
    mock, changes = mocks.Frames(density=120, snr=mocks.PowerLaw(10, 300, 1.5), stars=0), []
    for seed in range(6):
        frame = mock.draw(seed=seed)
        for image in (frame.image, frame.image.T):
            rows = image.reshape(len(image), parts, -1)
            levelled = (rows - level(rows, axis=2, keepdims=True)).reshape(image.shape)
            before, after = (measure_scene(own, frame.psf) for own in (image, levelled))
            changes.append([own["e1"].sum() / own["R"].sum() for own in (before, after)])
    assert abs(np.diff(changes).mean()) < 0.0015  # three times its noise


def test_a_noise_image_that_is_not_of_the_frames_noise_is_left_out():
    smeared = NOISE + np.roll(NOISE, 1, 0) + np.roll(NOISE, 1, 1) + np.roll(NOISE, 1, (0, 1))
    found = measure_scene(pdfsym.Frame(LIGHT + NOISE, PSF, noise_image=smeared))
    np.testing.assert_array_equal(found["R"], measure_scene(LIGHT + NOISE, PSF)["R"])


def test_drizzled_noise_shows_no_gain():
    places = 4 + 0.6 * np.arange(1024)[:, None] - np.arange(640)
    kernel = np.clip(np.minimum(places + 0.3, 0.5) - np.maximum(places - 0.3, -0.5), 0, None) / 0.6
    fine = mocks.Sky(size=640, stars=0).draw(seed=0)
    psf = kernel[: int((len(fine.psf) - 8) / 0.6), : len(fine.psf)]
    rows = pdfsym.measure_scene(kernel @ fine.image @ kernel.T, psf @ fine.psf @ psf.T)
    assert "gain" not in rows.meta


def test_a_stale_gain_in_a_real_header_is_not_trusted(data):
    frame = pdfsym.read_frame(data / "exposures/image_1.fits")
    psf = (1 + np.sum(np.square(np.mgrid[-15:16, -15:16]), axis=0) / 2.3**2) ** -3.5
    found = pdfsym.measure_scene(frame, psf, copies=False)
    assert found.meta.get("gain", np.inf) > 20 * frame.gain


@pytest.mark.filterwarnings("ignore:the frame hardly responds")
def test_euclids_correlated_noise_is_not_taken_for_cosmic_rays(data):
    for band in "YJH":
        frame = pdfsym.read_frame(f"{data}/euclid/group.fits[NIR_{band}_FLUX]")
        rows = pdfsym.measure_scene(frame)
        sigma = 1.4826 * np.median(np.abs(frame.image - np.median(frame.image)))
        highest = maximum_filter(np.abs(frame.image), 5) / sigma
        x, y = (np.rint(rows[name][rows["flags"] & Flag.SHARP > 0]).astype(int) for name in "xy")
        assert np.count_nonzero(highest[y, x] < 4) <= 3
