"""One protocol and one fitter of stars serve scenes, stamps and residuals alike."""

import galsim
import numpy as np
import pytest

import pdfsym
from pdfsym.psf.protocol import Psf

SKY = pdfsym.mocks.Sky(size=512, stars=60, centre=(30, -5), rotation=100)
FRAME = SKY.draw(seed=0)
STARS = FRAME.sources[FRAME.sources["is_star"]]["x", "y"]


class Chromatic(Psf):
    """The true PSF at a colour of 0, and a wider one at others."""

    needs = ("colour",)

    def draw(self, x, y, colour):
        wider = pdfsym.mocks.Sky(seeing=1.1 * SKY.seeing).psf_image()
        margin = (len(wider) - len(FRAME.psf)) // 2
        wider = wider[margin:-margin, margin:-margin]
        return FRAME.psf + colour[:, None, None] * (wider - FRAME.psf)


@pytest.mark.parametrize(("measure", "column"), [("measure_scene", "e1"), ("measure_image", "G1")])
def test_a_new_kind_of_psf_needs_only_to_be_drawn(measure, column):
    measure = getattr(pdfsym, measure)
    drawn, truth = measure(FRAME, Chromatic(), psf_properties={"colour": 0}), measure(FRAME)
    np.testing.assert_allclose(
        drawn[column], truth[column], atol=1e-3 * np.nanmax(np.abs(truth[column]))
    )
    with pytest.raises(ValueError, match="depends on colour"):
        measure(FRAME, Chromatic())


def test_each_star_is_compared_with_the_model_of_its_own_colour():
    stars = STARS.copy()
    stars["g_i"] = np.arange(len(stars)) % 2
    table = pdfsym.psf_residuals(FRAME, Chromatic(), stars, psf_properties={"colour": "g_i"})
    blue, red = np.unique(table["psf_T"].round(4))[[0, -1]]
    assert red / blue == pytest.approx(1.1**2, rel=0.02)


def test_stamps_from_fitted_stars_agree_with_those_from_the_true_psf():
    """β is a fixed multiple of the PSF's size, so it shows a model that is too wide."""
    rng, image = np.random.default_rng(0), galsim.Image(640, 640, scale=1)
    psf = galsim.Moffat(3, fwhm=3.8).shear(g1=0.03)
    x, y = np.mgrid[40:640:80, 40:640:80].reshape(2, -1) + rng.uniform(-0.5, 0.5, (2, 64))
    for column, row in zip(x, y, strict=True):
        stamp = psf.withFlux(5e3).drawImage(nx=79, ny=79, scale=1, center=(column + 1, row + 1))
        image[stamp.bounds & image.bounds] += stamp[stamp.bounds & image.bounds]
    pixels, listed = image.array + rng.normal(size=(640, 640)), {"x": x, "y": y}
    fitted = pdfsym.measure_image(pixels, pdfsym.Stars(listed, 0), positions=listed)
    true = pdfsym.measure_image(pixels, psf.drawImage(nx=49, ny=49, scale=1), positions=listed)
    assert fitted["beta"][0] == pytest.approx(true["beta"][0], rel=0.002)
