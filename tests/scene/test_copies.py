from dataclasses import replace

import galsim
import numpy as np
import pytest

import pdfsym
from pdfsym import Frame, NoisePower, SceneWeights, measure_scene, mocks

WHITE = NoisePower(np.ones((1, 1)))
SHEARS = {"noshear": 0, "1p": 1, "1m": -1, "2p": 1j, "2m": -1j}
# A plain function of the curvature. Unlike trained weights, it is not blind to the noise.
NAIVE = SceneWeights(
    1.5, (2.0,), (0.8,), (2.0,), np.array([1.0, 0]).reshape(2, 1, 1, 1, 1), curvature=0.1
)
pytestmark = pytest.mark.filterwarnings("ignore:the frame hardly responds")


def copy(catalog, name):
    return catalog[catalog["shear_type"] == name]


def total(rows):
    return rows["e1"].sum() + 1j * rows["e2"].sum()


def responses(catalog):
    e, step = {name: total(copy(catalog, name)) for name in SHEARS}, catalog["shear_step"][0]
    return np.array([(e["1p"] - e["1m"]).real, (e["2p"] - e["2m"]).imag]) / (2 * step)


def galaxies(g):
    """Nine bright discs with bulges of another colour, which GalSim shears by g."""
    psfs = {"r": galsim.Kolmogorov(fwhm=0.8).shear(g2=0.06), "i": galsim.Moffat(4, fwhm=0.7)}
    frames, rng = {}, np.random.default_rng(0)
    for (band, psf), bulge in zip(psfs.items(), (0.1, 0.4), strict=True):
        image = rng.standard_normal((216, 216))
        for i, (y, x) in enumerate(np.ndindex(3, 3)):
            disc = galsim.Exponential(half_light_radius=0.2 + 0.03 * i).shear(g1=0.3)
            galaxy = disc.rotate(i * galsim.radians) + galsim.Gaussian(sigma=0.1, flux=bulge)
            seen = galsim.Convolve(galaxy.shear(g1=np.real(g), g2=np.imag(g)), psf)
            stamp = seen.drawImage(nx=64, ny=64, scale=0.2, offset=(0.2 * i - 1, 0.3))
            image[12 + 64 * y :, 12 + 64 * x :][:64, :64] += 3e5 * stamp.array
        frames[band] = Frame(image, psf.drawImage(nx=65, ny=65, scale=0.2).array)
    options = {"beta": 2.6, "background": 0, "auto_mask": False, "noise_power": WHITE}
    cores = replace(NAIVE, threshold=500, level=(1000.0,))  # where the noise plays no part
    found = measure_scene(frames, copies=True, shear_step=0.05, weights=cores, **options)
    return found[np.lexsort([found["x"] // 72, found["y"] // 72])]


def test_each_copy_is_the_sky_as_galsim_shears_it(isa):
    plain = galaxies(0)
    for name in ("1p", "2m"):
        ours, true = copy(plain, name), copy(galaxies(0.05 * SHEARS[name]), "noshear")
        for column, most in (("e", 0.03), ("snr", 0.15), ("flux_r", 0.15), ("flux_i", 0.15)):
            before, got, wanted = (
                own["e1"] + 1j * own["e2"] if column == "e" else own[column]
                for own in (copy(plain, "noshear"), ours, true)
            )
            assert np.linalg.norm(got - wanted) < most * np.linalg.norm(wanted - before), column
        np.testing.assert_allclose(ours["size"], true["size"], atol=0.01)


@pytest.mark.parametrize(
    ("kernel", "most"), [(None, 1.5), ((0.3, 1, 0.3), 1.5), ((0.3, 1, 0.3), 1)]
)
def test_noise_alone_has_no_shape_in_any_copy_and_no_response(kernel, most):
    blank = mocks.Frames(size=768, density=0, psf_g=0.1j, noise_kernel=kernel)
    frame = blank.draw(seed=0)
    # Half of the frame may be noisier, in stripes that are narrower than a cell.
    level = np.where(np.arange(768) // 96 % 2, 1, most) * np.ones((768, 1))
    frame = replace(frame, image=frame.image * level, weight=level**-2)
    options = {"copies": True, "weights": NAIVE, "keep_snr": 2, "auto_mask": False}
    found = measure_scene(frame, shear_step=0.05, **options)
    rows = copy(found, "noshear")
    scatter = np.sqrt(np.sum(rows["e1"] ** 2))
    assert max(abs(total(copy(found, name))) for name in SHEARS) < 3.5 * scatter
    assert np.abs(responses(found)).max() * 0.1 < 3 * scatter
    if kernel:  # the test can see noise that is not isotropic
        with pytest.warns(pdfsym.PdfsymWarning, match="times that of noise_power"):
            wrong = measure_scene(frame, noise_power=WHITE, **options)
        assert abs(total(copy(wrong, "noshear"))) > 8 * scatter


@pytest.mark.parametrize(
    "more",
    [
        {"centre": (10, 89.985), "rotation": 70, "distortion": 0.03},
        {"psf_change": (0.05, 0.1), "holes": 3},
        {"defects": mocks.Defects(sky_electrons=4)},
    ],
)
@pytest.mark.filterwarnings("ignore:the noise term")
def test_the_copies_respond_as_the_analytic_sum_does(more):
    """The edge of the envelope leaves the two 3% apart by chance in a frame, and 0.6% in all."""
    sky = mocks.Frames(size=640, density=60, snr=mocks.PowerLaw(60, 300), **more)
    options = {"weights": NAIVE, "auto_mask": False, "shear_step": 0.005}
    scenes = [measure_scene(sky.draw(seed=seed), **options) for seed in range(25)]
    of_copies = sum(responses(scene).mean() for scene in scenes)
    analytic = sum(copy(scene, "noshear")["R"].sum() for scene in scenes)
    assert of_copies == pytest.approx(analytic, rel=0.02)


def test_the_table_of_copies():
    frames = mocks.Bands(mocks.Sky(size=300, centre=(5, 5)), "ri").draw(seed=0)
    found, every = (measure_scene(frames, copies=True, keep_snr=x, threads=1) for x in (None, 0))
    assert found["snr"][found["mask_radius"] == 0].min() > 4 > np.median(every["snr"])
    np.testing.assert_array_equal(found["e1"][found["snr"] > 4], every["e1"][every["snr"] > 4])
    assert set(found["shear_type"].tolist()) == set(SHEARS)
    assert len(set(found["id"])) == len(found)
    sums = [copy(every, name)["R"].sum() for name in SHEARS]
    np.testing.assert_allclose(sums, sums[0], rtol=2e-3)
    again, other = (measure_scene(frames, copies=True, threads=2, seed=x) for x in (None, 1))
    np.testing.assert_array_equal(again["e1"], found["e1"])
    assert total(other) != total(found)
    assert len(pdfsym.plot_scene(frames["i"], found).axes) > 0


def test_tiles_with_copies_are_known_as_tiles_and_exposures_are_not():
    sky = mocks.Sky(size=512, centre=(30, 0), psf_g=0.08)
    clean, parts = replace(sky, noise=0).draw(seed=0), (np.s_[:, :340], np.s_[:, 170:])
    for seeds, are_tiles in (((1, 1), True), ((1, 2), False)):
        catalogs = [
            measure_scene(
                sky.observe(clean.image, seed=seed)[at], clean.psf, wcs=sky.wcs[at], copies=True
            )
            for seed, at in zip(seeds, parts, strict=True)
        ]
        left = pdfsym.trim_tiles(catalogs)[0]
        trimmed = set(left["shear_type"][left["flags"] & pdfsym.Flag.OTHER_TILE > 0].tolist())
        assert trimmed == (set(SHEARS) if are_tiles else set())


@pytest.mark.slow
def test_a_cut_that_biases_a_scene_leaves_its_copies_unbiased():
    mock, sums = mocks.Bands(mocks.Sky(), "ri"), []
    for seed in range(60):
        pair = [
            measure_scene(mock.draw(g1=g, seed=seed), copies=True, seed=seed) for g in (0.04, -0.04)
        ]
        up, down = (own[own["snr"] > 20] for own in pair)
        slope = (total(copy(up, "noshear")) - total(copy(down, "noshear"))).real / 0.08
        by_copies = (responses(up)[0] + responses(down)[0]) / 2
        sums.append([slope, by_copies, (up["R"].sum() + down["R"].sum()) / 2])
    slope, *both = np.transpose(sums)
    m, error = (f(slope - both, axis=1) / np.mean(both, axis=1) for f in (np.mean, np.std))
    error /= np.sqrt(len(slope))
    assert abs(m[0]) < 3 * error[0] < -m[1]


PLAIN = measure_scene(mocks.Sky().draw(g1=0.05, seed=0))


def test_a_sum_by_hand_over_all_the_copies_is_that_over_the_unsheared_rows():
    rows = PLAIN[PLAIN["flags"] == 0]
    by_hand, own = (total(some) / some["R"].sum() for some in (rows, copy(rows, "noshear")))
    assert abs(by_hand - own) < 0.01 * 0.05


def test_copies_that_cannot_be_told_apart_or_were_cut_on_their_response_are_refused():
    for lost in (PLAIN["e1", "e2", "R"], PLAIN.to_pandas()[["e1", "e2", "R"]]):
        with pytest.raises(ValueError, match="lacks the column shear_type"):
            pdfsym.shear(lost)
    with pytest.raises(ValueError, match="cut at R = "):
        pdfsym.shear(PLAIN[PLAIN["R"] > 0].to_pandas())
