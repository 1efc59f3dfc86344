"""A smooth PSF model from a few of its images."""

import numpy as np
import pytest

import pdfsym
import reference
from pdfsym.pixels.frames.psf_surface import TOLERANCE, as_polynomial, is_smooth
from pdfsym.pixels.frames.psfs import _piff
from pdfsym.pixels.scene import optics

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


@pytest.mark.parametrize(("order", "draws"), [(0, 8), (2, 8), (3, 12), (5, 23)])
def test_any_polynomial_is_found_at_its_own_order(rng, order, draws):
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


def test_a_real_piff_model_gives_the_same_scene(data, monkeypatch):
    piff = pytest.importorskip("piff").read(str(data / "des/test_single_py27.piff"))
    assert is_smooth(piff)
    chip = next(iter(piff.wcs))
    colour = dict.fromkeys(set(piff.interp_property_names) - {"u", "v", "chipnum"}, 0.8)

    def model(x, y):
        return _piff(piff, chip, 49)(x, y, **{k: np.full(len(x), v) for k, v in colour.items()})

    assert worst_miss(as_polynomial(model, (4096, 2048)), model, (4096, 2048)) < TOLERANCE
    image = pdfsym.mocks.Sky(size=512, seeing=1.0).draw(seed=0).image
    options = {"chip": chip, "psf_properties": colour}
    found = pdfsym.shear(pdfsym.measure_scene(image, piff, **options))
    monkeypatch.setattr(optics, "is_smooth", lambda _: False)
    drawn = pdfsym.shear(pdfsym.measure_scene(image, piff, **options))
    assert (found.g1, found.g2) == pytest.approx((drawn.g1, drawn.g2), abs=0.01 * drawn.g1_err)
