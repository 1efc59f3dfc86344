"""The library's own transforms, against FFTW's and NumPy's."""

from contextlib import contextmanager

import numpy as np
import pytest

import pdfsym
import reference
from pdfsym import Flag, _core

# Between them they have every radix, and every way for a last strip to be filled.
SIDES = (8, 16, 24, 32, 40, 48, 64, 72, 80, 96, 120, 128, 160, 256)
SHAPES = [(n, n) for n in SIDES] + [(48, 4), (48, 20), (48, 40), (8, 1024), (1024, 12), (80, 48)]


@contextmanager
def only_fftw():
    _core.use_only_fftw(True)
    try:
        yield
    finally:
        _core.use_only_fftw(False)


@pytest.mark.parametrize(("dtype", "error"), [("f4", 2e-5), (">f4", 2e-5), ("f8", 1e-13)])
def test_spectra_are_fftws_and_numpys(isa, rng, dtype, error):
    for shape in SHAPES:
        stamps = rng.normal(size=(2, *shape)).astype(dtype)
        truth = np.abs(np.fft.fft2(stamps.astype(float))) ** 2
        with only_fftw():
            by_fftw = pdfsym.power_spectrum(stamps)
        for other in (truth, by_fftw):
            found = pdfsym.power_spectrum(stamps)
            np.testing.assert_allclose(found, other, rtol=error, atol=error * truth.mean())


@pytest.mark.parametrize("side", [24, 32, 40, 48, 64, 80])
def test_every_column_is_fftws(isa, side):
    """Sources of all sizes and places, so that the test for overflow reads its modes too."""
    rng = np.random.default_rng(side)
    sizes, places = np.geomspace(3, side**2 / 8, 40), rng.uniform(-0.3, 0.3, (40, 2)) * side
    stamps = [
        reference.gaussian((side, side), np.diag([size, 0.8 * size]), 1e4, place)
        for size, place in zip(sizes, places, strict=True)
    ]
    stamps, noise = stamps + rng.normal(size=(40, side, side)), rng.normal(size=(40, side, side))
    psf = reference.gaussian((side, side), 2 * np.eye(2))
    found = pdfsym.measure(stamps, psf, noise, extended=True)
    with only_fftw():
        truth = pdfsym.measure(stamps, psf, noise, extended=True)
    assert 0 < np.count_nonzero(truth["flags"] & Flag.TRUNCATED) < len(truth)
    for name, column in truth.items():
        np.testing.assert_allclose(found[name], column, atol=1e-8 * np.abs(column).max(), rtol=0)


@pytest.mark.parametrize("shape", [(32, 32), (48, 48), (40, 40), (72, 20)])
def test_a_stamp_leaves_nothing_for_the_next(isa, rng, shape):
    stamps = rng.normal(size=(8, *shape)).astype("f4")
    alone = [pdfsym.power_spectrum(stamp) for stamp in stamps[1::2]]
    stamps[0, 3, 3], stamps[2, -1, -1] = np.nan, np.inf
    stamps[4] *= 1e37
    stamps[6] *= 1e-40
    given = stamps.copy()
    found = pdfsym.power_spectrum(stamps, threads=1)
    np.testing.assert_array_equal(stamps, given)
    np.testing.assert_array_equal(found[1::2], alone)
    assert np.isnan(found[[0, 2]]).all()
    for i in (4, 6):
        truth = np.abs(np.fft.fft2(stamps[i].astype(float))) ** 2
        np.testing.assert_allclose(found[i], truth, rtol=1e-4, atol=1e-4 * truth.mean())


def test_pixels_may_lie_at_any_address(isa, rng):
    stamps = rng.normal(size=(3, 32, 32)).astype("f4")
    for offset in (1, 4, 20):
        moved = np.frombuffer(bytes(offset) + stamps.tobytes(), "f4", offset=offset)
        found = pdfsym.power_spectrum(moved.reshape(stamps.shape))
        np.testing.assert_array_equal(found, pdfsym.power_spectrum(stamps))
