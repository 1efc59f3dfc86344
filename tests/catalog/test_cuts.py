import numpy as np
import pytest

import pdfsym
from pdfsym import PdfsymWarning, mocks

FRAMES = mocks.Bands(mocks.Sky(size=640, centre=(30, 0)), "ri").draw(seed=0)


@pytest.fixture(scope="module")
def scene():
    true = FRAMES["i"].sources
    rows = pdfsym.measure_scene(
        FRAMES, positions=true[true["snr"] > 5]["x", "y", "z"], copies=False
    )
    rows["mine"] = np.minimum(rows["snr"], 20) ** 2
    rows["field"] = 1 + (rows["x"] > 300)
    return rows


@pytest.mark.parametrize("name", ["snr", "size", "mag_r", "mine", "z"])
@pytest.mark.filterwarnings("ignore:.*left out|.*rests on")
def test_without_copies_a_bin_on_what_shear_changes_is_warned_of(scene, name):
    cause = "which came from an external list" if name == "z" else "biases the shear"
    with pytest.warns(PdfsymWarning, match=f"a cut or bin on {name},? {cause}.*copies"):
        pdfsym.shear_by(scene, name, 2)


@pytest.mark.filterwarnings("ignore:.*left out")
def test_so_are_weights_and_redshift_bins_even_without_the_meta(scene):
    with pytest.warns(PdfsymWarning, match="a weight from mine"):
        pdfsym.shear(scene, weight_column="mine")
    with pytest.warns(PdfsymWarning, match="on z, which came from an external list"):
        pdfsym.correlation(scene.to_pandas(), edges=[0.5, 1], z_edges=[0, 1, 4])


@pytest.mark.parametrize(
    ("keep", "cause"),
    [
        (lambda rows: rows["snr"] > 10, "cut on snr"),
        (lambda rows: rows["snr"] < 20, "cut on .*snr"),
        (lambda rows: rows["size"] > 0.1, "cut on .*size"),
        (lambda rows: rows["mag_r"].filled(99) < 27, "cut on .*flux_r"),
        (lambda rows: rows["matched"], "the rows with a match"),
    ],
)
def test_a_cut_that_was_made_in_python_is_seen(scene, keep, cause):
    with pytest.warns(PdfsymWarning, match=cause):
        pdfsym.shear(scene[keep(scene)])


def test_what_rests_on_position_alone_is_not_warned_of(scene):
    whole = pdfsym.shear(scene)
    assert pdfsym.shear(scene[scene["x"] < 300]).n_used < whole.n_used
    assert pdfsym.shear(scene, weight_column="field").n_used == whole.n_used
    assert pdfsym.shear_by(scene, "field").n.sum() == whole.n_used
    assert pdfsym.correlation(scene, edges=[0.5, 1]).n_of_z is not None


def test_a_lists_own_size_is_not_taken_for_the_scenes():
    listed = FRAMES["i"].sources["x", "y"]
    listed["size"] = "large"
    rows = pdfsym.measure_scene(FRAMES["i"], positions=listed, copies=False)
    assert pdfsym.shear(rows).n_used == np.count_nonzero(rows["flags"] == 0)


def test_the_command_warns_once_and_copies_are_warned_only_of_lists(scene, run):
    pdfsym.write_catalog(scene, "plain.fits")
    for option in ("--where 'snr > 10'", "--where 'z > 0.1'", "--weight-column snr"):
        assert run(f"shear plain.fits {option}")[2].count("copies") == 1
    pdfsym.write_catalog(scene[scene["snr"] > 10], "cut.fits")
    assert run("shear cut.fits --where 'x > 20'")[2].count("seem to have been cut on snr") == 1
    listed = FRAMES["i"].sources["x", "y", "z"]
    pdfsym.write_catalog(pdfsym.measure_scene(FRAMES, copies=True, positions=listed), "copies.fits")
    assert "bias" not in run("shear copies.fits --where 'snr > 10 and mag_r - mag_i < 2'")[2]
    assert "which came from an external list" in run("shear copies.fits --where 'z > 0.1'")[2]
    status, _, errors = run("""shear copies.fits --where 'shear_type == "noshear"'""")
    assert (status, "make the same cut" in errors) == (1, True)
