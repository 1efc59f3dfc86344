"""What is ordinarily wrong with stamps is put right, flagged or warned of."""

import galsim
import numpy as np
import pytest

from pdfsym import (
    Flag,
    NoisePower,
    PdfsymWarning,
    learn_weights,
    measure,
    mocks,
    noise_power,
    score_shapes,
    shear,
)
from reference import five

MOCK = mocks.PointGalaxies(size=32, psf=mocks.Gaussian(1.7, g1=0.03), rotations=4).at_snr(15, 40)
PSF = MOCK.psf_image()
WEIGHTS = learn_weights(MOCK.catalog(2000, seed=0, extended=True))


def coloured(kernel, n, seed):
    sheet = mocks.Frames(noise_kernel=kernel).observe(np.zeros((n * 32, 40), "f4"), seed=seed)
    return sheet[:, :32].reshape(n, 32, 32)


def clean(n, g1):
    return (
        mocks.PointGalaxies(size=32, psf=MOCK.psf, rotations=4, flux=MOCK.flux)
        .draw(n, g1=g1, seed=0)
        .stamps
    )


@pytest.mark.filterwarnings("ignore:with a typical snr_f")
def test_every_method_takes_a_noise_spectrum():
    kernel, n = np.outer([1, 2, 1], [1, 0.2]), 20_000
    stamps, spectrum = (
        2 * clean(n, 0.02) + coloured(kernel, n, 1),
        noise_power(coloured(kernel, n, 2)),
    )
    catalog = measure(stamps, PSF, extended=True, noise_power=spectrum)
    for method in ("pdf", "mean", "score"):
        found = shear(catalog, method=method)
        assert max(abs(found.g1 - 0.02), abs(found.g2)) < 3.5 * found.g1_err < 0.01, method
    wrong = shear(measure(stamps, PSF, noise_power=NoisePower([[1.0]])), method="mean")
    assert abs(wrong.g1 - 0.02) > 4 * wrong.g1_err


@pytest.mark.parametrize(
    ("kernel", "names"),
    [
        (np.outer([1, 1], [3, 1]), "e1 e2 R"),
        pytest.param(np.eye(9)[:, 4:5] + 0.12, "e1 e2", marks=pytest.mark.slow),
    ],
)
def test_pure_correlated_noise_has_no_shape_or_response(kernel, names):
    """A long smear leaves empty stamps some response, as its round part is no cubic in |k|."""
    spectrum = noise_power(coloured(kernel, 40_000, 2))
    shapes = score_shapes(
        measure(coloured(kernel, 8000, 1), PSF, extended=True, noise_power=spectrum), WEIGHTS
    )
    for name in names.split():
        assert abs(np.mean(shapes[name])) < 3.5 * np.std(shapes[name]) / np.sqrt(len(shapes))


def test_a_spectrum_from_other_data_is_noticed():
    spectrum = noise_power(coloured([[1, 1]], 100, 0))
    with pytest.warns(PdfsymWarning, match="does not have the spectrum"):
        measure(MOCK.draw(100, seed=0).stamps, PSF, noise_power=spectrum)


@pytest.mark.parametrize(("level", "dtype"), [(100, "f4"), (-3, "f8"), (1e7, "f8")])
def test_a_constant_sky_changes_no_estimator_and_is_subtracted(level, dtype):
    stamps = MOCK.draw(50, seed=0).stamps.astype(dtype)
    raised = measure(stamps + level, PSF)
    plain = measure(stamps, PSF)
    np.testing.assert_allclose(five(raised), five(plain), atol=1e-3 * np.median(plain["N"]))
    assert not raised["flags"].any()
    assert np.median(raised["flux"] / plain["flux"]) == pytest.approx(1, abs=0.02)


def test_a_psf_on_a_pedestal_or_too_wide_is_warned_of():
    stamps = MOCK.draw(200, seed=0).stamps
    with pytest.warns(PdfsymWarning, match="PSF sits on a pedestal"):
        measure(stamps, PSF + 1e-4, beta=3)
    with pytest.warns(PdfsymWarning, match="PSF is wider"):
        measure(stamps, mocks.Gaussian(3).image(32), beta=4)


def test_an_oversampled_psf_gives_the_same_estimators():
    psf = galsim.Convolve(galsim.Moffat(3.5, fwhm=3.5, trunc=14).shear(g1=0.03), galsim.Pixel(1))
    stamp = (
        galsim.Convolve(galsim.Exponential(2).shear(g2=0.2), psf)
        .drawImage(nx=48, ny=48, scale=1, method="no_pixel")
        .array
    )
    truth = five(measure(stamp, psf.drawImage(nx=33, ny=33, scale=1, method="no_pixel").array))
    for factor, side in ((2, 64), (3, 99), (1.5, 50)):
        fine = psf.drawImage(nx=side, ny=side, scale=1 / factor, method="no_pixel").array
        found = measure(stamp, [fine], psf_oversampling=factor)
        np.testing.assert_allclose(five(found), truth, atol=3e-4 * truth[0, 2])


def test_only_a_galaxy_that_overflows_is_flagged(isa, rng):
    def stamp(radius, x=0):
        galaxy = galsim.Convolve(
            galsim.Exponential(half_light_radius=radius, flux=2e4), galsim.Gaussian(sigma=1.7)
        )
        return galaxy.drawImage(nx=32, ny=36, scale=1, offset=(x, 0)).array + rng.normal(
            size=(36, 32)
        )

    slope = np.linspace(-2, 2, 32)
    stamps = [stamp(2), stamp(0.5, 8), stamp(2) + slope, stamp(8), stamp(3, 14)]
    assert measure(stamps, PSF)["flags"].tolist() == [0, 0, 0, Flag.TRUNCATED, Flag.TRUNCATED]
    assert not measure(rng.normal(size=(50_000, 16, 16)), mocks.Gaussian(1.2).image(16))[
        "flags"
    ].any()
