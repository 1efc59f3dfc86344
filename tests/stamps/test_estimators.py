import numpy as np
import pytest
from astropy.table import Table, vstack
from hypothesis import given
from hypothesis import strategies as st

import reference
from pdfsym import Flag, NoisePower, measure, noise_power, power_spectrum
from reference import five, gaussian

GALAXY, PSF = np.array([[5.0, 1.2], [1.2, 3.0]]), np.array([[3.0, 0.2], [0.2, 2.6]])
SHAPES = [(48, 48), (47, 53), (33, 64), (40, 56), (96, 38), (50, 45)]
psf = gaussian((31, 31), PSF)


def galaxy(shape=(48, 48), flux=1.0):
    return gaussian(shape, GALAXY + PSF, flux, offset=(0.3, -0.8))


def noisy(rng, n, shape=(48, 48)):
    return galaxy(shape, 300) + rng.normal(size=(n, *shape))


def assert_closed_form(table, flux=1.0):
    for row, beta in zip(five(table), table["beta"], strict=True):
        truth = reference.gaussian_estimators(GALAXY, beta, flux)
        np.testing.assert_allclose(row, truth, rtol=0, atol=1e-3 * truth[2])
    assert not table["flags"].any()


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize(
    "dtype", ["<f2", "<f4", ">f4", "<f8", ">f8", "g", ">i2", "<u2", "i4", ">i8"]
)
def test_gaussian_closed_form(shape, dtype):
    stamp = galaxy(shape, 1e6)
    stamp = stamp.round() if np.dtype(dtype).kind in "iu" else stamp
    assert_closed_form(measure(stamp.astype(dtype), psf), 1e6)


def test_any_memory_layout(tmp_path):
    cube = np.array([galaxy()] * 3, "f4")
    spread = np.zeros((6, 96, 144), "f4")
    spread[::2, ::2, ::3] = cube
    unaligned = np.frombuffer(b"x" + cube.tobytes(), "f4", offset=1).reshape(cube.shape)
    np.save(tmp_path / "cube.npy", cube)
    mapped = np.load(tmp_path / "cube.npy", mmap_mode="r")
    for stamps in (spread[::2, ::2, ::3], np.asfortranarray(cube), cube[::-1], unaligned, mapped):
        assert_closed_form(measure(stamps, psf))
    assert_closed_form(measure(cube[0].tolist(), psf))


@pytest.mark.parametrize("shape", [*SHAPES, (24, 80), (112, 128), (9, 7), (257, 20)])
@pytest.mark.parametrize(("dtype", "tolerance"), [("f4", 2e-5), (">f8", 1e-11)])
def test_each_instruction_set_matches_the_reference(isa, rng, shape, dtype, tolerance):
    stamps, noise = noisy(rng, 2, shape).astype(dtype), rng.normal(size=(2, *shape)).astype(dtype)
    jacobian = [[0.9, 0.3], [0.2, -1.1]]
    table = measure(stamps, psf, noise, beta=2.7, jacobian=jacobian)
    for row, stamp, blank in zip(five(table), stamps, noise, strict=True):
        truth = reference.estimators(stamp, psf, 2.7, blank, jacobian)
        np.testing.assert_allclose(row, truth, rtol=0, atol=tolerance * np.abs(truth).max())
    np.testing.assert_allclose(table["flux"], np.abs(stamps).sum(axis=(1, 2), dtype=float), 1e-5)


@given(st.integers(1, 70), st.integers(1, 70), st.sampled_from(["f4", ">f4", "f8"]))
def test_power_spectrum_of_any_shape(ny, nx, dtype):
    image = np.random.default_rng(ny * nx).normal(size=(ny, nx)).astype(dtype)
    truth = np.abs(np.fft.fft2(image.astype(float))) ** 2
    assert np.abs(power_spectrum(image) - truth).max() < 50 * np.finfo(dtype).eps * truth.max()


def test_power_spectra_of_lists_and_bad_stamps():
    spectra = power_spectrum([np.ones((3, 4)), np.full((5, 5), np.nan)])
    assert spectra[0][0, 0] == 144
    assert np.isnan(spectra[1]).all()


@pytest.mark.parametrize("psf_shape", [(21, 21), (48, 48), (20, 61), (101, 99)])
def test_psf_of_any_shape_flux_and_position(isa, psf_shape):
    assert_closed_form(measure(galaxy(), gaussian(psf_shape, PSF, 70, offset=(1.2, -0.7))))


def test_lists_of_different_shapes_keep_their_order(rng):
    stamps = [noisy(rng, 1, SHAPES[i % 3])[0].astype("f4" if i % 2 else "f8") for i in range(12)]
    psfs = [gaussian((25 + i % 2, 25), PSF * (1 + i / 20)) for i in range(12)]
    noise, beta = [rng.normal(size=stamp.shape) for stamp in stamps], np.linspace(2.5, 3.5, 12)
    alone = vstack(
        [measure(stamps[i], psfs[i], noise[i], beta=beta[i]) for i in range(12)],
        metadata_conflicts="silent",
    )
    np.testing.assert_array_equal(five(measure(stamps, psfs, noise, beta=beta)), five(alone))


def test_automatic_beta_follows_each_psf():
    sigmas = np.linspace(1.3, 3, 9)
    table = measure([galaxy((64, 64))] * 9, [gaussian((41, 41), s**2 * np.eye(2)) for s in sigmas])
    np.testing.assert_allclose(table["beta"], 1.5 * sigmas, rtol=2e-3)


def test_jacobian_gives_the_closed_form_on_the_sky():
    J = np.array([[-0.18, 0.06], [0.05, 0.21]])
    unit = J / np.sqrt(abs(np.linalg.det(J)))
    table = measure(galaxy(), psf, jacobian=J)
    truth = reference.gaussian_estimators(unit @ GALAXY @ unit.T, table["beta"][0])
    np.testing.assert_allclose(five(table)[0], truth, atol=1e-3 * truth[2])
    assert (table.meta["frame"], measure(galaxy(), psf).meta["frame"]) == ("sky", "pixel")


@pytest.mark.filterwarnings("ignore:the PSF is wider")
def test_noise_is_removed_on_average(rng):
    white = rng.normal(size=(2, 4000, 48, 48))
    streaked = white + np.roll(white, 1, axis=-1)
    truth = five(measure(galaxy(flux=200), psf))[0]

    def pulls(table):
        return np.abs(five(table).mean(axis=0) - truth) / five(table).std(axis=0) * 4000**0.5

    assert pulls(measure(galaxy(flux=200) + white[0], psf)).max() < 3.5
    assert pulls(measure(galaxy(flux=200) + streaked[0], psf, streaked[1])).max() < 3.5
    assert pulls(measure(galaxy(flux=200) + streaked[0], psf)).max() < 3.5
    as_white = measure(galaxy(flux=200) + streaked[0], psf, noise_power=NoisePower([[2.0]]))
    assert pulls(as_white).max() > 5
    spectrum = noise_power(streaked[1])
    for floor in (0.8, None):
        found = measure(galaxy(flux=200) + streaked[0], psf, noise_power=spectrum, floor=floor)
        assert pulls(found).max() < 3.5


def test_snr_f_is_flux_over_its_noise(rng):
    table = measure(galaxy(flux=4800) + rng.normal(size=(200, 48, 48)), psf)
    assert np.mean(table["snr_f"]) == pytest.approx(100, rel=0.01)


@pytest.mark.parametrize("unit", [1e-30, 1e-20, 1e20, 1e30])
def test_float32_in_physical_units(unit):
    assert_closed_form(measure(galaxy(flux=unit).astype("f4"), (psf * unit).astype("f4")), unit)


@pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf, np.ma.masked])
@pytest.mark.parametrize("spoilt", [0, 1])
def test_a_bad_pixel_flags_its_row_alone(isa, rng, bad, spoilt):
    images = [np.ma.array(noisy(rng, 5, (47, 45)), dtype="f4") for _ in range(2)]
    clean = measure(images[0], psf, images[1])
    images[spoilt][2, -1, -1] = bad
    table = measure(images[0], psf, images[1])
    assert list(table["flags"]) == [0, 0, Flag.BAD_PIXELS, 0, 0]
    np.testing.assert_array_equal(five(table)[[0, 1, 3, 4]], five(clean)[[0, 1, 3, 4]])


def test_flags_of_unsuitable_settings():
    sharp = gaussian((21, 21), 0.5**2 * np.eye(2))
    assert measure(galaxy(), sharp)["flags"][0] & Flag.UNDERSAMPLED
    assert measure(galaxy(), psf, beta=1.0)["flags"][0] == Flag.SMALL_BETA
    narrow = measure(galaxy((12, 48)), psf)
    assert narrow["flags"][0] == Flag.SMALL_STAMP | Flag.TRUNCATED
    assert measure(np.zeros((48, 48)), psf)["flags"][0] == Flag.EMPTY


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"psf": 0 * psf}, "psf sums to zero"),
        ({"psf": [psf, psf * np.nan, psf]}, r"psf\[1\].*NaN"),
        ({"psf": [psf, psf]}, "each of 3 stamps, not 2"),
        ({"noise": np.zeros((2, 48, 48))}, "noise must hold one stamp for each"),
        ({"noise": np.zeros((3, 48, 47))}, "noise stamp 0 has shape"),
        ({"stamps": np.zeros(48)}, "stamps must have shape"),
        ({"stamps": np.zeros((3, 48, 48), complex)}, "real numbers"),
        ({"stamps": np.broadcast_to(0.0, (1, 10**5, 10**5))}, "limits on a side"),
        ({"beta": -1}, "beta must be positive"),
        ({"beta": [1, 2]}, "beta must be one number"),
        ({"jacobian": np.ones((2, 2))}, "singular"),
        ({"threads": 0}, "threads must be"),
    ],
)
def test_bad_arguments_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        measure(**{"stamps": np.array([galaxy()] * 3), "psf": psf, **change})


def test_no_stamps_give_an_empty_table():
    assert len(measure(np.zeros((0, 48, 48)), psf)) == len(measure([], psf)) == 0


def test_the_table_behaves_as_any_other(rng, tmp_path):
    table, other = measure(noisy(rng, 4), psf), measure(noisy(rng, 4), psf)
    table["G1"].meta["note"] = "mine"
    table["G2"].unit = "m"
    table.add_index("N")
    table.rename_column("U", "u")
    table.sort("flux")
    assert (other["G1"].meta, other["G2"].unit, other["N"].indices) == ({}, None, [])
    assert table.loc[table["N"][2]]["u"] == table["u"][2]
    other.write(tmp_path / "t.ecsv")
    assert (Table.read(tmp_path / "t.ecsv") == other).all()
    assert len(vstack([other, other], metadata_conflicts="error")) == 8
