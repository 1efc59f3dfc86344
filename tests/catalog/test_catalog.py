"""One Catalog, with the same options, is the way into every statistic."""

import inspect
import subprocess
import sys

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy import units
from astropy.table import Table

import pdfsym
import pdfsym_options
from pdfsym import Catalog
from pdfsym_cli.parser import build_parser

LENSES = {"ra": [0.1, 0.3], "dec": [0.3, 0.2]}
STARS = {
    **dict(zip(("ra", "dec"), np.random.default_rng(1).uniform(0, 0.4, (2, 300)), strict=True)),
    **dict.fromkeys(("star_e1", "star_e2"), np.random.default_rng(2).normal(0, 0.02, 300)),
    **dict.fromkeys(("psf_e1", "psf_e2"), np.random.default_rng(3).normal(0, 0.02, 300)),
    **dict.fromkeys(("star_T", "psf_T"), np.ones(300)),
}
STATISTICS = {
    "shear": lambda c, **o: pdfsym.shear(c, **o).g1,
    "shear_by": lambda c, **o: pdfsym.shear_by(c, "chip", **o).g2,
    "shear_bias": lambda c, **o: pdfsym.shear_bias(c, groups=3, **o).residual,
    "shear_map": lambda c, **o: pdfsym.shear_map(c, cell=10, **o).g2,
    "correlation": lambda c, **o: pdfsym.correlation(c, edges=[1, 4], **o).xim,
    "tangential_shear": lambda c, **o: pdfsym.tangential_shear(LENSES, c, edges=[1, 6], **o).gt,
    "cosebis": lambda c, **o: pdfsym.cosebis(c, 1, 8, modes=1, **o).E,
    "aperture_mass": lambda c, **o: pdfsym.aperture_mass(c, [1.5], **o).E,
    "psf_statistics": lambda c, **o: pdfsym.psf_statistics(STARS, c, edges=[1, 4], **o).tau0,
    "report": lambda c, **o: pdfsym.report(c, **o).numbers["samples"][0]["g"],
}
OF_ESTIMATORS = ("pair_correlation", "redshift_weights", "learn_weights", "score_shapes")
each_statistic = pytest.mark.parametrize("statistic", STATISTICS.values(), ids=STATISTICS)
pytestmark = pytest.mark.filterwarnings("ignore:the covariance of", "ignore:α, β and η are NaN")


@pytest.fixture
def table(rng):
    size = 3000
    galaxies = Table(rng.normal(0, 0.2, (size, 2)), names=("e1", "e2"))
    galaxies["ra"], galaxies["dec"] = rng.uniform(0, 0.4, (2, size))
    galaxies["g1_true"], galaxies["g2_true"] = rng.uniform(-0.02, 0.02, (2, size))
    galaxies["chip"], galaxies["airmass"] = rng.integers(3, size=size), rng.uniform(1, 2, size)
    return galaxies


def assert_same(one, other):
    np.testing.assert_allclose(one, other, rtol=1e-4, atol=1e-5 * np.max(np.abs(other)))


@pytest.mark.parametrize("name", [*STATISTICS, *OF_ESTIMATORS])
def test_every_statistic_takes_all_the_options_of_a_catalogue(name):
    options = set(inspect.signature(Catalog).parameters) - {"source"}
    assert {"where", "survey", "client"} <= options
    assert options <= set(inspect.signature(getattr(pdfsym, name)).parameters)


@each_statistic
def test_the_options_give_what_a_table_that_was_edited_by_hand_gives(statistic, table, tmp_path):
    edited = table[table["airmass"] < 1.7]
    edited["e2"], edited["g2_true"] = -edited["e2"], -edited["g2_true"]
    table.rename_column("e1", "gamma1")
    table[:1000].write(tmp_path / "first.fits")
    parts = [tmp_path / "first.fits", table[1000:].to_pandas()]
    options = {"columns": {"e1": "gamma1"}, "flip_g2": True}
    assert_same(statistic(parts, where="airmass < 1.7", **options), statistic(edited))
    catalog = Catalog(parts, where="airmass < 1.8", **options)
    assert_same(statistic(catalog, where="AIRMASS < 1.7 or airmass > 1.9"), statistic(edited))


@each_statistic
def test_a_surveys_recipe_and_a_cluster_serve_each_statistic(statistic, table, tmp_path, client):
    table["weight"], table["Z_B"] = table["airmass"], 0.4
    table.write(path := tmp_path / "kids.fits")
    expected = statistic(pdfsym.read_catalog(path, "kids"))
    assert_same(statistic(path, survey="kids", client=client), expected)


def test_each_catalogue_in_a_list_keeps_its_own_options(table):
    flipped = pdfsym.flip_g2(table[1000:])
    both = Catalog([table[:1000], Catalog(flipped, flip_g2=True)], where="chip > 0")
    np.testing.assert_array_equal(both.read()["e2"], table["e2"][table["chip"] > 0])
    lenses = Catalog({**LENSES, "richness": [5, 50]}, where="richness > 20")
    richest = {"ra": [0.3], "dec": [0.2]}
    assert pdfsym.tangential_shear(lenses, table, edges=[1, 6]) == pdfsym.tangential_shear(
        richest, table, edges=[1, 6]
    )


def test_a_pair_counts_only_if_both_its_galaxies_meet_the_condition(rng):
    mock = pdfsym.mocks.PointGalaxies("ring", size=32)
    first, second, _ = pdfsym.mocks.pairs(mock, 600, seed=0)
    first["z"], second["z"] = rng.random((2, 600))
    both = (first["z"] > 0.2) & (second["z"] > 0.2)
    cut = pdfsym.pair_correlation(first, second, where="z > 0.2", method="mean")
    assert cut.tt == pytest.approx(
        pdfsym.pair_correlation(first[both], second[both], method="mean").tt
    )
    assert (cut.n_used, cut.n_excluded) == (both.sum(), 600 - both.sum())


class Watched(dict):
    def __init__(self, columns):
        super().__init__(columns)
        self.taken = set()

    def __getitem__(self, name):
        self.taken.add(name)
        return super().__getitem__(name)


def test_only_the_columns_that_are_needed_are_read(table, tmp_path, monkeypatch):
    watched = Watched(table.columns)
    pdfsym.correlation(watched, edges=[1, 2], where="airmass < 1.5")
    assert watched.taken == {"e1", "e2", "ra", "dec", "airmass"}

    pdfsym.write_catalog(table, path := tmp_path / "table.parquet")
    asked, read = [], pq.ParquetFile.read_row_groups
    monkeypatch.setattr(
        pq.ParquetFile, "read_row_groups", lambda *given: asked.append(given[2]) or read(*given)
    )
    pdfsym.shear_by(path, "chip")
    assert asked == [["e1", "e2", "ra", "dec", "chip"]]


@pytest.mark.parametrize("suffix", ["fits", "h5", "parquet", "csv"])
def test_an_error_lists_the_columns_that_were_not_read_too(table, tmp_path, suffix):
    pdfsym.write_catalog(table, path := tmp_path / f"table.{suffix}")
    with pytest.raises(ValueError, match=r"no column airmas, only .*chip airmass"):
        pdfsym.shear(path, where="airmas < 1.5")


def test_parts_in_other_units_are_converted_to_those_of_the_first(table):
    table["w"] = table["airmass"] / units.arcsec**2
    second = table[1500:]
    second["w"] = second["w"].to(units.arcmin**-2)
    expected = pdfsym.shear(table, weight_column="w").g1
    assert pdfsym.shear([table[:1500], second], weight_column="w").g1 == pytest.approx(expected)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"where": "e1 >"}, "cannot parse"),
        ({"where": np.ones(3, bool)}, "where must be text"),
        ({"survey": "kidz"}, "survey must be one of"),
        ({"columns": ["e1"]}, "columns must be like"),
        ({"max_memory": 0}, "max_memory"),
    ],
)
def test_a_bad_option_is_refused_before_any_file_is_read(options, cause):
    with pytest.raises(ValueError, match=cause):
        pdfsym.shear("absent.fits", **options)


def test_a_keyword_that_is_no_option_is_named(table):
    with pytest.raises(TypeError, match="wher"):
        pdfsym.shear(table, wher="chip > 0")


def test_the_flags_of_a_command_are_the_keywords_of_its_function():
    commands = next(a for a in build_parser()._actions if isinstance(a.choices, dict)).choices
    functions = {"correlation": pdfsym.correlation, "map": pdfsym.shear_map, "shear": pdfsym.shear}
    for name, function in functions.items():
        flags = pdfsym_options.flags_of(*commands[name].get_default("option_groups"))
        keywords = set(inspect.signature(function).parameters)
        assert keywords - set(flags) <= {"catalog", "other", "edges", "client", "skip_unreadable"}
        assert set(flags) <= keywords


def test_the_options_can_be_read_without_the_library():
    script = "import sys, pdfsym_cli; pdfsym_cli.build_parser(); sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", script], check=False).returncode == 0
