"""A scene's e and R against finite differences, plain NumPy and GalSim."""

from dataclasses import replace
from functools import cache, partial

import galsim
import numpy as np
import pytest
from scipy.signal import correlate

import pdfsym
from pdfsym import NoisePower, _core, mocks
from pdfsym.frames.frame import as_frame
from pdfsym.frames.prepare import prepare
from pdfsym.scene.combination import Combination
from pdfsym.scene.training import BASIS, _couplings
from pdfsym_options import FrameOptions

measure_scene = partial(pdfsym.measure_scene, copies=False)
# Frames without noise say that theirs is not the noise that is given.
pytestmark = pytest.mark.filterwarnings("ignore:the frame's noise is")
PSF = galsim.Moffat(3, fwhm=3.5).shear(g1=0.03, g2=-0.04)


def psi(weights, F, T, D1, D2, S1, S2):
    """The formula of SceneWeights, as it is written."""
    d = (D1 + 1j * D2) / F
    s, z = (S1 + 1j * S2) / F - d * d, (abs(d) ** 2 - T / F) / 2 - 0.5
    u = (F - weights.threshold) / np.array(weights.level)
    factors = (
        [s, d * d],
        1 / (1 + abs(s) ** 2 / np.square(weights.elongation)),
        (z / np.hypot(1, z)) ** np.arange(weights.coefficients.shape[2]),
        np.exp(-(abs(d) ** 2) / 2 / np.square(weights.radius)),
        u**3 / (1 + u**3),
    )
    v = max((z + 0.5) ** 2 - abs(s) ** 2 / 4 + 9 / F**2, 0) / weights.curvature
    envelope = v**3 / (1 + v**3)
    return envelope * np.einsum("abcde,a,b,c,d,e", weights.coefficients, *factors)


@pytest.mark.parametrize("curvature", [0.1, 1.0])
def test_the_kernels_derivatives_equal_finite_differences(isa, rng, curvature):
    coefficients = rng.normal(size=BASIS.coefficients.shape)
    weights = replace(BASIS, coefficients=coefficients, curvature=curvature)
    for _ in range(10):
        q = np.array([rng.uniform(3, 12), -4, *rng.normal(size=4)])
        parts = np.zeros((15, 17), np.float32)
        parts[list(map(_core.SCENE_VARIABLES.get, ("F", "T", "D1", "D2", "S1", "S2"))), 0] = q
        noise = rng.normal(size=(3, 6, 6))
        noise += noise.swapaxes(1, 2)
        sums = weights.basis().sums(parts, np.ones(17), [0, 1], noise[None], 1)[0]
        e1, e2, _, from_noise = weights.coefficients.ravel() @ sums
        steps = 1e-3 * np.eye(6)
        corners = [(1, 1), (1, -1), (-1, 1), (-1, -1)]
        hessian = (
            np.array(
                [
                    [
                        sum(i * j * psi(weights, *(q + i * a + j * b)) for i, j in corners)
                        for a in steps
                    ]
                    for b in steps
                ]
            )
            / 4e-6
        )
        by_e, by_g1, by_g2 = (noise * hessian).sum(axis=(1, 2))
        assert e1 + 1j * e2 == pytest.approx(psi(weights, *q) + by_e, rel=1e-3, abs=1e-3)
        assert from_noise == pytest.approx((by_g1.real + by_g2.imag) / 2, rel=1e-3, abs=1e-3)


@cache
def blend(g, shift):
    """Three galaxies that overlap, lensed as one."""
    parts = [
        galsim.Exponential(half_light_radius=2.2, flux=900).shear(g1=0.3),
        galsim.Gaussian(sigma=1.5, flux=400).shear(g2=0.4).shift(6, 2),
        galsim.Exponential(half_light_radius=1.5, flux=250).shift(-3, 7),
    ]
    lensed = galsim.Add(parts).shear(g1=g.real, g2=g.imag)
    return galsim.Convolve(lensed, PSF).drawImage(nx=128, ny=128, scale=1, offset=shift).array


@pytest.mark.filterwarnings("ignore:the noise term is")
def test_r_is_the_slope_of_e_under_galsims_shear(isa):
    """Without noise in the image, ΣR is the slope plus a noise term that the result reports.

    The noise is said to have the PSF's own spectrum, so it is isotropic once deconvolved. The
    shifts average over the grid, which samples so bright a blend's ψ coarsely.
    """
    psf, slope, response = PSF.drawImage(nx=63, ny=63, scale=1).array, 0, 0
    lags = correlate(psf, psf) / np.sum(psf**2)
    options = {"noise_power": NoisePower(0.02 * lags), "background": 0, "auto_mask": False}
    for shift in np.array(list(np.ndindex(7, 7))) * 2 / 7:
        for g in (0.005, -0.005, 0.005j, -0.005j):
            found = measure_scene(blend(complex(g), tuple(shift)), psf, **options)
            slope += (np.sum(found["e1"] + 1j * found["e2"]) / g).real
            response += found["R"].sum() * (1 - found.meta["noise_share"])
    assert slope / response == pytest.approx(1, abs=3e-3)


@pytest.mark.parametrize("smoothing", [0.1, 0.6, 1.2])
def test_any_round_spectrum_enters_r_through_the_two_couplings_that_training_prices(smoothing):
    lags = np.exp(-np.square(np.arange(-8, 9) / smoothing) / 4)
    frame, noise = mocks.Frames(size=256, psf_g=0).draw(seed=0), NoisePower(np.outer(lags, lags))
    prepared = prepare(as_frame(frame), FrameOptions(noise_power=noise))
    scene, _ = Combination.of_one(prepared).run(BASIS, 0, 1, keep_parts=True)
    terms = scene.live_points()["noise"][0].ravel()
    couplings = np.reshape(_couplings(), (2, -1)).T
    fitted = couplings @ np.linalg.lstsq(couplings, terms, rcond=None)[0]
    assert np.linalg.norm(terms - fitted) < 0.01 * np.linalg.norm(terms)


def mean_and_error(values):
    return np.mean(values), np.std(values, ddof=1) / np.sqrt(len(values))


@pytest.mark.filterwarnings("ignore:the noise term is")
@pytest.mark.parametrize("kernel", [None, (0.25, 1, 0.25), [[1]] * 4])
def test_pure_noise_has_no_shape_or_response_even_if_the_weights_are_not_blind(kernel):
    """This is what tests K, the anisotropy term and the noise that makes a spectrum isotropic."""
    coefficients = np.zeros(BASIS.coefficients.shape)
    coefficients[0, -1, 0, 1, 0] = 1
    mock = mocks.Frames(density=0, psf_g=0.05, noise_kernel=kernel)
    weights, sums = replace(BASIS, coefficients=coefficients), []
    for seed in range(10):
        frame = mock.draw(seed=seed)
        with pytest.warns(match="hardly responds"):
            found = measure_scene(frame.image, frame.psf, weights=weights)
        sums.append([found["e1"].sum(), found["R"].sum(), np.abs(found["R"]).sum()])
    for values in np.array(sums).T[:2]:
        mean, error = mean_and_error(values)
        assert abs(mean) < 3.5 * error < 0.1 * np.mean(sums, axis=0)[2]
    assert found.meta["noise_added"] == (kernel == [[1]] * 4)


CASES = {
    "plain": {},
    "masks": {"bad_columns": 4, "holes": 8, "stars": 15, "sky": (500, 3, -2)},
    "wcs": {"psf_change": (0.03, 0.05), "centre": (10, 89.99), "rotation": 30, "distortion": 0.02},
}


@pytest.mark.parametrize("frames", [12, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", CASES)
def test_a_known_shear_comes_back(case, frames):
    mock, g, found = mocks.Sky(**CASES[case]), 0.016 - 0.012j, []
    for seed in range(frames):
        pair = []
        for sign in (1, -1):
            frame = mock.draw(g1=sign * g.real, g2=sign * g.imag, seed=seed)
            rows = measure_scene(frame)
            rows = rows[rows["flags"] == 0]
            pair.append([np.sum(rows["e1"] + 1j * rows["e2"]), rows["R"].sum()])
        (plus, minus), R = np.transpose(pair)
        found.append([((plus - minus) / (2 * g)).real - R.real.mean(), R.real.mean()])
    excess, response = np.transpose(found)
    m, error = mean_and_error(excess / response.mean())
    assert abs(m) < 3.5 * error < 0.25 / frames**0.5
