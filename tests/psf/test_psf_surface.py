"""A smooth PSF model from a few of its images."""

import itertools

import numpy as np
import pytest

import pdfsym
import reference
from pdfsym.psf.kinds import frame_psf
from pdfsym.psf.piff import TOLERANCE, Piff, as_polynomial, is_smooth
from pdfsym_options import FrameOptions

SHAPE = 900, 500
NARROW, WIDE = (reference.gaussian((25, 25), size * np.eye(2)) for size in (3, 4))


def counted(share):
    def model(x, y):
        model.drawn += len(x)
        return NARROW + np.multiply.outer(share(x / SHAPE[1], y / SHAPE[0]), WIDE - NARROW)

    model.drawn = 0
    return model


def worst_miss(found, model, shape):
    x, y = np.random.default_rng(0).integers(0, shape[::-1], (30, 2)).T * 1.0
    truth = model(x, y)
    return np.abs(found(x, y) - truth).max() / truth.max()


@pytest.mark.parametrize(("order", "draws"), [(0, 7), (2, 7), (3, 11), (5, 22)])
def test_any_polynomial_is_found_at_its_own_order(order, draws):
    powers = [(i, j) for i, j in np.ndindex(order + 1, order + 1) if i + j <= order]
    for i, j in (own for own in powers if sum(own) == order):
        model = counted(lambda x, y, i=i, j=j: x**i * y**j)
        found = as_polynomial(model, SHAPE)
        assert model.drawn == draws
        assert worst_miss(found, model, SHAPE) < 1e-12


def test_another_smooth_model_is_matched_and_a_rough_one_is_kept():
    smooth, rough = (counted(lambda x, y, k=k: np.sin(k * (x + y))) for k in (0.7, 30))
    assert 0 < worst_miss(as_polynomial(smooth, SHAPE), smooth, SHAPE) < 3 * TOLERANCE
    assert as_polynomial(rough, SHAPE) is rough
    assert as_polynomial(smooth, (2, 500)) is smooth


def test_a_real_piff_model_is_matched_but_is_too_coarse_for_a_scene_to_use_that(data):
    piff = pytest.importorskip("piff").read(str(data / "des/test_single_py27.piff"))
    model, shape = Piff(piff, chip := next(iter(piff.wcs))).draw, (4096, 2048)
    assert is_smooth(piff)
    assert worst_miss(as_polynomial(model, shape), model, shape) < TOLERANCE
    used = frame_psf(piff, (300, 300), None, FrameOptions(chip=chip))
    between = np.array([100.5]), np.array([200.25])
    np.testing.assert_array_equal(used(*between), model(*between))


def test_a_piff_model_gives_the_scene_that_all_its_images_give(monkeypatch):
    piff, galsim = pytest.importorskip("piff"), pytest.importorskip("galsim")
    wcs, stars = galsim.PixelScale(0.2), []
    for y, x in itertools.product((20, 250, 490), repeat=2):
        star = piff.Star.makeTarget(x=x, y=y, wcs=wcs, stamp_size=32)
        profile = galsim.Kolmogorov(fwhm=0.7 + 5e-5 * y).shear(g1=0.02 + 5e-5 * x)
        profile.drawImage(star.image, center=star.image_pos)
        star.data.weight = galsim.Image(star.image.bounds, init_value=1e10, wcs=wcs)
        stars.append(star)
    model = piff.SimplePSF(piff.Kolmogorov(), piff.Polynomial(order=1))
    model.fit(stars, {0: wcs}, None)
    image, drawn, draw = pdfsym.mocks.Sky(size=512).draw(seed=0).image, [], model.draw
    monkeypatch.setattr(model, "draw", lambda **k: drawn.append(k) or draw(**k))
    found = pdfsym.shear(pdfsym.measure_scene(image, model))
    assert len(drawn) < 20
    monkeypatch.setattr("pdfsym.psf.piff.is_smooth", lambda _: False)
    each = pdfsym.shear(pdfsym.measure_scene(image, model))
    assert (found.g1, found.g2) == pytest.approx((each.g1, each.g2), abs=0.01 * each.g1_err)


def test_a_zero_in_the_tail_of_a_varying_psf_does_not_spoil_a_scene():
    """Fitted models have such zeros. This one moves ΣR by 5% in a frame, either way."""
    frames, beta = [pdfsym.mocks.Sky(size=512).draw(seed=i) for i in range(6)], 2.2
    k = np.fft.fftfreq(len(true := frames[0].psf), 0.5 / np.pi)
    u, modes = beta * np.hypot(k, k[:, None]), np.fft.fft2(true)

    def psf(x, y):
        return np.fft.ifft2(modes * (1 - (1.5 + x / 512) / (1 + np.exp(6 * (5.3 - u))))).real

    found, truth = (
        sum(
            pdfsym.measure_scene(frame, own, beta=beta, copies=False)["R"].sum() for frame in frames
        )
        for own in (psf, true)
    )
    assert found == pytest.approx(truth, 3 * 0.05 / np.sqrt(len(frames)))
