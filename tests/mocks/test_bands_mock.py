from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import KDTree

from pdfsym import mocks

CLEAN = mocks.Sky(size=256, noise=0, stars=0, saturation_magnitude=None)


def test_i_is_the_skys_own_frame_and_each_band_holds_its_magnitudes():
    frames = mocks.Bands(CLEAN, "gi", {"g": {"seeing": 0.7}}).draw(g1=0.05, seed=3)
    np.testing.assert_allclose(frames["i"].image, CLEAN.draw(g1=0.05, seed=3).image, atol=1e-3)
    g, true = frames["g"], frames["g"].sources
    np.testing.assert_allclose(true["flux"], 10 ** (0.4 * (g.zero_point - true["mag_g"])))
    np.testing.assert_allclose(g.image.sum(), true["flux"].sum(), rtol=0.1)


def test_colours_tell_redshifts_which_follow_the_published_law():
    sky = replace(CLEAN, size=128, pixel_scale=2, seeing=7, depth=22)
    true = mocks.Bands(sky, "ugrizy").draw(seed=0)["i"].sources
    near_25 = true[abs(true["mag_i"] - 25) < 0.5]
    assert np.mean(near_25["z"]) == pytest.approx(3 * (0.0417 * 25 - 0.744), abs=0.06)
    colours = np.diff([true[f"mag_{band}"] for band in "ugrizy"], axis=0).T
    guess = true["z"][KDTree(colours).query(colours, 2)[1][:, 1]]
    assert np.median(abs(guess - true["z"]) / (1 + true["z"])) < 0.05


def test_the_shear_may_depend_on_position_and_redshift_and_the_noise_is_each_bands_own():
    mock = mocks.Bands(replace(CLEAN, noise=1, density=0.02), "ri")
    frames = mock.draw(g1=lambda x, y, z: 0.02 * z, g2=lambda x, y: 0.01 * (x > 128), seed=1)
    true = frames["r"].sources
    np.testing.assert_allclose(true["g1_true"], 0.02 * true["z"])
    assert set(true["g2_true"]) == {0, 0.01}
    assert abs(np.corrcoef(*(np.diff(own.image).ravel() for own in frames.values()))[0, 1]) < 0.3


@pytest.mark.parametrize(
    "given",
    [{"bands": "rq"}, {"bands": "rr"}, {"changes": {"u": {}}}, {"changes": {"r": {"size": 64}}}],
)
def test_bad_settings(given):
    with pytest.raises(ValueError, match=r"bands|changes"):
        mocks.Bands(**given)
