"""`measure` and `shear` with no option, on stamps that the paper's method gets wrong."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import vstack
from scipy.signal import correlate, fftconvolve

import pdfsym
from pdfsym import Flag, NoisePower, PdfsymWarning, measure, mocks
from pdfsym._base.columns import ESTIMATORS
from pdfsym.stamps.images import Images
from pdfsym.stamps.noise import border_spectrum

G = 0.04
GALAXIES = mocks.PointGalaxies(size=48, rotations=4).at_snr(15, 50)
PSF = GALAXIES.psf_image()
OFFSETS = np.arange(-2, 4) - 0.3
LANCZOS = np.sinc(OFFSETS) * np.sinc(OFFSETS / 3)
KERNELS = {"lanczos": np.outer(LANCZOS, LANCZOS), "smear": np.array([[0.03], [0.94], [0.03]])}
FRAME = mocks.Sky(size=512).draw(g1=G, seed=0)


@cache
def light(g):
    return replace(GALAXIES, noise=0).draw(4000, g1=g, seed=0).stamps


def noise(rng, kernel, count=4000):
    white = rng.standard_normal((count, *np.add(kernel.shape, 47)), np.float32)
    return fftconvolve(white, kernel[None].astype(np.float32), "valid", axes=(1, 2))


def bias(plus, minus, **options):
    return (pdfsym.shear(plus, **options).g1 - pdfsym.shear(minus, **options).g1) / (2 * G) - 1


def with_neighbours(stamps):
    """Give each stamp another's galaxy, at a fifth of its flux, somewhere about its border."""
    rng, crowded = np.random.default_rng(1), stamps.copy()
    offsets = rng.uniform(14, 34, len(stamps)) * np.exp(2j * np.pi * rng.random(len(stamps)))
    for own, other, offset in zip(crowded, stamps[::-1], offsets, strict=True):
        y, x = 36 + int(offset.imag), 36 + int(offset.real)
        own += np.pad(other, 36)[y : y + 48, x : x + 48] / 5
    return crowded


@pytest.mark.parametrize("surround", [np.asarray, with_neighbours])
@pytest.mark.parametrize("kernel", KERNELS.values(), ids=KERNELS)
def test_the_borders_give_the_shear_that_the_true_spectrum_gives(rng, kernel, surround):
    """Taken as white, this noise gives m > 0.1. Neighbours that are taken for noise give 0.025."""
    side, covariance = 2 * max(kernel.shape) - 1, correlate(kernel, kernel)
    covariance = np.pad(covariance, [[(side - size) // 2] * 2 for size in covariance.shape])
    clean, found = np.concatenate([surround(light(g)) for g in (G, -G)]), []
    for _ in range(3):
        stamps = clean + np.tile(noise(rng, kernel), (2, 1, 1))
        both = (measure(stamps, PSF, noise_power=own) for own in (None, NoisePower(covariance)))
        found.append([bias(rows[:4000], rows[4000:]) for rows in both])
    ours, known = np.mean(found, axis=0)
    assert ours == pytest.approx(known, abs=0.01)  # three times the noise of 12 000 borders


def test_the_borders_give_the_covariance_of_stamps_of_any_shapes_and_depths(rng):
    kernel = np.array([[0.2, 0.1], [1, 0.3]])
    stamps = light(G) + noise(rng, kernel)
    listed = [(1 + i % 3) * own[i % 2 * 4 :, : 48 - i % 4] + 9 for i, own in enumerate(stamps)]
    for given in (stamps, listed):
        found = border_spectrum(Images("stamps", given), 2).covariance
        middle = len(found) // 2
        inner = found[middle - 1 : middle + 2, middle - 1 : middle + 2] / found.max()
        np.testing.assert_allclose(inner, correlate(kernel, kernel) / np.sum(kernel**2), atol=0.01)


def test_white_noise_stays_white_under_wings_and_cosmic_rays(rng):
    large = mocks.SersicDiscs(index=2, size=48, half_light_radius=(0.4, 1.2)).at_snr(30, 2000)
    plain = light(G) + noise(rng, np.ones((1, 1)))
    struck = plain.copy()
    struck[::5, 2, 10:16] += 50
    for stamps in (plain, struck, large.draw(2000, seed=0).stamps):
        assert border_spectrum(Images("stamps", stamps), 2) is None


def test_faint_stamps_are_unbiased_whichever_columns_they_have():
    mock = mocks.PointGalaxies(size=32, rotations=4, noise=0)
    flux = mocks.PointGalaxies(size=32).at_snr(7, 10, slope=2).flux
    drawn, both = np.random.default_rng(0).standard_normal((30_000, 32, 32), np.float32), []
    for g in (G, -G):
        clean = replace(mock, flux=flux).draw(len(drawn), g1=g, seed=0).stamps
        both.append(vstack([measure(clean + sign * drawn, mock.psf_image()) for sign in (1, -1)]))
    five = [own[[*ESTIMATORS, "flux", "snr_f"]] for own in both]
    bare = [own[list(ESTIMATORS)] for own in both]
    assert [pdfsym.shear(own[0]).method for own in (both, five, bare)] == ["score", "mean", "mean"]
    for own in (both, five, bare):
        assert abs(bias(*own)) < 0.015
    with pytest.warns(PdfsymWarning, match="so faint"):
        assert bias(*both, method="pdf") < -0.025


def test_bright_stamps_with_five_estimators_take_the_papers_method():
    rows = mocks.PointGalaxies(size=32).at_snr(100, 500).catalog(3000, g1=0.01, seed=0)
    for own in (rows[[*ESTIMATORS, "snr_f"]], rows[list(ESTIMATORS)]):
        found = pdfsym.shear(own)
        assert (found.method, found.g1) == ("pdf", pdfsym.shear(own, method="pdf").g1)


def test_sources_that_overflow_are_left_out_or_kept_or_refused(rng):
    rows = measure(light(G) + noise(rng, np.ones((1, 1))), PSF)

    def with_flags(share, **options):
        rows["flags"] = Flag.TRUNCATED * (np.arange(len(rows)) < share * len(rows))
        found = pdfsym.shear(rows, **options)
        return found.method, found.n_excluded

    assert with_flags(0.01) == ("score", 40)
    assert with_flags(0.04) == ("mean", 0)
    with pytest.raises(ValueError, match=r"400 of 4000 sources overflow.* Cut larger stamps"):
        with_flags(0.1)
    with pytest.warns(PdfsymWarning, match="overflow their stamps"):
        assert with_flags(0.1, method="mean") == ("mean", 0)
    with pytest.raises(ValueError, match="400 of 4000 sources overflow"):
        pdfsym.score_shapes(rows)


@pytest.mark.filterwarnings("ignore::pdfsym.PdfsymWarning")
def test_stamps_that_were_chosen_by_their_own_light_are_refused(tmp_path):
    frame = mocks.Sky().draw(g1=G, seed=0)
    detected = pdfsym.measure_image(frame)
    pdfsym.write_catalog(detected, tmp_path / "rows.csv")
    for rows in (detected, detected.to_pandas(), tmp_path / "rows.csv"):
        with pytest.raises(ValueError, match=r"stamps of detected sources.* measure_scene"):
            pdfsym.shear(rows)
    with pytest.raises(ValueError, match="stamps of detected sources"):
        pdfsym.shear_by(detected, "x", [0, 500, 1024])
    assert pdfsym.shear(detected, method="score").n_used > 100
    listed = pdfsym.measure_image(frame, positions=frame.sources[frame.sources["snr"] > 10])
    with pytest.raises(ValueError, match=r"touch a neighbour.* measure_scene"):
        pdfsym.shear(listed)


@pytest.mark.parametrize("method", [None, "pdf", "mean"])
def test_a_recorded_field_distortion_is_removed(rng, method):
    drawn = noise(rng, np.ones((1, 1)))
    plain, distorted = (measure(3 * light(g) + drawn, PSF) for g in (0.01, 0.03))
    distorted["gf1"], distorted["gf2"] = 0.02, 0.0
    distorted.meta["field_distortion"] = "included"
    found, expected = (pdfsym.shear(own, method=method) for own in (distorted, plain))
    assert found.g1 == pytest.approx(expected.g1, abs=0.001)
    assert found.method == expected.method == (method or "score")


def test_a_frame_is_not_taken_for_a_stamp(run):
    with pytest.raises(ValueError, match="measure_scene"):
        measure(FRAME.image, FRAME.psf)
    fits.writeto("frame.fits", FRAME.image)
    fits.writeto("psf.fits", FRAME.psf)
    assert run("measure frame.fits --psf psf.fits -o scene.fits")[0] == 0
    expected = pdfsym.measure_scene(FRAME.image, FRAME.psf)
    np.testing.assert_allclose(pdfsym.read_catalog("scene.fits")["e1"], expected["e1"], atol=1e-4)


def test_one_galaxy_on_a_large_stamp_is_not_taken_for_a_frame(run):
    mock = mocks.PointGalaxies(size=128).at_snr(200, 300)
    fits.writeto("stamp.fits", mock.draw(1, seed=0).stamps[0])
    fits.writeto("psf.fits", mock.psf_image())
    assert run("measure stamp.fits --psf psf.fits -o one.fits")[0] == 0
    assert len(pdfsym.read_catalog("one.fits")["G1"]) == 1
