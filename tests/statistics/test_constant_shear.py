import numpy as np
import pytest
from astropy.table import MaskedColumn, vstack

from pdfsym import PdfsymWarning, measure, mocks, shear
from reference import NAMES
from samples import assert_recovered, constant

G = 0.02 - 0.01j
both_methods = pytest.mark.parametrize("method", ["pdf", "mean"])


@both_methods
def test_errors_match_the_scatter(rng, method):
    fits = [shear(constant(rng, 2000), method=method) for _ in range(300)]
    pulls = np.array([((f.g1 - G.real) / f.g1_err, (f.g2 - G.imag) / f.g2_err) for f in fits])
    assert np.abs(pulls.mean(axis=0)).max() < 0.2
    assert 0.9 < pulls.std() < 1.1


@both_methods
def test_any_kind_of_catalogue(rng, method):
    table = constant(rng, 2000)
    lists = {name: list(table[name]) for name in NAMES}
    for catalog in (lists, table.as_array(), table.to_pandas()):
        assert shear(catalog, method=method) == shear(table, method=method)


@both_methods
def test_flagged_and_missing_rows_are_left_out_and_counted(rng, method):
    good, bad = constant(rng, 2000), constant(rng, 500, g=0.5)
    good["flags"], bad["flags"] = 0, 4
    found = shear(vstack([bad, good]), method=method)
    assert (found.g1, found.n_used, found.n_excluded) == (shear(good, method=method).g1, 2000, 500)
    good["U"] = MaskedColumn(good["U"], mask=np.arange(2000) == 0)
    good["G2"][1] = np.nan
    with pytest.warns(PdfsymWarning, match="2 rows"):
        assert shear(good, method=method).n_excluded == 2


@both_methods
def test_clean_stars_and_blank_stamps_do_not_drag_the_fit(method):
    mock = mocks.PointGalaxies({"random_walk": 0.5, "star": 0.5}, mocks.Moffat(g1=0.04))
    block = mock.draw(8000, g1=0.05, g2=-0.03, seed=0)
    block.stamps[::10] = 0
    table = measure(block.stamps, mock.psf_image())
    found, alone = (shear(t, method=method) for t in (table, table[block.kind != "star"]))
    assert_recovered(found, 0.05 - 0.03j)
    assert found.g1 == pytest.approx(alone.g1, abs=0.1 * alone.g1_err)
    with pytest.raises(ValueError, match="does not respond"):
        shear(table[block.kind == "star"], method=method)


def test_rounding_errors_of_stars_do_not_drag_the_fit(rng):
    galaxies, stars = constant(rng, 4000), constant(rng, 2000, g=0.3)
    for name in NAMES:
        stars[name] *= 1e-12
    found = shear(vstack([galaxies, stars]))
    assert found.g1 == pytest.approx(shear(galaxies).g1, abs=0.2 * found.g1_err)


def test_normalising_undoes_the_fluxes(rng):
    table = constant(rng, 3000)
    expected = shear(table, method="mean")
    table["flux"] = rng.pareto(1, 3000) + 1
    for name in NAMES:
        table[name] *= table["flux"] ** 2
    assert shear(table, method="mean", normalize=True).g1 == pytest.approx(expected.g1)
    with pytest.warns(PdfsymWarning, match="normalize=True"):
        shear(table, method="mean")


def test_bad_catalogues_are_explained(rng):
    table = constant(rng, 1000)
    for catalog, options, message in [
        (table[:0], {}, "empty"),
        ({"g1": [0.1], "g2": [0.2]}, {}, "lacks the columns G1 G2 N U V"),
        (np.zeros((9, 5)), {}, "indexed by column name"),
        (table, {"normalize": True}, "lacks the columns flux"),
        (table, {"method": "median"}, "method must be one of"),
        ({**table, "N": [1.0]}, {}, "one length"),
        ({**table, "flags": np.full(1000, 8)}, {}, "1000 SMALL_BETA"),
    ]:
        with pytest.raises(ValueError, match=message):
            shear(catalog, **options)


@both_methods
def test_result_prints_tabulates_and_plots(rng, method):
    found = shear(constant(rng, 2000), method=method)
    assert method in repr(found)
    assert found.to_table()["g2_err"][0] == found.g2_err
    assert len(found.plot().axes) == 4
