"""One set of rules for files and tables: names, flags, failure codes, wild values and edges."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import pdfsym
from pdfsym import PdfsymWarning, correlation, shear, tangential_shear
from pdfsym.catalog.rows import bin_indices
from pdfsym.catalog.selection import Condition
from samples import cap, observed

LENS = {"ra": [30.0], "dec": [0.0]}


def shapes(rng, n=2000, **more):
    e1, e2 = rng.normal(0.02, 0.27, (2, n))
    return Table({**cap(rng, n, 30, 0, 0.3), "e1": e1, "e2": e2, **more})


def quietly(call, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", PdfsymWarning)
        return call(*arguments, **options)


@pytest.mark.parametrize("seed", range(12))
def test_a_file_and_any_table_of_it_give_the_result_of_their_good_rows(seed, tmp_path):
    rng = np.random.default_rng(seed)
    table = shapes(rng, 600, flags=rng.choice([0, 0, 0, 2], 600), tile=rng.integers(8, size=600))
    if seed % 3 == 1:
        table["R"] = rng.uniform(0.5, 1, 600)
    elif seed % 3 == 2:
        table = Table({**table["flags", "tile"], **observed(rng, table, np.zeros(600))})
    shape_names = [name for name in ("e1", "e2", "R", "G1", "N") if name in table.colnames]
    codes = [-99, -999, -9999, np.nan, np.inf] + [99.99, 9999, -1e30] * (seed % 3 < 2)
    good = table["flags"] == 0
    for name in (*shape_names, "dec"):
        rows = rng.integers(600, size=15)
        table[name] = table[name].astype(rng.choice(["f4", "f8"]))
        table[name][rows], good[rows] = rng.choice(codes, 15), False
    options = {"edges": [2, 10], "method": "mean", "patches": "tile"}
    expected = correlation(table[good], **options)
    for name in {"ra", "dec", "e1", "e2", "flags", "tile"} & set(table.colnames):
        table.rename_column(name, rng.choice([name, name.upper(), name.title()]).item())
    table.write(path := tmp_path / "table.fits")
    before = table.copy()

    for form in (path, Table.read(path), table, table.as_array(), table.to_pandas(), dict(table)):
        found = quietly(correlation, form, **options)
        assert found.n_excluded == np.sum(~good)
        np.testing.assert_allclose([found.xip, found.xip_err], [expected.xip, expected.xip_err])
    np.testing.assert_equal(table.as_array().tolist(), before.as_array().tolist())


def test_a_table_has_the_names_units_and_settings_that_its_file_has(rng, tmp_path):
    ours = observed(rng, cap(rng, 500, 30, 10, 0.3), np.zeros(500))
    theirs = Table({"RAJ2000": ours["ra"], "DEJ2000": ours["dec"]})
    for name, own, sign in zip(
        ("g1", "g2", "de", "h1", "h2"), ours.colnames, (2, -2, 2, -2, 2), strict=False
    ):
        theirs[name] = sign * ours[own]
    options = {"edges": [1, 9], "method": "mean"}
    assert correlation(theirs, **options) == correlation(ours, **options)
    ours.meta["field_distortion"] = "included"
    ours["gf1"], ours["gf2"] = 0.02, 0.0
    pdfsym.write_catalog(ours, tmp_path / "ours.fits")
    found = shear(Table.read(tmp_path / "ours.fits"), method="mean")
    assert found.g1 == pytest.approx(np.sum(ours["G1"]) / np.sum(ours["N"]) - 0.02, abs=3e-4)


def test_the_calls_that_take_only_tables_follow_the_same_rules():
    table = pdfsym.mocks.PointGalaxies(size=32).catalog(1500, seed=0, extended=True)
    table["z"] = np.linspace(0, 1, 1500)
    spoilt = table.copy()
    spoilt.rename_column("flags", "FLAGS")
    spoilt["FLAGS"][:50], spoilt["G1"][50:100] = 1, -999
    for call in (
        lambda rows: pdfsym.redshift_weights(rows, [0, 0.3, 1], bins=2),
        lambda rows: pdfsym.score_shapes(rows)["e1"][-1400:],
        lambda rows: pdfsym.pair_correlation(rows, rows, method="mean").tt,
    ):
        np.testing.assert_allclose(quietly(call, spoilt), quietly(call, table[100:]))


def test_shapes_without_a_response_are_calibrated_and_the_result_says_so(rng, run):
    table = shapes(rng)
    found = shear(table)
    assert found.g1 == pytest.approx(table["e1"].mean())
    for result in (found, correlation(table, edges=[1, 2]), pdfsym.shear_map(table, cell=20)):
        assert "taken as calibrated" in repr(result)
    assert shear({**table, "R": np.ones(2000)}).calibration is None
    table.rename_columns(table.colnames, ["RA", "DEC", "E1", "E2"])
    table.write("upper.csv")
    status, out, errors = run("shear upper.csv --flip-g2 --where 'dec < 1' --json")
    assert (status, errors) == (0, "")
    assert f'"g2": {-found.g2:.6f}'[:-1] in out
    assert "taken as calibrated" in out


def test_a_small_r_is_never_guessed_to_be_the_response(rng, run):
    table = shapes(rng)
    with_r = Table({**table, "r": np.full(2000, 0.5)})
    with pytest.raises(ValueError, match=r"column r may be the response.*columns="):
        shear(with_r)
    assert shear(with_r, columns={"R": "r"}).g1 == pytest.approx(2 * shear(table).g1)
    assert shear(with_r, columns={"R": 1}) == shear(table)
    with_r.write("r.csv")
    assert (run("shear r.csv")[0], run("shear r.csv --columns R=1")[0]) == (1, 0)
    pdfsym.write_catalog({**table, "R": with_r["r"]}, "own.csv")
    Path("own.csv").write_text(Path("own.csv").read_text().replace(",R\n", ",r\n"))
    assert shear("own.csv").g1 == pytest.approx(2 * shear(table).g1)
    with_r["r"].unit = "arcsec"
    assert shear(with_r) == shear(table)
    assert shear({**table, "r": rng.normal(23, 1, 2000)}) == shear(table)
    assert shear({**table, "r": np.full(2000, 0.5), "g": np.ones(2000)}) == shear(table)


def test_a_column_that_cannot_be_what_its_name_says_is_refused(rng):
    table, magnitudes, ones = shapes(rng), rng.normal(23, 1, 2000), np.ones(2000)
    for change, message in [
        ({"R": magnitudes}, "column R holds no response .* is it a magnitude"),
        ({"e1": magnitudes}, "e1 e2 hold no ellipticities"),
        ({"e1": 100 * table["e1"], "e2": 100 * table["e2"], "R": ones}, "hold no ellipticities"),
        ({"e2": [*table["e2"][:1999].astype(str), "n/a"]}, "column e2 .* row 2000 is 'n/a'"),
        ({"dec": np.r_[0, 0, 95, table["dec"][3:]]}, "such as 95.0 in row 3"),
        ({"w": np.r_[1, -1, ones[2:]]}, "negative, as in row 2"),
    ]:
        with pytest.raises(ValueError, match=message):
            correlation({**table, "w": ones, **change}, edges=[1, 2], weight_column="w")
    assert shear({"e1": 1e3 * table["e1"], "e2": 1e3 * table["e2"], "R": 1e3 * ones}).n_used == 2000


def test_wild_values_are_left_out(rng):
    table = shapes(rng)
    expected = shear(table[40:])
    wild = Table(table)
    wild["e1"][:40] = rng.uniform(6, 186, 40)
    large_R = np.where(np.arange(2000) < 40, rng.uniform(300, 5000, 2000), 1)
    for catalog, most in (
        (wild, 2),
        ({**wild, "R": np.ones(2000)}, 5),
        ({**table, "R": large_R}, 5),
    ):
        with pytest.warns(PdfsymWarning, match=rf"40 rows have an \|e\| over {most}"):
            assert shear(catalog).g1 == pytest.approx(expected.g1)
    weights = np.where(np.arange(2000) < 40, 30, 1)
    heavy = {name: weights * x for name, x in {**table["e1", "e2"], "R": 1}.items()}
    assert shear(heavy).n_used == 2000


@pytest.mark.parametrize("scale", [1, 100])
@pytest.mark.parametrize(("names", "code"), [("e1 e2", -10), ("e1 e2 R", -1), ("e2", 2), ("R", -9)])
def test_a_pipelines_own_failure_code_is_left_out(rng, names, code, scale, tmp_path):
    table = Table({name: scale * x for name, x in shapes(rng)["e1", "e2"].items()})
    table["R"] = scale * rng.normal(0.7, 0.5, 2000)
    for name in names.split():
        table[name][:25] = code
    table.write(tmp_path / "coded.fits")
    found = shear(tmp_path / "coded.fits")
    assert (found.g1, found.n_excluded) == (shear(table[25:]).g1, 25)


def test_rounding_makes_no_failure_code(rng):
    e1, e2, R = rng.normal([[0], [0], [0.7]], [[0.5], [0.5], [2]], (3, 200_000))
    for digits in (1, 2):
        table = {"e1": e1.round(digits), "e2": e2.round(digits), "R": R.round(digits)}
        assert shear(table).n_excluded == 0


def test_a_scene_that_lost_its_response_or_its_capitals(tmp_path):
    frame = pdfsym.mocks.Frames(size=384).draw(seed=0)
    rows = pdfsym.measure_scene(frame.image, frame.psf)
    path = tmp_path / "case.csv"
    for change in (str.lower, str.upper):
        Table({change(name): x for name, x in rows.items()}).write(path, overwrite=True)
        assert shear(path).g1 == pytest.approx(shear(rows).g1, rel=1e-5)
    without = {name: x for name, x in rows.items() if name != "R"}
    few = dict(rows["e1", "e2"][rows["flags"] == 0])
    no_copies = dict(pdfsym.measure_scene(frame.image, frame.psf, copies=False)["e1", "e2"])
    for catalog in (rows["e1", "e2"], without, without | {"r": rows["size"]}, few, no_copies):
        with pytest.raises(ValueError, match=r"response.*columns="):
            shear(catalog)
    assert shear({**rows, "weight": rows["snr"], "Z_B": rows["snr"]}).g1 == shear(rows).g1


def test_rows_with_no_position_are_counted_but_have_a_mean(rng):
    table = Table(shapes(rng), masked=True)
    table["ra"].mask[:5], table["dec"][5:10] = True, np.nan
    lenses = {"ra": [30, np.nan, -999], "dec": [0, 0, -999]}
    found, expected = (
        tangential_shear(*each, edges=[1, 9]) for each in ((lenses, table), (LENS, table[10:]))
    )
    assert (found.gt, found.n_excluded, found.n_lenses_excluded) == (expected.gt, 10, 2)
    assert pdfsym.shear_map(table, cell=20).n_excluded == 10
    assert shear(table).n_used == 2000


@given(
    st.lists(st.integers(-300, 300), min_size=2, max_size=6, unique=True).map(sorted),
    st.sampled_from([0.01, 0.05, 0.001, 7.0]),
    st.sampled_from([np.float32, np.float64]),
    st.sampled_from([np.float32, np.float64]),
)
def test_values_on_a_grid_go_as_their_whole_numbers_do(steps, step, kind, kind_of_edges):
    whole = np.arange(-301, 302)
    values, edges = whole.astype(kind) * kind(step), np.round(np.multiply(steps, step), 3)
    below = np.searchsorted(steps, whole) - 1
    above = np.searchsorted(steps, whole, "right") - 1 - (whole == steps[-1])
    for upper, expected in ((False, above), (True, below)):
        found = bin_indices(values.astype(float), edges.astype(kind_of_edges), upper)[1]
        np.testing.assert_array_equal(found, np.where(expected < len(steps) - 1, expected, -1))
    passed = Condition(f"{edges[0]} < z <= {edges[-1]}")(Table({"z": values}))
    np.testing.assert_array_equal(passed, (steps[0] < whole) & (whole <= steps[-1]))


def test_narrow_bins_of_large_values_keep_their_edges():
    times, edges = 60_000 + np.array([0.0009, 0.0011, 0.0019]), 60_000 + np.arange(3) / 1000
    assert bin_indices(times, edges)[1].tolist() == [0, 1, 1]
