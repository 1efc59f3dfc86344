import galsim
import numpy as np
import pytest
from scipy import stats

import reference
from pdfsym import measure, mocks, shear
from pdfsym.mocks import Gaussian, Moffat, PointGalaxies, SersicDiscs
from samples import assert_recovered


def test_samples_follow_their_pdfs():
    for pdf, to_known, law in (
        ("P1", lambda x: x, stats.norm),
        ("P2", lambda x: x * 3**0.5, stats.t(3)),
        ("P3", np.cbrt, stats.norm),
    ):
        values = mocks.sample(pdf, 50_000, 0.5, seed=0) - 0.5
        assert stats.kstest(to_known(values), law.cdf).pvalue > 1e-3


def test_power_laws(rng):
    assert stats.kstest(mocks.PowerLaw(2, 50)(rng, 9999), stats.loguniform(2, 50).cdf).pvalue > 1e-3
    steep = mocks.PowerLaw(1, 50, 2.5)(rng, 9999)
    assert stats.kstest(steep, stats.truncpareto(1.5, 50).cdf).pvalue > 1e-3


@pytest.mark.parametrize(
    ("psf", "truth"),
    [
        (Moffat(), galsim.Moffat(3.5, scale_radius=3, trunc=9)),
        (Moffat(2, 2.5, 5, g1=0.2), galsim.Moffat(2.5, scale_radius=2, trunc=10).shear(g1=0.2)),
        (Moffat(g2=-0.3), galsim.Moffat(3.5, scale_radius=3, trunc=9).shear(g2=-0.3)),
        (Gaussian(1.7, g1=-0.1, g2=0.2), galsim.Gaussian(sigma=1.7).shear(g1=-0.1, g2=0.2)),
    ],
)
def test_points_are_drawn_as_galsim_evaluates_the_psf(isa, rng, psf, truth):
    x, y = rng.uniform(-16, 16, (2, 2, 5))
    x[0, 0], flux = 1e12, rng.uniform(-1, 2, (2, 5))
    expected = reference.draw(x, y, flux, 23, np.vectorize(truth.xValue))
    np.testing.assert_allclose(psf.draw(x, y, flux, size=23), expected, atol=1e-5 * truth.max_sb)


def test_noise_is_white_and_gaussian(isa):
    noise = mocks.add_noise(np.zeros((1000, 47, 47)), 2.0, seed=0) / 2
    assert stats.kstest(noise.ravel()[:300_000], "norm").pvalue > 1e-3
    assert noise.var(dtype=float) == pytest.approx(1, abs=4 * (2 / noise.size) ** 0.5)
    assert np.mean(np.abs(noise) > 3) == pytest.approx(2 * stats.norm.sf(3), rel=0.06)
    for field in (noise, (noise**2 - 1) / 2**0.5):
        power = (np.abs(np.fft.fft2(field)) ** 2).mean(axis=0) / 47**2
        assert np.abs(power - 1).max() < 5 / 1000**0.5
    assert abs(np.mean(noise[1:] * noise[:-1])) < 4 / noise.size**0.5


def test_sources_carry_poisson_noise():
    mock = PointGalaxies("star", flux=5000, gain=2, noise=1.5, noise_stamps=True, size=20)
    block = mock.draw(4000, seed=0)
    variance = 5000 * mock.psf_image() / 2 + 1.5**2
    np.testing.assert_allclose(block.stamps.var(axis=0), variance, rtol=0.12)
    assert block.noise.std() == pytest.approx(1.5, rel=0.01)


def test_a_seed_fixes_the_galaxies_whatever_the_blocks_threads_and_count():
    kinds = {"ring": 0.3, "random_walk": 0.5, "star": 0.2}
    mock = PointGalaxies(kinds, points=9, noise_stamps=True, gain=1, size=96).at_snr(10, 100)
    g1 = np.linspace(-0.1, 0.1, 1000)
    whole = mock.draw(1000, g1=g1, seed=5, threads=1)
    parts = list(mock.blocks(900, g1=g1[:900], seed=5, block_size=170, threads=3))
    assert [len(part) for part in parts] == [170] * 5 + [50]
    for name in ("stamps", "noise", "kind", "flux", "g1"):
        joined = np.concatenate([getattr(part, name) for part in parts])
        np.testing.assert_array_equal(joined, getattr(whole, name)[:900])
    assert np.mean(whole.kind == "ring") == pytest.approx(0.3, abs=0.05)
    direct = measure(whole.stamps, mock.psf_image(), whole.noise)
    np.testing.assert_array_equal(mock.catalog(1000, g1=g1, seed=5)["G1"], direct["G1"])


def test_lensing_moves_points_as_the_lens_equation_says():
    g1, g2, kappa = 0.2, -0.1, 0.15
    mock = PointGalaxies("random_walk", Gaussian(), flux=1)
    y, x = np.indices((48, 48)) - 23.5

    def moments(**lensing):
        image = mock.draw(1, seed=0, **lensing).stamps[0].astype(float)
        second = np.einsum("iyx,jyx,yx->ij", [x, y], [x, y], image) / image.sum()
        return image.sum(), second - 1.5**2 * np.eye(2)

    A = (1 - kappa) * np.array([[1 - g1, -g2], [-g2, 1 + g1]])
    flux, lensed = moments(g1=g1, g2=g2, kappa=kappa)
    assert flux == pytest.approx(1 / np.linalg.det(A), rel=1e-5)
    np.testing.assert_allclose(A @ lensed @ A.T, moments()[1], atol=1e-3)


def test_discs_match_galsim_drawimage():
    mock = SersicDiscs(thickness=1, half_light_radius=(0.5, 0.5))
    psf = galsim.Kolmogorov(fwhm=0.7).shear(e1=0.03, e2=0.02)
    disc = galsim.Sersic(2, half_light_radius=0.5, flux=1000).lens(0.2, -0.1, 1 / (0.81 * 0.95))
    for ours, profile in (
        (mock.draw(1, g1=0.2, g2=-0.1, kappa=0.1).stamps[0], galsim.Convolve(disc, psf)),
        (mock.psf_image(), psf),
    ):
        truth = profile.drawImage(nx=48, ny=48, scale=0.2).array
        np.testing.assert_allclose(ours, truth, atol=1e-4 * truth.max())


@pytest.mark.parametrize("mock", [PointGalaxies(rotations=4), SersicDiscs(rotations=4)])
def test_turned_copies_cancel_shape_noise(mock):
    found = shear(mock.catalog(200, g1=0.02, g2=-0.01, seed=0), method="mean")
    np.testing.assert_allclose([found.g1, found.g2], [0.02, -0.01], atol=4e-5)


def test_the_papers_noisy_mixture_is_unbiased():
    mock = PointGalaxies({"random_walk": 0.7, "ring": 0.1, "star": 0.2}).at_snr(20, 500, 2)
    catalog = mock.catalog(50_000, g1=-0.01, g2=-0.02, kappa=-0.008, seed=0)
    for options in ({}, {"normalize": True}, {"method": "mean", "normalize": True}):
        assert_recovered(shear(catalog, **options), -0.01 - 0.02j)


def test_correlated_shears_have_their_covariances():
    g, angle = mocks.correlated_shears(400_000, [[4e-4, 1e-4], [1e-4, 1e-4]], seed=0)
    along = -g * np.exp(-2j * angle)
    np.testing.assert_allclose(np.cov(along.real), [[4e-4, 1e-4], [1e-4, 1e-4]], rtol=0.02)
    np.testing.assert_allclose(np.cov(along.imag), [[2e-4, -1e-4], [-1e-4, 2e-4]], rtol=0.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: PointGalaxies("spiral"), "galaxy kind must be one of"),
        (
            lambda: PointGalaxies({"ring": 1.2, "star": -0.2}),
            "fraction of ring must be from 0 to 1",
        ),
        (lambda: PointGalaxies({"ring": 0.5}), "sum to 1"),
        (lambda: PointGalaxies().blocks(5, g1=0.8, g2=0.6), r"\|g\| must be under 1"),
        (lambda: PointGalaxies().blocks(5, g1=np.nan), r"\|g\| must be under 1"),
        (lambda: PointGalaxies().blocks(5, kappa=1), "kappa"),
        (lambda: PointGalaxies().blocks(5, g1=[0, 0]), "each of 5"),
        (lambda: Moffat(g1=1), "under 1"),
        (lambda: mocks.sample("P4", 5), "pdf must be one of"),
        (lambda: mocks.correlated_shears(5, [[1e-4, 2e-4], [2e-4, 1e-4]]), "not positive"),
    ],
)
def test_bad_arguments_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
