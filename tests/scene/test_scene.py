import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table, vstack

import pdfsym
from pdfsym import Flag, PdfsymWarning, Stars, mocks, shear
from pdfsym.scene.training import BASIS
from pdfsym.scene.weights import DEFAULT_FILE, DEFAULT_THRESHOLDS, choose_weights
from reference import gaussian

measure_scene = partial(pdfsym.measure_scene, copies=False)
MOCK = mocks.Frames(size=512)
FRAME = MOCK.draw(g1=0.03, seed=0)
ROWS = measure_scene(FRAME.image, FRAME.psf)


def total(rows):
    return np.sum(rows["e1"] + 1j * rows["e2"]) / np.sum(rows["R"])


def distance(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def nearest(rows, sources):
    return np.hypot(rows["x"] - sources["x"][:, None], rows["y"] - sources["y"][:, None]).argmin(1)


def test_rows_are_the_sources_peaks():
    assert " ".join(ROWS.colnames) == (
        "x y flux snr e1 e2 R psf_e1 psf_e2 flags mask_radius mask_length mask_angle size id psf_T"
    )
    frame = replace(MOCK, density=8, snr=mocks.PowerLaw(200, 500)).draw(seed=0)
    rows = measure_scene(frame.image, frame.psf)
    found = rows[nearest(rows, frame.sources)]
    assert (
        np.median(np.hypot(found["x"] - frame.sources["x"], found["y"] - frame.sources["y"])) < 0.15
    )
    assert np.median(found["flux"] / frame.sources["flux"]) == pytest.approx(1, abs=0.08)
    np.testing.assert_allclose([rows["psf_e1"], rows["psf_e2"] + 0.05], 0.05, atol=3e-3)
    assert pdfsym.plot_scene(frame.image, rows).axes


@pytest.mark.parametrize("shape", [(512, 512), (391, 506)])
def test_a_flipped_or_turned_frame_gives_the_same_sums(shape):
    image = FRAME.image[: shape[0], : shape[1]]
    before = measure_scene(image, FRAME.psf)
    for change, shaped in (
        (np.fliplr, np.conj),
        (np.rot90, np.negative),
        (np.transpose, lambda g: -np.conj(g)),
    ):
        after = measure_scene(change(image), change(FRAME.psf))
        assert total(after) == pytest.approx(shaped(total(before)), abs=2e-5)
        assert after["R"].sum() == pytest.approx(before["R"].sum(), rel=3e-4)


def test_threads_units_types_and_the_sky_change_nothing():
    for threads in (1, 3):
        assert (measure_scene(FRAME.image, FRAME.psf, threads=threads) == ROWS).all()
    for image, unit in (
        (FRAME.image.astype(float) * 1e-30 + 1e-25, 1e-30),
        ((FRAME.image + 500).astype(">f4"), 1),
    ):
        found = measure_scene(image, 7 * np.pad(FRAME.psf, [(3, 0), (0, 6)]))
        assert total(found) == pytest.approx(total(ROWS), abs=2e-5)
        assert found["flux"].max() == pytest.approx(ROWS["flux"].max() * unit, rel=1e-3, abs=0)


@pytest.mark.filterwarnings("ignore::pdfsym.PdfsymWarning")  # the frame has no noise and no galaxy
def test_a_varying_psf_leaves_no_seam_between_cells():
    """Bright stars show a PSF error as a shape, which would jump where cells meet."""
    mock = mocks.Frames(stars=1, density=15, snr=mocks.PowerLaw(1500, 1501), psf_change=(0.1, 0.05))
    frame, noise = replace(mock, noise=0).draw(seed=0), pdfsym.NoisePower([[1.0]])

    cores = pdfsym.SceneWeights(
        1.5, (500,), (0.6,), (1,), np.reshape([1.0, 0], (2, 1, 1, 1, 1)), curvature=0.1
    )

    def scatter(psf):
        rows = measure_scene(frame.image, psf, noise_power=noise, background=0, weights=cores)
        return np.median(np.hypot(rows["e1"], rows["e2"])[nearest(rows, frame.sources)])

    def stepwise(x, y):
        return frame.psf(x // 256 * 256 + 128, y // 256 * 256 + 128)

    assert scatter(frame.psf) < 0.25 * scatter(stepwise)


def test_a_flag_comes_from_where_a_row_lies():
    mask, weight, image = np.zeros((512, 512), bool), np.ones((512, 512)), FRAME.image.copy()
    mask[:, 100], weight[300:340], image[150, 400] = True, 0, np.nan
    image[mask], image[440:444, 300:304] = 1e6, 1e5
    rows = measure_scene(image, FRAME.psf, mask=mask, weight=weight, saturation=5e4)
    x, y, beta = rows["x"], rows["y"], rows.meta["beta"]
    distances = {
        Flag.EDGE: np.min([x + 1, y + 1, 512 - x, 512 - y], axis=0),
        Flag.BAD_PIXELS: np.min(
            [abs(x - 100), abs(y - 319.5) - 19.5, np.hypot(x - 400, y - 150)], 0
        ),
        Flag.SATURATED: np.hypot(x - 301.5, y - 441.5) - rows["mask_radius"].max(),
    }
    for flag, distance in distances.items():
        assert (distance[rows["flags"] & flag != 0] < 4.5 * beta).all()
        assert rows["flags"][distance < 2.5 * beta].all()
    assert np.bitwise_or.reduce(rows["flags"]) & (Flag.EDGE | Flag.BAD_PIXELS) == 65
    assert not np.any([rows[name][rows["flags"] != 0] for name in ("e1", "e2", "R")])


def test_false_peaks_are_as_common_in_shallow_strips_as_in_deep_ones(rng):
    clean = replace(MOCK, noise=0).draw(seed=0)
    sigma = np.where(np.arange(512) // 64 % 2, 3.0, 1.0) * np.ones((512, 1))
    image = clean.image + sigma * rng.normal(size=sigma.shape)
    white = pdfsym.NoisePower([[1.0]])
    for options in ({"weight": sigma**-2}, {"noise_power": white}, {}):
        rows = measure_scene(image, clean.psf, **options)
        faint = rows[(rows["snr"] < 4) & (abs(rows["x"] % 64 - 32) < 16)]
        assert np.mean(faint["x"] // 64 % 2) == pytest.approx(0.5, abs=0.12), list(options)


def test_positions_lend_their_columns_and_no_row_is_lost():
    listed = FRAME.sources[FRAME.sources["snr"] > 12]
    listed["z"] = np.arange(len(listed)) + 1.0
    rows = measure_scene(FRAME.image, FRAME.psf, positions=listed)
    np.testing.assert_array_equal(rows["e1"], ROWS["e1"])
    np.testing.assert_array_equal(rows["z"].mask, ~rows["matched"])
    assert np.mean(rows["z"][nearest(rows, listed)].filled(0) == listed["z"]) > 0.9
    assert rows.meta["unmatched_rows"] == np.sum(~rows["matched"])
    assert 0 < rows.meta["unmatched_response"] < 0.6
    with pytest.warns(PdfsymWarning, match="none of the 1 positions"):
        measure_scene(FRAME.image, FRAME.psf, positions={"x": [-900], "y": [0]})


def test_a_threshold_leaves_only_brighter_peaks():
    rows = measure_scene(FRAME.image, FRAME.psf, snr_min=8)
    assert rows["snr"].min() >= 8
    assert len(rows) == pytest.approx(np.sum(ROWS["snr"] > 8), rel=0.1)


def test_error_bars_match_the_scatter():
    mock, pulls = mocks.Sky(size=384), []
    for seed in range(100):
        frame = mock.draw(seed=seed)
        found = shear(pdfsym.measure_scene(frame.image, frame.psf))
        pulls += [found.g1 / found.g1_err, found.g2 / found.g2_err]
    assert np.std(pulls) == pytest.approx(1, abs=0.15)


def test_trained_weights_are_blind_to_the_noise_and_can_be_saved(tmp_path):
    mock = mocks.Frames(seeing=0.9, noise=2)
    weights = pdfsym.train_scene_weights((mock.draw(seed=i) for i in range(11)), snr_min=3)
    pdfsym.save_result(weights, tmp_path / "w.csv")
    frame = mock.draw(seed=99)
    found = measure_scene(frame.image, frame.psf, weights=pdfsym.load_result(tmp_path / "w.csv"))
    assert (found == measure_scene(frame.image, frame.psf, weights=weights)).all()
    assert shear(found).g1_err < 1.3 * shear(measure_scene(frame.image, frame.psf)).g1_err
    assert (abs(found.meta["noise_share"]) < 0.1, found.meta["snr_min"]) == (True, 3)


def test_beta_narrows_as_a_frame_deepens_unless_the_weights_fix_it():
    frames = [mocks.Sky(size=512, depth=depth).draw(seed=0) for depth in (24.5, 26, 27.5)]
    shallow, usual, deep = (measure_scene(frame).meta["beta"] for frame in frames)
    assert 1.1 < shallow / deep < 1.35 and deep < usual < shallow
    fixed = replace(choose_weights(None, None), crowding=0.0)
    assert len({measure_scene(frame, weights=fixed).meta["beta"] for frame in frames}) == 1


def test_a_mask_does_not_count_as_crowding():
    frame = mocks.Sky(size=700, depth=24.5).draw(seed=0)
    masked = measure_scene(frame, mask=np.indices((700, 700))[0] < 350)
    assert masked.meta["beta"] == pytest.approx(measure_scene(frame).meta["beta"], rel=0.05)


def test_weights_that_lean_on_the_noise_are_warned_of():
    coefficients = np.zeros(BASIS.coefficients.shape)
    coefficients[0, -1, 0, 0, 0] = 1
    frame = mocks.Frames().draw(seed=0)
    with pytest.warns(PdfsymWarning, match="noise term is"):
        measure_scene(frame.image, frame.psf, weights=replace(BASIS, coefficients=coefficients))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"image": np.zeros((0, 0))}, "not empty"),
        ({"image": np.ones((200, 200))}, "constant"),
        ({"image": np.zeros((200, 200))}, "constant"),
        ({"image": np.full((200, 200), np.nan)}, "every pixel"),
        ({"mask": np.ones((512, 512))}, "every pixel"),
        ({"image": FRAME.image[:20]}, "smaller than the kernel"),
        ({"image": FRAME.image[:3]}, "smaller than the kernel"),
        ({"image": np.broadcast_to(np.float32(0), (40_000, 40_000))}, "the limit is"),
        ({"psf": FRAME.psf + 3e-5}, "pedestal"),
        ({"psf": -FRAME.psf}, "sums to zero"),
        ({"psf": gaussian((15, 15), 0.3 * np.eye(2))}, "undersampled"),
        ({"psf": Stars({"x": [-5], "y": [3]})}, "none of the 1 stars"),
        ({"beta": 1.5}, "too small"),
        ({"snr_min": 0}, "snr_min"),
        ({"weights": np.ones(3)}, "train_scene_weights"),
        ({"noise_power": np.ones((3, 3))}, "pdfsym.noise_power"),
        ({"noise_power": pdfsym.NoisePower([[0.45, 1, 0.45]])}, "has another spectrum"),
        ({"wcs": "frame.fits"}, "astropy WCS"),
        ({"image": MOCK.observe(np.zeros((512, 512)), seed=0)}, "hardly responds.*blank sky"),
        ({"psf": None}, "give a psf"),
    ],
)
def test_bad_input_is_named(change, message):
    with pytest.raises((ValueError, PdfsymWarning), match=message):
        measure_scene(**{"image": FRAME.image, "psf": FRAME.psf, **change})


@pytest.fixture(scope="module")
def lensed():
    """Two frames under a constant shear, with true shears and patches."""
    tables = []
    for seed, g in enumerate((0.1, -0.1)):
        frame = mocks.Frames(centre=(30 + seed, 0), rotation=20).draw(g1=g, seed=seed)
        tables.append(measure_scene(frame.image, frame.psf, wcs=frame.wcs))
        tables[-1]["g1_true"], tables[-1]["g2_true"] = g, 0.0
    return tables


@pytest.mark.filterwarnings("ignore:a shear of 0.1", "ignore:.*seem to repeat")
def test_every_statistic_takes_a_catalogue_of_shapes(lensed):
    both, one = vstack(lensed, metadata_conflicts="silent"), lensed[0]
    found = shear(one)
    assert (found.method, found.frame, found.g1) == (
        "shapes",
        "sky",
        pytest.approx(total(one).real),
    )
    assert abs(found.g1 - 0.1) < 3.5 * found.g1_err
    assert pdfsym.shear_by(both, "g1_true").g1[1] == pytest.approx(found.g1)
    assert pdfsym.shear_map(one, cell=10).g1[0] == pytest.approx(found.g1, rel=1e-4)
    bias = pdfsym.shear_bias(both)
    assert abs(bias.m1) < 3.5 * bias.m1_err < 0.6
    xi = pdfsym.correlation(one, edges=[1e-3, 10])
    assert xi.xip[0] == pytest.approx(abs(total(one)) ** 2 - 2 * found.g1_err**2, rel=0.02)
    gt = pdfsym.tangential_shear({"ra": [30], "dec": [1]}, one, edges=[50, 70])
    assert gt.gt[0] == pytest.approx(found.g1, rel=0.01)
    with pytest.raises(ValueError, match="cannot be mixed"):
        shear([one, mocks.PointGalaxies(size=32).catalog(10, jacobian=np.eye(2))])


def test_the_command_measures_resumes_and_warns_of_a_cut(run, client):
    frame = replace(MOCK, centre=(30, -5)).draw(seed=0)
    for name in ("a.fits", "b.fits"):
        fits.writeto(name, frame.image, frame.wcs.to_header(relax=True))
    Path("c.fits").write_bytes(Path("a.fits").read_bytes()[:9000])
    fits.writeto("psf.fits", frame.psf)
    Table(frame.sources["ra", "dec", "is_star"]).write("listed.csv")
    line = "measure '?.fits' --scene --no-copies --psf psf.fits --positions listed.csv"
    line += " --overwrite -o out.fits"
    assert run(line)[0] == 1
    Path("c.fits").write_bytes(Path("a.fits").read_bytes())
    status, out, _ = run(f"{line} --json --plot p.png --scheduler {client.scheduler.address}")
    assert (status, json.loads(out)["resumed"], Path("p.png").exists()) == (0, 2, True)
    direct = shear(measure_scene(frame.image, frame.psf, wcs=frame.wcs))
    assert json.loads(run("shear out.fits --json")[1])["g1"] == pytest.approx(direct.g1, abs=1e-6)
    assert "biases the shear" in run("shear out.fits --where 'snr > 10'")[2]
    assert run("shear out.fits --where 'x > 10'")[2] == ""

    assert "too few to train" in run("train a.fits --psf psf.fits -o w.ecsv")[2]
    assert run("measure a.fits --scene --psf psf.fits --weights w.ecsv -o w.fits")[0] == 0
    assert (
        "no weights"
        in run("measure a.fits --scene --psf psf.fits --weights listed.csv -o v.fits")[2]
    )


@pytest.mark.slow
def test_the_default_weights_can_be_made_again(run):
    """The 480 functions overlap, so their coefficients vary more than the shapes that they give."""
    assert run("train --defaults --mocks 420 -o w.ecsv")[0] == 0
    made, shipped = Table.read("w.ecsv"), Table.read(DEFAULT_FILE)
    assert (made.colnames, made.meta) == (shipped.colnames, shipped.meta)
    assert (made[made.colnames[:5]] == shipped[made.colnames[:5]]).all()
    frame = mocks.Sky().draw(seed=0)
    for threshold in DEFAULT_THRESHOLDS:
        usual = choose_weights(None, threshold)
        again = np.reshape(made[f"over_{threshold:g}"], usual.coefficients.shape).astype(float)
        assert distance(again, usual.coefficients) < 0.1
        rows = measure_scene(frame, weights=replace(usual, coefficients=again))
        expected = measure_scene(frame, snr_min=threshold)
        for name in ("e1", "e2", "R"):
            assert distance(rows[name], expected[name]) < 0.02
