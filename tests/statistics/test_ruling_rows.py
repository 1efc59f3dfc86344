"""Every statistic names the rows that rule it."""

import numpy as np
import pytest
from astropy.table import Table
from hypothesis import given
from hypothesis import strategies as st

import pdfsym
from pdfsym import PdfsymWarning
from pdfsym.catalog.rows import Influence


def shapes(n=3000, **wild):
    rng = np.random.default_rng(0)
    e1, e2 = rng.normal(0, 0.25, (2, n))
    ra, dec = rng.uniform(10, 10.5, (2, n))
    table = Table({"ra": ra, "dec": dec, "e1": e1, "e2": e2, "R": np.ones(n), "w": np.ones(n)})
    table["flags"] = np.arange(n) < 5
    table["g1_true"], table["g2_true"] = rng.choice([-0.02, 0.02], (2, n))
    for name, value in wild.items():
        table[name][[17, 400]] = value
    return table


STATISTICS = {
    "shear": pdfsym.shear,
    "shear_by": lambda c, **k: pdfsym.shear_by(c, "dec", 3, **k),
    "shear_bias": pdfsym.shear_bias,
    "shear_map": lambda c, **k: pdfsym.shear_map(c, cell=10, **k),
    "correlation": lambda c, **k: pdfsym.correlation(c, edges=[1, 5], **k),
    "tangential_shear": lambda c, **k: pdfsym.tangential_shear(
        {"ra": [10.2], "dec": [10.2]}, c, edges=[1, 9], **k
    ),
}


@pytest.mark.filterwarnings("ignore:a shear of")
@pytest.mark.parametrize("wild", [{"e2": 30, "R": 30}, {"R": 200}, {"w": 300}], ids=str)
@pytest.mark.parametrize("name", STATISTICS)
def test_a_statistic_names_the_rows_that_rule_it_and_no_others(name, wild):
    STATISTICS[name](shapes(), weight_column="w")
    table = shapes(**wild)
    with pytest.warns(PdfsymWarning, match="rests on about 2 of the 2995 rows") as said:
        STATISTICS[name](table, weight_column="w")
    assert f"row 17 (ra {table['ra'][17]:.5f}, dec" in str(said[0].message)
    assert "row 400 " in str(said[0].message)


def test_a_row_that_rules_only_its_own_bin_is_named_where_there_are_bins():
    table = shapes(100_000, e1=12, R=12)
    pdfsym.shear(table)
    with pytest.warns(PdfsymWarning, match="any bin that they fall in rests on about 2"):
        pdfsym.shear_map(table, cell=2)


def test_a_rows_file_is_named_and_a_lost_response_gets_its_cause(tmp_path):
    files = [tmp_path / "a.fits", tmp_path / "b.fits"]
    good, bad = shapes(), shapes(R=-2500, e1=20)
    bad["ra"] += 1
    for table, name in zip((good, bad), files, strict=True):
        pdfsym.write_catalog(table, name)
    with (
        pytest.warns(PdfsymWarning, match=r"row 17 \([^)]*\) of \S*b\.fits"),
        pytest.raises(ValueError, match="a few rows outweigh the rest"),
    ):
        pdfsym.shear(files)


def test_a_pair_that_rules_a_mean_is_named():
    first, second, angle = pdfsym.mocks.pairs(pdfsym.mocks.PointGalaxies(size=32), 500, seed=0)
    for name in ("G1", "G2", "N"):
        first[name][123] *= 1e4
    with pytest.warns(PdfsymWarning, match="variance: row 123"):
        pdfsym.pair_correlation(first, second, angle, method="mean")


@given(st.integers(0, 10**6), st.sampled_from([1e-200, 1, 1e200]))
def test_chunks_join_to_the_influence_of_the_whole(seed, unit):
    rng = np.random.default_rng(seed)
    terms = unit * rng.standard_cauchy(rng.integers(1, 300))
    chunks = [Influence.of(part) for part in np.array_split(terms, rng.integers(1, 6)) if part.size]
    named = [Influence(**vars(each) | {"labels": tuple(map(str, each.terms))}) for each in chunks]
    whole, joined = Influence.of(terms), Influence.join(named)
    assert joined.labels == tuple(map(str, np.sort(np.abs(terms))[::-1][:10]))
    squares = np.sort((terms / unit) ** 2)
    assert joined.share() == pytest.approx(squares[-10:].sum() / squares.sum())
    assert joined.typical == pytest.approx(whole.typical, rel=1e-9, abs=0)
