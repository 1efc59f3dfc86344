from dataclasses import replace

import galsim
import numpy as np
import pytest
from scipy.ndimage import fourier_shift, rotate

import pdfsym
from pdfsym import Frame, NoisePower, PdfsymWarning, measure_scene, mocks

SKY = mocks.Sky(size=384, stars=60, saturation_magnitude=None)
FRAMES = mocks.Bands(SKY, "gri").draw(seed=0)
PSFS = {
    "u": galsim.Moffat(3, fwhm=1.3).shear(g2=0.05),
    "g": galsim.Kolmogorov(fwhm=0.85).shear(g1=-0.04),
    "r": galsim.Gaussian(fwhm=0.65),
}
COLOURS = {"u": 0.3, "g": 2e-3, "r": 1e4}
GRID = np.array([(x, y) for x in range(40, 280, 50) for y in range(40, 280, 50)], float)


def drawn(profile, flux, rng, noise=1.0):
    """GalSim's images of one source at many places. Each band has its own PSF and unit."""
    places, frames = GRID + rng.uniform(-1, 1, GRID.shape), {}
    for band, psf in PSFS.items():
        image = galsim.ImageD(280, 280, scale=0.2)
        image.setOrigin(0, 0)
        for x, y in places:
            stamp = galsim.Convolve(profile, psf).drawImage(nx=70, ny=70, scale=0.2, center=(x, y))
            image[stamp.bounds & image.bounds] += stamp[stamp.bounds & image.bounds]
        pixels = (flux * image.array + noise * rng.standard_normal((280, 280))) * COLOURS[band]
        frames[band] = Frame(pixels, psf.drawImage(nx=71, ny=71, scale=0.2).array)
    return frames


def shifted(frame, dy, dx):
    image = np.fft.ifft2(fourier_shift(np.fft.fft2(frame.image), (dy, dx))).real
    return replace(frame, image=image)


@pytest.mark.filterwarnings("ignore:the frame hardly responds")
@pytest.mark.parametrize("sigma", [1e-4, 0.4])
def test_fluxes_and_sizes_are_those_of_a_gaussian_aperture_in_every_band(sigma, rng):
    frames = drawn(galsim.Gaussian(sigma=sigma), 3e4, rng)
    found = measure_scene(
        frames, shape_bands="r", zero_point={"g": 25}, auto_mask=False, copies=False
    )
    rows, beta, aperture = found[found["snr"] > 200], found.meta["beta"], found.meta["flux_beta"]
    assert (len(rows), aperture > 1.5 * beta) == (len(GRID), True)
    flux = 3e4 / (1 + (sigma / 0.2 / aperture) ** 2)
    for band, unit in COLOURS.items():
        np.testing.assert_allclose(np.mean(rows[f"flux_{band}"]), flux * unit, rtol=0.01)
    np.testing.assert_allclose(rows["size"], (sigma / 0.2 / beta) ** 2, atol=0.02)
    np.testing.assert_allclose(rows["mag_g"], 25 - 2.5 * np.log10(rows["flux_g"]), atol=1e-5)
    assert "mag_r" not in found.colnames


@pytest.mark.filterwarnings("ignore:the frame hardly responds")
@pytest.mark.parametrize("copies", [False, True])
def test_the_errors_of_fluxes_match_their_scatter(copies, rng):
    clean, pulls = drawn(galsim.DeltaFunction(), 1500, rng, 0), []
    for _ in range(6):
        noise = {band: unit * rng.standard_normal((280, 280)) for band, unit in COLOURS.items()}
        frames = {b: replace(own, image=own.image + noise[b]) for b, own in clean.items()}
        rows = measure_scene(frames, shape_bands="gr", copies=copies, auto_mask=False)
        rows = rows[rows["snr"] > 50][: len(GRID)]
        pulls.append(
            [(rows[f"flux_{b}"] - 1500 * x) / rows[f"flux_err_{b}"] for b, x in COLOURS.items()]
        )
    np.testing.assert_allclose(np.std(pulls, axis=(0, 2)), 1, atol=3 / np.sqrt(2 * 6 * len(GRID)))


def test_one_band_of_a_dict_gives_the_shapes_of_that_frame_alone():
    alone = measure_scene(FRAMES["i"], copies=False)
    for frames in ({"i": FRAMES["i"]}, {"r": FRAMES["r"], "i": FRAMES["i"]}):
        found = measure_scene(frames, shape_bands="i", copies=False)
        for name in ("x", "snr", "flux", "size", "e1", "e2", "R"):
            np.testing.assert_allclose(found[name], alone[name], rtol=1e-3, atol=1e-3)


def test_units_order_and_threads_do_not_change_the_shapes():
    found = measure_scene(FRAMES, shape_bands="ri", threads=1)
    images = {band: FRAMES[band].image * (1e6 if band == "r" else 1) for band in "irg"}
    psfs = {band: own.psf for band, own in FRAMES.items()}
    other = measure_scene(images, psfs, shape_bands=["i", "r"], threads=3)
    for name in ("e1", "R", "flux_g"):
        np.testing.assert_allclose(other[name].sum(), found[name].sum(), rtol=1e-3)
    np.testing.assert_allclose(other["flux_r"].sum(), 1e6 * found["flux_r"].sum(), rtol=1e-3)


def test_bands_of_like_depth_raise_the_snr_by_the_root_of_their_number():
    clean, noise = replace(SKY, noise=0).draw(seed=1), np.random.default_rng(0).standard_normal
    images = {band: clean.image + noise(clean.image.shape) for band in "abcd"}
    images["shallow"] = clean.image + 30 * noise(clean.image.shape)
    one, five = (measure_scene(images, clean.psf, shape_bands=b, beta=2.5) for b in ("a", None))
    ratio = np.sort(five["snr"])[-20:] / np.sort(one["snr"])[-20:]
    assert 1.75 < np.median(ratio) < 2  # the noise holds faint galaxies, which all bands share
    assert five.meta["by_band"]["shallow"]["share"] < 0.002


def test_a_masked_band_masks_its_fluxes_and_only_a_shape_band_takes_weight_away():
    mask = np.zeros((384, 384), bool)
    mask[:, :150] = True
    whole, found = (
        measure_scene(FRAMES, shape_bands="i", mask={"g": own}, auto_mask=False)
        for own in (None, mask)
    )
    np.testing.assert_allclose(found["R"], whole["R"], atol=1e-6)
    for name in ("flux_g", "flux_err_g", "mag_g"):
        assert found[name].mask[found["x"] < 150].all()
    np.testing.assert_array_equal(found["flux_r"].mask, whole["flux_r"].mask)
    clear = found["x"] > 170
    np.testing.assert_array_equal(found["flux_g"].mask[clear], whole["flux_g"].mask[clear])
    lost = measure_scene(FRAMES, mask={"g": mask})
    assert lost["flags"][lost["x"] < 150].all()
    with pytest.warns(PdfsymWarning, match="band g: it has no usable pixel"):
        assert measure_scene(FRAMES, shape_bands="i", mask={"g": mask | True})["flux_g"].mask.all()


def test_ids_are_unique_and_a_lists_id_and_size_do_not_displace_the_scenes():
    one, again, other = (measure_scene(FRAMES[band]) for band in "iir")
    np.testing.assert_array_equal(one["id"], again["id"])
    assert len({*one["id"], *other["id"]}) == len(one) + len(other)
    listed = {"x": one["x"][:5], "y": one["y"][:5], "id": np.arange(5), "size": np.ones(5)}
    matched = measure_scene(FRAMES["i"], positions=listed)
    assert matched["id_external"][:5].tolist() == list(range(5))
    assert matched["size_external"][0] == 1
    np.testing.assert_array_equal(matched["id"], one["id"])
    np.testing.assert_array_equal(matched["size"], one["size"])


def test_a_small_offset_is_measured_and_warned_of():
    with pytest.warns(PdfsymWarning, match=r"lie \(-?0\.1[4-8], -?0\.0[0-2]\) pixels"):
        measure_scene({"r": FRAMES["r"], "i": shifted(FRAMES["i"], 0, 0.16)})


WCS = [mocks.Sky(size=384, centre=(30, dec)).wcs for dec in (0, 0.1 / 3600)]
G = FRAMES["g"]


@pytest.mark.parametrize(
    ("g", "cause"),
    [
        (shifted(G, 0.3, 0), r"not registered: the sources of g lie \(-?0\.0., 0\.[23]"),
        (shifted(G, -1, 1.5), r"not registered: the sources of g lie \(1\.[45]., -[01]\."),
        (shifted(G, 0, -20), r"lie \(-?20, 0\) pixels"),
        (replace(G, image=rotate(G.image, 0.25, reshape=False, mode="wrap")), "in a quarter of"),
        (replace(G, image=G.image[::-1]), "flipped, turned or of another field"),
        (replace(G, image=G.image[1:]), r"other grids of pixels, as g has the shape \(383, 384\)"),
        (replace(G, wcs=WCS[1]), "the WCS of g and of r are up to 0.5 pixels apart"),
        (replace(G, psf=None), "band g: give a psf"),
        (replace(G, psf=mocks.Gaussian(8).image(129)), "band g needs a Gaussian"),
    ],
)
@pytest.mark.filterwarnings("ignore::pdfsym.PdfsymWarning")
def test_bands_that_do_not_match_are_refused_with_the_cause(g, cause):
    with pytest.raises(ValueError, match=cause):
        measure_scene({"g": g, "r": replace(FRAMES["r"], wcs=WCS[0])}, shape_bands="r")


@pytest.mark.parametrize(
    ("image", "more", "cause"),
    [
        ({}, {}, "1 to 64 bands"),
        ({"g band": G}, {}, "a band's name"),
        ({"y": G, "Y": G}, {}, "letter case"),
        ({"g": G, "r": G}, {}, "bands g and r have the same pixels"),
        (FRAMES, {"shape_bands": "riz"}, "some of g r i, not 'riz'"),
        (FRAMES, {"mask": {"z": None}}, "mask has the band 'z'"),
        (FRAMES, {"zero_point": np.nan}, "band g: zero_point must be a finite"),
        (FRAMES, {"noise_power": {"r": 1.0}}, "band r: noise_power must come from"),
        (G, {"shape_bands": "g"}, "shape_bands needs a dict"),
        (G, {"noise_power": {"g": NoisePower(np.ones((1, 1)))}}, "image must be one too"),
        (G, {"copies": 5}, "True or False"),
        (G, {"keep_snr": 5, "copies": False}, "need copies=True"),
        (G, {"copies": True, "shear_step": 0.5}, "shear_step must be from"),
    ],
)
def test_bad_arguments(image, more, cause):
    with pytest.raises(ValueError, match=cause):
        measure_scene(image, **more)


def test_other_functions_say_that_they_take_one_band():
    with pytest.raises(ValueError, match="only measure_scene takes a dict"):
        pdfsym.check_scene(FRAMES)


@pytest.mark.filterwarnings("ignore::pdfsym.PdfsymWarning")
def test_real_bands_of_euclid_come_with_their_psfs_and_zero_points(data):
    frames = pdfsym.read_bands(data / "euclid" / "group.fits", ["VIS", "Y", "J", "H"])
    assert [own.zero_point for own in frames.values()] == [24.6, 29.8, 30.0, 29.9]
    assert all(own.weight is not None and own.psf.ndim == 2 for own in frames.values())
    found = measure_scene(frames, shape_bands="VIS", auto_mask=False)
    rows = found[(found["snr"] > 40) & (found["flags"] == 0)]
    # Galaxies are a little redder than flat in AB magnitudes.
    assert 0 < np.ma.median(rows["mag_VIS"] - rows["mag_Y"]) < 1.5
    assert 0 < np.ma.median(rows["mag_Y"] - rows["mag_H"]) < 1
