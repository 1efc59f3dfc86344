import numpy as np
import pytest
from scipy.signal import correlate2d

from pdfsym import (
    NoisePower,
    PdfsymWarning,
    load_result,
    mocks,
    noise_power,
    power_spectrum,
    save_result,
)

KERNEL = np.array([[0.2, 0.5, 0.1], [0.4, 1.0, 0.7], [0.0, 0.3, 0.3]])
TRUTH = 9 * correlate2d(KERNEL, KERNEL) / np.sum(KERNEL**2)


def central(found):
    half = len(found.covariance) // 2
    return found.covariance[half - 2 : half + 3, half - 2 : half + 3]


def blanks(n, side):
    noise = mocks.Frames(noise=3, noise_kernel=KERNEL).observe(
        np.zeros((n * side, side + 9)), seed=0
    )
    return noise[:, :side].reshape(n, side, side)


def test_a_frames_sources_sky_and_defects_are_left_out():
    options = {
        "snr": mocks.PowerLaw(60, 3000, 2),
        "sky": (800, 20, 5),
        "bad_columns": 5,
        "holes": 9,
    }
    frame = mocks.Frames(density=20, noise=3, noise_kernel=KERNEL, **options).draw(seed=0)
    np.testing.assert_allclose(central(noise_power(frame.image, mask=frame.mask)), TRUTH, atol=0.1)


def test_blanks_give_the_covariance_and_the_spectrum_of_any_stamp():
    cube = blanks(600, 32) + 50
    cube[0, 3] = np.nan
    found = noise_power(cube)
    np.testing.assert_allclose(central(found), TRUTH, atol=0.08)
    np.testing.assert_allclose(noise_power(list(cube)).covariance, found.covariance, atol=1e-6)
    for shape in ((8, 11), (20, 20)):
        small = blanks(4000, 20)[:, : shape[0], : shape[1]]
        mean = power_spectrum(small).mean(axis=0) / np.prod(shape)
        np.testing.assert_allclose(NoisePower(TRUTH).on_grid(shape), mean, rtol=0.1)


def test_white_noise_keeps_only_the_nearest_lags(rng):
    found = noise_power(rng.normal(0, 2, (700, 600)))
    assert found.covariance.shape == (3, 3)
    np.testing.assert_allclose(found.on_grid((48, 48)), 4, rtol=0.025)


@pytest.mark.parametrize("suffix", ["fits", "csv", "h5"])
def test_a_spectrum_saves_and_plots(tmp_path, suffix):
    found = noise_power(blanks(50, 32))
    save_result(found, tmp_path / f"p.{suffix}")
    assert load_result(tmp_path / f"p.{suffix}") == found
    assert "along x" in repr(found)
    assert len(found.plot().axes) == 3


def test_bad_input_is_named(rng):
    for given, message in (
        (np.ones((99, 99)), "constant"),
        (rng.normal(size=(2, 8, 8)), "too few"),
        ([1, 2], "2-D"),
    ):
        with pytest.raises(ValueError, match=message):
            noise_power(given)
    with pytest.warns(PdfsymWarning, match="itself noisy"):
        noise_power(rng.normal(size=(40, 40)))
    with pytest.raises(ValueError, match="largest at its middle"):
        NoisePower(np.fft.ifftshift(TRUTH))


def test_noise_that_wraps_around_its_stamps_is_recognised(rng):
    white = rng.normal(size=(2000, 16, 17))
    wrapped, cut = white[..., 1:] + np.roll(white[..., 1:], 1, -1), white[..., 1:] + white[..., :-1]
    for cube, at_nyquist in ((wrapped, 0), (cut, 2 / 16)):
        assert noise_power(cube).on_grid((16, 16))[:, 8].mean() == pytest.approx(
            at_nyquist, abs=0.03
        )
