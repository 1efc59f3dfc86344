import galsim
import numpy as np
import pytest

from pdfsym import mocks


def test_the_psf_is_galsims_kolmogorov():
    mock = mocks.Frames(psf_g=0.05 - 0.02j)
    theirs = galsim.Kolmogorov(fwhm=0.7).shear(g1=0.05, g2=-0.02).drawImage(nx=65, ny=65, scale=0.2)
    np.testing.assert_allclose(mock.psf_image(), theirs.array, atol=2e-4 * theirs.array.max())


def test_galaxies_have_the_shear_that_hsm_finds_under_galsims_wcs():
    options = {"centre": (20, 50), "rotation": 25, "distortion": 0.03, "psf_g": 0, "seeing": 0.5}
    round_ones = {"shape_noise": 0, "stars": 0, "half_light_radius": (6, 6), "noise": 0}
    frame = mocks.Frames(size=4096, density=0.06, **options, **round_ones).draw(
        g1=0.1, g2=-0.05, seed=0
    )
    image = galsim.Image(
        frame.image, wcs=galsim.GSFitsWCS(header=dict(frame.wcs.to_header(relax=True)))
    )
    found = []
    for x, y in frame.sources["x", "y"].iterrows():
        box = galsim.BoundsI(galsim.PositionI(round(x) + 1, round(y) + 1)).withBorder(100)
        if image.bounds.includes(box):
            shape = image[box].FindAdaptiveMom(guess_sig=20, use_sky_coords=True, strict=False)
            found.append([shape.observed_shape.g1, shape.observed_shape.g2])
    np.testing.assert_allclose(np.median(found, axis=0), [0.1, -0.05], atol=0.003)


def test_density_snr_and_noise_are_as_asked():
    mock = mocks.Frames(density=3, snr=mocks.PowerLaw(50, 50.1), noise=0)
    frames = [mock.draw(seed=seed) for seed in range(10)]
    count = sum(len(frame.sources) for frame in frames)
    assert count == pytest.approx(10 * 3 * (1024 * 0.2 / 60) ** 2, rel=0.15)
    assert np.sqrt(sum(np.sum(f.image**2) for f in frames) / count) == pytest.approx(50, rel=0.1)
    noise = mocks.Frames(density=0, noise=2, noise_kernel=(1, 1)).draw(seed=0).image
    assert (noise.var(), np.mean(noise[:, 1:] * noise[:, :-1])) == pytest.approx((4, 2), rel=0.02)
