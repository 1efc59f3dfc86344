"""Weights, galaxies with several rows, and inputs that would give a wrong number unnoticed."""

import json

import numpy as np
import pytest
from astropy.cosmology import Planck18
from astropy.table import Table, vstack

import pdfsym
from pdfsym import (
    PdfsymWarning,
    correlation,
    shear,
    shear_bias,
    shear_by,
    shear_map,
    tangential_shear,
)
from pdfsym._base.checks import collected_warnings
from pdfsym.catalog.rows import label_codes
from samples import cap, observed

LENS = {"ra": [0.0], "dec": [0.0], "z": [0.3]}
STATISTICS = {
    "shear": (shear, "g1"),
    "by": (lambda c, **o: shear_by(c, "side", **o), "g1"),
    "map": (lambda c, **o: shear_map(c, cell=100, **o), "g2"),
    "bias": (lambda c, **o: shear_bias(c, **o), "c1"),
    "xi": (lambda c, **o: correlation(c, edges=[1, 3], seed=0, **o), "xip"),
    "gt": (lambda c, **o: tangential_shear(LENS, c, edges=[1, 15], **o), "gt"),
}
each_statistic = pytest.mark.parametrize("name", STATISTICS)


def survey(rng, n, g=0.0):
    table = observed(rng, cap(rng, n, 0, 0, 0.25), np.full(n, g))
    table["id"], table["side"] = np.arange(n), np.arange(n) % 2
    table["g1_true"], table["g2_true"] = 1e-4 * (2 * table["side"] - 1), 0.0
    return table


def measured(name, catalog, **options):
    call, field = STATISTICS[name]
    found = call(catalog, **options)
    return np.array([np.ravel(getattr(found, key))[0] for key in (field, f"{field}_err")])


@each_statistic
@pytest.mark.parametrize("method", [pytest.param("pdf", marks=pytest.mark.slow), "mean"])
def test_errors_with_weights_and_exposures_pass_repeated_draws(rng, name, method):
    draws = []
    for _ in range(150):
        galaxies = survey(rng, 400)
        rows = galaxies[np.repeat(np.arange(400), rng.integers(1, 6, 400))]
        rows["w"], rows["exposure"] = (
            rng.uniform(0.2, 2, 400)[rows["id"]],
            rng.integers(6, size=len(rows)),
        )
        for column in ("G1", "G2"):
            rows[column] += 0.1 * rows["N"] * rng.normal(size=len(rows))
        more = {"exclude": "exposure"} if name == "xi" and method == "mean" else {}
        draws.append(measured(name, rows, method=method, weight_column="w", id_column="id", **more))
    values, errors = np.transpose(draws)
    assert np.sqrt(np.mean(values**2) / np.mean(errors**2)) == pytest.approx(1, abs=0.18)


@each_statistic
def test_identical_exposures_change_nothing_whether_or_not_they_are_declared(rng, name):
    once = survey(rng, 1500)
    four = vstack([once] * 4)
    found = measured(name, four, method="mean", id_column="id")
    np.testing.assert_allclose(found[0], measured(name, once, method="mean")[0], rtol=1e-3)
    np.testing.assert_allclose(
        found, measured(name, once, method="mean", id_column="id"), rtol=1e-4
    )
    undeclared = measured(name, four, method="mean")
    # The odd pair of neighbours shares a place too.
    np.testing.assert_array_less(np.abs(np.subtract(undeclared, found)) / found[1], 0.02)


def test_repeats_are_seen_across_files_but_not_in_a_dense_field(rng):
    exposures = [survey(rng, 20_000)]
    exposures.append(exposures[0].copy()[::-1])
    exposures[1]["dec"] += rng.normal(0, 0.05 / 3600, 20_000)
    both, one = (shear(each, method="mean") for each in (exposures, exposures[0]))
    assert both.g1_err == pytest.approx(one.g1_err, rel=0.02)
    assert shear(observed(rng, cap(rng, 100_000, 0, 0, 0.02), np.zeros(100_000))).n_used == 100_000


@pytest.mark.parametrize("known_by", [("ra", "dec"), ("id",)])
def test_the_error_of_repeated_galaxies_is_their_scatter(rng, known_by):
    def draw():
        ra, dec = np.tile(rng.random((2, 300)), 5) + rng.normal(0, 0.1 / 3600, (2, 1500))
        e1, e2 = np.tile(rng.normal(0, 0.26, (2, 300)), 5) + rng.normal(0, 0.1, (2, 1500))
        labels = {"ra": ra, "dec": dec, "id": np.tile(np.arange(300), 5)}
        return shear({"e1": e1, "e2": e2} | {name: labels[name] for name in known_by})

    fits = [draw() for _ in range(200)]
    scatter = np.sqrt(np.mean([[fit.g1**2, fit.g2**2] for fit in fits]))
    assert np.mean([fit.g1_err for fit in fits]) == pytest.approx(scatter, rel=0.1)


def test_rows_at_a_few_places_stay_apart(rng):
    table = dict(zip(("e1", "e2"), rng.normal(0, 0.26, (2, 5000)), strict=True))
    with pytest.warns(PdfsymWarning, match="seem to repeat.*id_column"):
        assert shear(table | dict.fromkeys(("ra", "dec"), np.arange(5000) % 10)) == shear(table)


@pytest.mark.parametrize("method", ["pdf", "mean", "score"])
def test_weights_mix_two_shears_in_proportion(method):
    mock, g1 = (
        pdfsym.mocks.PointGalaxies("ring", size=32).at_snr(100, 200),
        np.tile([0.03, -0.01], 50_000),
    )
    catalog = mock.catalog(100_000, g1=g1, seed=0, extended=True)
    catalog["w"] = np.tile([3e20, 1e20], 50_000)
    found = shear(
        catalog,
        method=method,
        weight_column="w",
        **({"weights": pdfsym.learn_weights(catalog)} if method == "score" else {}),
    )
    assert abs(found.g1 - 0.02) < 3 * found.g1_err < 0.005  # without weights it is 0.01


@each_statistic
def test_bad_weights_and_ids_are_refused(rng, name):
    catalog = survey(rng, 300)
    for column, message in (
        (np.r_[-1, np.ones(299)], "1 weights in column w are negative"),
        (np.r_[np.nan, np.ones(299)], "missing"),
        (np.ma.masked_less(np.arange(300.0), 2), "2 weights .* missing"),
        (np.zeros(300), "empty"),
    ):
        catalog["w"] = column
        with pytest.raises(ValueError, match=message):
            measured(name, catalog, weight_column="w")
    for options, message in (
        ({"weight_column": "W"}, "no column W"),
        ({"weight_column": np.ones(300)}, "name of a column"),
        ({"id_column": "side"}, "not one galaxy"),
    ):
        with pytest.raises(ValueError, match=message):
            measured(name, catalog, **options)


def test_a_label_means_the_same_in_any_type():
    def codes(values):
        return label_codes({"x": np.array(values)}, "x", np.ones(len(values), bool)).tolist()

    assert codes([7, 12]) == codes([7.0, 12.0]) == codes(["7", "12"]) == codes([b"7", b"12 "])
    assert codes(["é", "a long name of a night"])[0] == codes(["é"])[0] == codes(["é".encode()])[0]
    assert len({*codes(["7", "07", "ab", "ba", "12345678a", "12345678b", ""]), *codes([7.5])}) == 8


@each_statistic
def test_every_statistic_removes_a_field_distortion_that_is_recorded(rng, name):
    catalog = survey(rng, 1000)
    expected, gf = measured(name, catalog), 0.03 * np.exp(2j * np.pi * rng.random(1000))
    added = gf * catalog["N"] + gf.conj() * (catalog["U"] + 1j * catalog["V"])
    catalog["G1"], catalog["G2"] = catalog["G1"] + added.real, catalog["G2"] + added.imag
    catalog["gf1"], catalog["gf2"] = gf.real, gf.imag
    catalog.meta["field_distortion"] = "included"
    np.testing.assert_allclose(measured(name, catalog), expected, rtol=1e-4)
    with pytest.raises(ValueError, match="some catalogues include"), collected_warnings():
        measured(name, [catalog, survey(rng, 500)])


@pytest.mark.parametrize(
    ("method", "kind"), [("pdf", "random_walk"), ("pdf", "ring"), ("score", "ring")]
)
def test_a_clusters_shear_is_right_to_three_per_cent(rng, method, kind):
    """Each galaxy is also drawn under the opposite shear, which cancels its shape noise."""
    at = rng.uniform(1, 3, 6000) * np.exp(2j * np.pi * rng.random(6000))
    mock, found = pdfsym.mocks.PointGalaxies(kind, size=32).at_snr(50, 500), []
    for sign in (1, -1):
        g = -sign * 0.2 * at / at.conj()
        catalog = mock.catalog(
            6000, g1=g.real, g2=g.imag, seed=1, extended=True, jacobian=np.eye(2)
        )
        catalog["ra"], catalog["dec"] = -at.real / 60, at.imag / 60
        found.append(tangential_shear(LENS, catalog, edges=[1, 3], method=method))
    assert (found[0].gt[0] - found[1].gt[0]) / 2 == pytest.approx(0.2, rel=0.03)
    assert found[0].methods[0] == {"pdf": "mean"}.get(method, method)


def test_strong_cells_take_the_mean_and_what_is_stronger_is_warned_of(rng):
    catalog = survey(rng, 4000, 0.2)
    assert shear_map(catalog, cell=100).methods.tolist() == ["mean"]
    with pytest.warns(PdfsymWarning, match="past 0.12"):
        shear(catalog, method="pdf")
    with pytest.warns(PdfsymWarning, match="past 0.12"):
        correlation(catalog, edges=[1, 2], seed=0)
    with pytest.warns(PdfsymWarning, match="past 0.3"):
        shear_by(survey(rng, 4000, 0.45), "side", method="mean")


@pytest.mark.parametrize("z", [(21.5, 1.2), (18, 0.5), (30_000, 5000)])
def test_a_column_z_of_magnitudes_or_velocities_is_refused(rng, z):
    catalog = survey(rng, 500)
    catalog["z"] = rng.normal(*z, 500)
    assert correlation(catalog, edges=[1, 3], method="mean").n_of_z is None
    for call in (
        lambda: tangential_shear(LENS, catalog, edges=[0.3, 2], cosmology=Planck18),
        lambda: correlation(catalog, edges=[1, 3], z_edges=[0, 1, 30]),
        lambda: pdfsym.redshift_weights(catalog, [0, 1, 30]),
    ):
        with pytest.raises(ValueError, match="holds no redshifts"):
            call()


def test_every_row_and_lens_that_is_dropped_is_counted(rng):
    catalog = survey(rng, 1000)
    catalog["z"], catalog["w"] = (
        np.r_[[-1] * 10, [99] * 20, np.ones(970)],
        np.r_[np.ones(995), np.zeros(5)],
    )
    lenses = Table(
        {
            "RA": [0.0, 0.1, 0.2],
            "DEC": [0.0] * 3,
            "Z": [0.3] * 3,
            "FLAGS": [0, 2, 0],
            "m": [1, 1, 0],
        }
    )
    options = {"weight_column": "w", "edges": [0.5, 3]}
    found = tangential_shear(lenses, catalog, cosmology=Planck18, lens_weight_column="m", **options)
    assert (found.n_excluded, found.n_lenses_excluded) == (35, 2)
    assert correlation(catalog, z_edges=[0, 2], **options).n_excluded == 35


def test_the_commands_take_weights_and_ids(rng, run):
    once = survey(rng, 800)
    once["w"] = rng.random(800)
    for name in "ab":
        pdfsym.write_catalog(once, f"{name}.fits")
    pdfsym.write_catalog({**LENS, "m": [2.0]}, "lens.csv")
    flags = "a.fits b.fits --weight-column w --id-column id --json"
    for name, words in {
        "shear": "shear",
        "by": "groups --by side",
        "map": "map --cell 100 --max-memory 1",
        "bias": "bias",
        "xi": "correlation --edges 1 3 --max-memory 1 --slop 0.01",
        "gt": "tangential --edges 1 15 --lenses lens.csv --lens-weight-column m",
    }.items():
        command, _, rest = words.partition(" ")
        status, out, err = run(f"{command} {flags} {rest}")
        assert (status, err) == (0, "")
        expected = measured(name, [once, once], weight_column="w", id_column="id")[0]
        assert np.ravel(json.loads(out)[STATISTICS[name][1]])[0] == pytest.approx(expected)
