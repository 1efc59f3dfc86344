"""Files that the first format version wrote still open, whole."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits

from pdfsym import load_result, read_catalog
from pdfsym.io.tables import read_table
from reference import five

FOLDER = Path(__file__).parent / "version1"


def named(pattern):
    return pytest.mark.parametrize("path", sorted(FOLDER.glob(pattern)), ids=lambda path: path.name)


@named("catalog.*")
def test_catalogues(path):
    table = read_catalog(path)
    assert five(table).tolist() == [[0.5, -1.25e-3, 2, 0.125, -0.75], [-0.25, 3.5, 4, -0.5, 0.375]]
    assert (list(table["flags"]), list(table["name"])) == ([0, 4], ["=a", "Ω"])
    assert (table.meta["frame"], table.meta["beta"]) == ("pixel", 2.5)


@named("masked.*")
def test_masks_types_and_names(path):
    table = read_table(path)
    assert table.colnames == ["z", "id", "é", "u", "R", "r", "s", "b", "h"]
    assert [table[name].dtype.str[1:] for name in "éubh"] == ["i1", "u1", "b1", "f2"]
    assert [table[name][0] for name in ("z", "id", "r", "s")] == [0.5, 2**60 + 1, 3, "é"]
    gaps = ["id", "b"] if path.suffix == ".fits" else ["z", "id", "s", "b"]
    assert [name for name, column in table.items() if np.ma.getmaskarray(column)[1]] == gaps
    assert (table["u"].tolist(), table["z"].unit) == ([None, 2], "rad")


@named("[A-Z]*")
def test_results(path):
    result, stored = load_result(path), read_table(path)
    assert type(result).__name__ == path.stem
    for name in stored.colnames:
        if stored[name].dtype.kind in "fi" and not name.startswith("cov_"):
            np.testing.assert_array_equal(getattr(result, name, stored[name]), stored[name])


def test_weights():
    weights = load_result(FOLDER / "weights.ecsv")
    assert (weights.brightness, weights.elongation, weights.linear) == ((0, 30), (0.15, 1), True)
    assert weights.coefficients.tolist() == [[[0], [1]], [[2], [3]]]


@named("stamps.*")
def test_stamps(path, run):
    assert run(f"measure '{path}' -o c.fits")[0] == 0
    flux = fits.getdata(FOLDER / "stamps.fits", "STAMPS").sum(axis=(1, 2))
    np.testing.assert_allclose(read_catalog("c.fits")["flux"], flux, rtol=1e-5)
