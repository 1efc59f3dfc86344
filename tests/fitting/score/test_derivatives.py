"""The analytic derivatives against finite differences, and the core's sums against NumPy."""

import numpy as np
import pytest
from astropy.table import Table

import reference
from pdfsym import learn_weights, measure, mocks, rotate, score_shapes
from pdfsym._base.columns import EXTENDED, SPINS
from pdfsym.fitting.score import SOFTENING, ScoreWeights, score_rows

PSF = mocks.Moffat(g1=0.04, g2=-0.03)
GALAXIES = mocks.PointGalaxies(psf=PSF, size=32)


@pytest.fixture
def weights(rng):
    return ScoreWeights((0.0, 12.0), (0.1, 0.5), rng.normal(size=(2, 2, 3)))


def psi(weights, G, M, Z, sigma):
    """The shape, straight from its definition."""
    D = np.hypot(M, SOFTENING * sigma)
    f = sum(
        c
        / (1 + (weights.brightness[i] * sigma / D) ** 2)
        / (1 + np.abs(G / D / weights.elongation[j]) ** 2)
        * (Z / D) ** k
        for (i, j, k), c in np.ndenumerate(weights.coefficients)
    )
    return G * f / D


def pair(table, name):
    return np.array(table[f"{name}1"] + 1j * table[f"{name}2"] if SPINS[name] else table[name])


def test_the_response_is_the_slope_of_sheared_images(weights):
    def shapes(g):
        stamps = GALAXIES.draw(50, g1=g.real, g2=g.imag, seed=0).stamps
        smooth = measure(stamps, GALAXIES.psf_image(), extended=True, noise_variance=0)
        return weights.with_spin(score_rows(smooth))

    step = 0.004
    slopes = [(shapes(g)[0] - shapes(-g)[0]) / (2 * g) for g in (step + 0j, step * 1j)]
    R = shapes(0j)[1]
    np.testing.assert_allclose(np.mean(slopes, axis=0).real, R, atol=5e-3 * np.abs(R).mean())
    W = shapes(0j)[2]
    np.testing.assert_allclose((slopes[0] - slopes[1]) / 2, W, atol=5e-3 * np.abs(R).mean())


def noise_slopes(stamp, psf, beta, weights, variance):
    """Return ψ, the numerical slope of its mean by each mode's ln C, and the transfer."""
    z = reference.wavenumbers(stamp.shape)
    psf_power = reference.power(psf / psf.sum(dtype=float))
    inside = reference.window(psf_power)
    transfer = np.where(inside, np.exp(-(beta**2) * np.abs(z) ** 2) / psf_power.clip(1e-9), 0)
    transfer *= 4 * np.pi**2 / stamp.size
    kappa = -(beta**2) * z**2 / 2
    kernels = np.array([kappa.real, kappa.imag, np.ones(z.shape), 1 - 2 * np.abs(kappa)]) * transfer
    power, white = reference.power(stamp), variance * stamp.size
    q = (kernels * power).sum(axis=(1, 2))
    sigma = white * np.sqrt(2 * np.sum(transfer**2))

    def at(q):
        return psi(weights, q[0] + 1j * q[1], q[2], q[3], sigma)

    steps = 1e-4 * np.hypot(q[2], sigma) * np.eye(4)
    hessian = [
        [at(q + a + b) - at(q + a - b) - at(q - a + b) + at(q - a - b) for a in steps]
        for b in steps
    ]
    hessian = np.array(hessian) / (4 * steps[0, 0] ** 2)
    slopes = 2 * white * power * np.einsum("ab,ayx,byx->yx", hessian, kernels, kernels)
    return at(q), slopes, transfer


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_noise_terms_are_prices_theorem(isa, rng, weights, dtype):
    """A Gaussian PSF gives the noise power C in closed form; its angular mean is a cubic in |k|."""
    shape, beta, s, e = (36, 40), 2.4, 2.2, 0.1 - 0.06j
    covariance = s * np.array([[1 + e.real, e.imag], [e.imag, 1 - e.real]])
    psf = reference.gaussian(shape, covariance)
    stamp = reference.gaussian(shape, covariance + np.diag([3, 1]), 60) + rng.normal(size=shape)
    options = {"beta": beta, "extended": True, "floor": None, "noise_variance": 1}
    rows = score_rows(measure(stamp.astype(dtype), psf, np.zeros(shape), **options))
    silent = score_rows(
        Table({k: v * (k[:2] not in ("P_", "R_")) for k, v in rows.columns.items()})
    )
    (found_e, found_R), (plain_e, plain_R) = weights.shapes(rows), weights.shapes(silent)

    value, slopes, transfer = noise_slopes(stamp, psf, beta, weights, 1)
    z = reference.wavenumbers(shape)
    k, log_c = np.abs(z), s * (np.abs(z) ** 2 + (e.conjugate() * z**2).real)
    weight = (transfer > 0) * k**3 * np.exp(log_c / 2 - 4 / 3 * (beta * k) ** 2)
    fit = np.polynomial.Polynomial.fit(
        k.ravel(), log_c.ravel(), [1, 2, 3], domain=[-1, 1], w=np.sqrt(weight).ravel()
    )
    round_part = slopes * np.exp(np.minimum(fit(k) - log_c, 3))
    np.testing.assert_allclose(plain_e, value, rtol=1e-4)
    np.testing.assert_allclose(plain_e - found_e, np.sum(slopes - round_part), rtol=0.02)
    # A shear g moves |k| by −Re(g* z²)/|k|.
    response = np.sum(round_part * -fit.deriv()(k) * z.conj() ** 2 / (2 * k.clip(1e-9))).real
    np.testing.assert_allclose(found_R - plain_R, response, rtol=2e-3)


def faint(n=300, **options):
    return mocks.PointGalaxies(psf=PSF, size=32, **options).at_snr(7, 30).draw(n, seed=0)


def assert_same_columns(found, expected):
    for name in SPINS:
        a, b = pair(found, name), pair(expected, name)
        np.testing.assert_allclose(a, b, atol=2e-3 * np.abs(b).mean(), err_msg=name)


def test_turned_pixels_a_jacobian_and_rotate_agree():
    stamps, psf = faint().stamps.astype(float), GALAXIES.psf_image()
    plain = measure(stamps, psf, extended=True)
    mirrored = stamps.swapaxes(1, 2), psf.T
    assert_same_columns(measure(*mirrored, jacobian=[[0, 1], [1, 0]], extended=True), plain)
    cos, sin = np.cos(0.4), np.sin(0.4)
    turned = measure(stamps, psf, jacobian=[[cos, sin], [-sin, cos]], extended=True)
    assert_same_columns(turned, rotate(plain, 0.4))
    weights = learn_weights(plain)
    before, after = score_shapes(plain, weights), score_shapes(turned, weights)
    spun = (before["e1"] + 1j * before["e2"]) * np.exp(-0.8j)
    np.testing.assert_allclose([after["e1"], after["R"]], [spun.real, before["R"]], atol=2e-3)


def test_a_psf_for_each_equals_one_for_all_and_the_standard_columns_stay():
    block, psf = faint(noise_stamps=True), GALAXIES.psf_image()
    one = measure(block.stamps, psf, block.noise, extended=True)
    each = measure(
        block.stamps, np.repeat(psf[None], 300, 0), block.noise, extended=True, threads=3
    )
    plain = measure(block.stamps, psf, block.noise, extended=False)
    assert one.colnames == [*plain.colnames, *EXTENDED]
    assert (one == each).all()
    assert (one[plain.colnames] == plain).all()


def test_the_noise_of_m0_is_its_scatter_on_blank_sky(rng):
    blanks = 3 * rng.standard_normal((4000, 32, 32))
    for given in (None, 9):
        found = measure(blanks, GALAXIES.psf_image(), extended=True, noise_variance=given)
        assert np.std(found["M0"]) == pytest.approx(np.mean(found["M0_noise"]), rel=0.06)
