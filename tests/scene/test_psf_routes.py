"""Each way to give a scene its PSF, against the result with the PSF's true image."""

from dataclasses import replace
from functools import partial

import galsim
import numpy as np
import piff
import pytest
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import fftconvolve

import pdfsym
from pdfsym import PdfsymWarning, PsfGrid, Stars, mocks
from pdfsym.frames.prepare import prepare
from pdfsym.psf.protocol import PsfFunction
from pdfsym.psf.psfex import PsfEx
from pdfsym.scene.cells import Cells
from pdfsym_options import FrameOptions

measure_scene = partial(pdfsym.measure_scene, copies=False)
MOCK, G = mocks.Sky(size=700, stars=0), 0.04
PAIR = [MOCK.draw(g1=g, seed=0).image for g in (G, -G)]
PROFILE = galsim.Kolmogorov(fwhm=0.7).shear(g1=0.05)


def total(rows):
    return np.sum(rows["e1"] + 1j * rows["e2"]) / np.sum(rows["R"])


def off_centre(x, y):
    return PROFILE.drawImage(nx=64, ny=64, scale=0.2, offset=(x % 1 + 2, y % 1 - 3))


def piff_model():
    wcs, stars = galsim.PixelScale(0.2), []
    for x, y in ((100.3, 200), (400, 300.6), (600, 100)):
        star = piff.Star.makeTarget(x=x, y=y, wcs=wcs, stamp_size=48)
        PROFILE.drawImage(star.image, center=star.image_pos)
        star.data.weight = galsim.Image(star.image.bounds, init_value=1e8, wcs=wcs)
        stars.append(star)
    model = piff.SimplePSF(piff.Kolmogorov(fastfit=True), piff.Mean())
    model.fit(stars, {0: wcs}, None)
    return model


def drifting_psfex():
    """Its centre moves by a pixel across the frame, as that of a model of shifted stars may."""
    steps = np.linspace(-1, 1, 9)
    images = [PROFILE.drawImage(nx=65, ny=65, scale=0.2, offset=(d / 2, 0)).array for d in steps]
    basis = np.polynomial.polynomial.polyfit(steps, np.reshape(images, (9, -1)), 5)
    powers = tuple((power,) for power in range(6))
    return PsfEx(basis.reshape(6, 65, 65), 1.0, (("X_IMAGE", 350.0, 350.0),), powers)


ROUTES = {
    "galsim.Image": lambda: off_centre(0, 0),
    "FFT order": lambda: np.fft.ifftshift(MOCK.psf_image()),
    "function": lambda: off_centre,
    "function in FFT order": lambda: (
        lambda x, y: np.roll(off_centre(x, y).array, (-29, -34), (0, 1))
    ),
    "Piff": piff_model,
    "PSFEx": drifting_psfex,
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_psf_is_centred_whoever_drew_it(route):
    psf = ROUTES[route]()
    for ny, nx in ((700, 700), (450, 690), (610, 333)):
        up, down = (
            total(measure_scene(x[:ny, :nx], psf))
            - total(measure_scene(x[:ny, :nx], MOCK.psf_image()))
            for x in PAIR
        )
        assert abs(up - down).real / (2 * G) < 2e-3
        assert abs(up + down) / 2 < 3e-4


def test_an_oversampled_psf_may_be_in_fft_order():
    seen = galsim.Convolve(PROFILE, galsim.Pixel(0.2))
    fine = seen.drawImage(nx=129, ny=129, scale=0.1, method="no_pixel").array
    found = measure_scene(PAIR[0], np.fft.ifftshift(fine), psf_oversampling=2)
    assert total(found) == pytest.approx(total(measure_scene(PAIR[0], MOCK.psf_image())), abs=2e-4)


def test_stamps_take_galsim_images_too():
    image = off_centre(0, 0)
    stamps = [
        galsim.Convolve(galsim.Gaussian(sigma=0.4), PROFILE).drawImage(nx=64, ny=64, scale=0.2)
    ]
    assert pdfsym.measure(stamps, image)["N"] == pdfsym.measure([stamps[0].array], image.array)["N"]


EDGES = np.array([0, 90, 240, 390, 540, 700])


def coadd(sign):
    """Return a frame whose PSF has one of two shapes in each cell, its PSF, and the shapes."""
    kinds = (np.random.default_rng(0).permutation(25) % 2).reshape(5, 5)
    owner = kinds.repeat(np.diff(EDGES), 0).repeat(np.diff(EDGES), 1)
    frames = [replace(MOCK, psf_g=sign * g).draw(seed=0) for g in (-0.03, 0.03)]
    psfs = np.array([frame.psf for frame in frames])[kinds]
    image = np.choose(owner, [frame.image for frame in frames])
    return image, PsfGrid(psfs, EDGES, EDGES), 0.06 * owner - 0.03


@pytest.mark.parametrize("as_function", [False, True])
def test_a_psf_that_is_constant_in_cells_does_not_leak(as_function):
    sums = []
    for sign in (1, -1):
        image, grid, shapes = coadd(sign)
        rows = measure_scene(image, (lambda x, y, grid=grid: grid(x, y)) if as_function else grid)
        own = shapes[tuple(np.rint(rows[name]).clip(0, 699).astype(int) for name in "yx")]
        assert rows.meta["psf_cells"] == 25
        assert np.median(np.abs(rows["psf_e1"] - sign * own)) < 2e-3
        sums.append([rows["e1"] @ own, rows["R"] @ own**2])
    (up, down), R = np.transpose(sums)
    assert abs(up - down) / R.sum() < 0.03


@given(st.integers(0, 10**6))
def test_the_cells_of_a_function_are_found_and_followed(seed):
    rng, shape = np.random.default_rng(seed), (500, 760)
    edges = [np.append(0, np.cumsum(rng.integers(20, 200, 40))) - rng.integers(20) for _ in shape]
    grid = PsfGrid(np.arange(1600.0).reshape(40, 40, 1, 1), edges[1], edges[0])
    steps = PsfFunction(grid, shape).steps
    assert steps == tuple(
        [e for e in own if 0 < e < n] for own, n in zip(edges, shape, strict=True)
    )
    cells = Cells.cover(shape, rng.uniform(1.2, 5), steps)
    for (first, starts), own in zip(cells.axes, steps, strict=True):
        places = first + cells.step * np.arange(starts[-1])
        holder = np.searchsorted(own, places + 0.5, "right")
        assert all(len(set(part)) == 1 for part in np.split(holder, starts[1:-1]))


def test_a_sliver_of_a_cell_takes_its_own_psf():
    psfs = np.array([[replace(MOCK, psf_g=g).psf_image() for g in (0.04, 0.06, 0.04)]])
    rows = measure_scene(PAIR[0], PsfGrid(psfs, [0, 301, 303, 700], [0, 700]))
    np.testing.assert_allclose(rows["psf_e1"], 0.05, atol=0.012)


def test_stars_that_are_barely_sampled_give_a_psf():
    psf = galsim.Gaussian(sigma=0.9).drawImage(nx=65, ny=65, scale=1).array
    image, stars = with_stars(mocks.Frames(density=0).draw(seed=0).image, lambda x, y: psf)
    [found], _ = from_stars(image, stars, [500], [500])
    np.testing.assert_allclose(hsm(found), hsm(psf), atol=3e-3)


def test_steps_that_form_no_grid_are_warned_of():
    psfs = [replace(MOCK, psf_g=g).psf_image() for g in (0.04, 0.06)]
    with pytest.warns(PdfsymWarning, match="steps that form no grid"):
        measure_scene(PAIR[0], lambda x, y: psfs[int(x + 0.6 * y > 600)])


@pytest.mark.parametrize(
    ("psf", "message"),
    [
        (lambda: PsfGrid(np.ones((2, 2, 9, 9)), [0, 700], [0, 350, 700]), r"shape \(2, 1, ny"),
        (lambda: PsfGrid([[MOCK.psf_image()]], [4000, 4700], [0, 700]), "x = 4000 to 4700"),
        (lambda: PROFILE, "give its drawImage"),
        (lambda: PAIR[1], "looks like a frame"),
        (lambda: PAIR[1] + 1000, "looks like a frame"),
    ],
)
def test_a_psf_that_cannot_be_right_is_named(psf, message):
    with pytest.raises(ValueError, match=message):
        measure_scene(PAIR[0], psf())


def test_an_exposure_is_not_read_as_a_psf_but_a_wide_psf_is(tmp_path):
    fits.writeto(tmp_path / "frame.fits", PAIR[0])
    with pytest.raises(pdfsym.FileError, match="not a PSF"):
        pdfsym.read_psf(tmp_path / "frame.fits")
    airy = galsim.Airy(lam_over_diam=4, obscuration=0.3).drawImage(nx=301, ny=301, scale=1).array
    fits.writeto(tmp_path / "psf.fits", airy)
    assert pdfsym.read_psf(tmp_path / "psf.fits").shape == (301, 301)


def from_stars(image, stars, x, y, **options):
    """Return the model's images at some places, and what it records."""
    frame = pdfsym.Frame(image, Stars(stars), **options)
    psf = prepare(frame, FrameOptions()).psf
    return psf(np.array(x, float), np.array(y, float)), psf.model.about


def hsm(image):
    found = galsim.Image(np.ascontiguousarray(image)).FindAdaptiveMom()
    return np.array([np.log(found.moments_sigma), found.observed_shape.g1, found.observed_shape.g2])


def test_stars_among_galaxies_give_a_psf_that_is_no_wider_than_the_true_one():
    """A size that is 0.1% too large gives an m of about 0.2%."""
    mock, errors = mocks.Sky(stars=10), []
    for seed in range(12):
        frame = mock.draw(seed=seed)
        stars = frame.sources[frame.sources["is_star"] & (frame.sources["snr"] > 50)]
        [image], about = from_stars(frame.image, stars, [512], [512], saturation=frame.saturation)
        errors.append(hsm(image) - hsm(frame.psf))
        assert about["psf_regions"] == 1
    assert np.abs(np.mean(errors, axis=0)).max() < 5e-4
    assert np.std(errors, axis=0).max() < 1e-3


def with_stars(clean, psf, flux=6000):
    y, x = np.mgrid[90:1000:140, 90:1000:140].reshape(2, -1)
    image = clean.copy()
    for at in zip(y, x, strict=True):
        image[at[0] - 32 : at[0] + 33, at[1] - 32 : at[1] + 33] += flux * psf(at[1], at[0])
    return image, {"x": x, "y": y}


@pytest.mark.parametrize("seed", range(4))
def test_zeros_in_the_transform_of_a_noisy_model_do_not_spoil_the_response(seed):
    psf, noise = MOCK.psf_image(), np.random.default_rng(seed).normal(0, 5e-5, (3, 15, 15))
    noise = np.pad(noise + noise[:, ::-1, ::-1], [(0, 0), *[((len(psf) - 15) // 2,) * 2] * 2])

    def varying(x, y):
        return psf + np.tensordot([1, x / 700, y / 700], noise, 1)

    truth = measure_scene(PAIR[0], psf, beta=2.26)
    for model in (varying, varying(700, 700)):
        found = measure_scene(PAIR[0], model, beta=2.26)
        assert found["R"].sum() == pytest.approx(truth["R"].sum(), rel=0.1)
        assert np.abs(found["R"]).max() < 2 * np.abs(truth["R"]).max()


def test_a_psf_from_stars_keeps_its_phases(rng):
    clean = mocks.Frames(noise=0, stars=0.0, density=60).draw(g1=0.03, seed=1)
    image, stars = with_stars(clean.image, lambda x, y: clean.psf)
    coma = np.zeros((5, 5))
    coma[2, 2], coma[3, 4] = 0.75, 0.25
    image, psf, changes = *(fftconvolve(each, coma, "same") for each in (image, clean.psf)), []
    for _ in range(5):  # the stars' noise scatters one frame's change by 0.003
        noisy = mocks.Frames().observe(image, seed=rng)
        truth, found = (measure_scene(noisy, each) for each in (psf, Stars(stars)))
        assert (found.meta["psf_stars"] > 35, found.meta["psf_order"]) == (True, 2)
        assert np.mean(found["psf_e2"]) == pytest.approx(truth["psf_e2"][0], abs=0.002)
        changes.append(total(found) - total(truth))
    assert abs(np.mean(changes)) < 0.004


def test_stars_follow_a_step_in_the_psf_and_galaxies_in_their_list_are_dropped():
    left, right = (mocks.Frames(psf_g=g).psf_image() for g in (0.06j, -0.06j))
    frame = mocks.Frames(stars=0).draw(seed=0)
    image, stars = with_stars(frame.image, lambda x, y: left if x < 300 else right)
    galaxies = frame.sources[np.argsort(frame.sources["snr"])[-4:]]
    stars = {name: np.append(stars[name], galaxies[name]) for name in "xy"}
    with pytest.warns(PdfsymWarning, match="too few stars to follow the PSF: x 0–.* has 14"):
        images, about = from_stars(image, stars, [20, 225, 375, 1000], [500] * 4)
    assert (about["psf_regions"], about["psf_stars"] <= 49) == (2, True)
    for found, true in zip(images, (left, left, right, right), strict=True):
        np.testing.assert_allclose(hsm(found), hsm(true), atol=4e-3)
