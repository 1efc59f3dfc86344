"""A large file, read a part at a time."""

from functools import partial

import h5py
import numpy as np
import pytest
from astropy.table import MaskedColumn, Table, vstack

import pdfsym
from pdfsym.catalog.catalog import parts_of
from pdfsym.io.inputs import shares_of
from pdfsym.io.tables import read_table
from surveys import noise, scattered, with_shapes


@pytest.fixture
def table(rng):
    found = with_shapes(scattered(rng, 6001, 1), noise(rng, 6001, 0.2))
    found["ra"].unit, found.meta["band"] = "deg", "r"
    found["count"] = MaskedColumn(np.arange(6001, dtype=np.uint32), mask=rng.random(6001) < 0.1)
    found["name"], found["good"] = np.char.mod("g%d", np.arange(6001)), rng.random(6001) < 0.5
    return found


def write(table, path, writer):
    if writer == "pandas":
        table.to_pandas().to_parquet(path, row_group_size=700)
    elif writer == "h5py":
        with h5py.File(path, "w") as file:
            for name in ("ra", "dec", "e1", "e2"):
                file[f"shear/{name}"] = table[name].data
    elif writer == "astropy":
        table["list"] = np.array([np.arange(i % 3 + 1) for i in range(len(table))], object)
        table.write(path)
    else:
        pdfsym.write_catalog(table, path)


@pytest.mark.parametrize(
    ("suffix", "writer"),
    [
        *((suffix, "pdfsym") for suffix in ("fits", "h5", "parquet")),
        *(("fits", "astropy"), ("h5", "h5py"), ("parquet", "pandas")),
    ],
)
def test_the_parts_make_up_the_whole(table, tmp_path, suffix, writer):
    write(table, path := tmp_path / f"table.{suffix}", writer)
    whole, parts = read_table(path), [read_table(path, share=x) for x in shares_of(path, 50_000)]
    assert len(parts) > 3
    assert all(part.meta.get("band") == whole.meta.get("band") for part in parts)
    joined = vstack(list(filter(len, parts)), metadata_conflicts="silent")
    assert (joined.colnames, joined["ra"].unit) == (whole.colnames, whole["ra"].unit)
    for name in whole.colnames:
        assert str(joined[name].tolist()) == str(whole[name].tolist()), name
    options = {"edges": [1, 3], "patches": 10}
    cut, uncut = (pdfsym.correlation(path, **options, max_memory=mb) for mb in (1, 100))
    assert cut == uncut


def test_text_and_a_surveys_files_stay_whole(table, tmp_path):
    pdfsym.write_catalog(table, text := tmp_path / "table.csv")
    pdfsym.write_catalog(table, binary := tmp_path / "table.fits")
    small = partial(pdfsym.Catalog, max_memory=1)
    counts = [
        len(parts_of(each)) for each in (small(text), small(binary, survey="kids"), small(binary))
    ]
    assert counts == [1, 1, 4]


def test_a_row_in_a_message_is_placed_in_its_part(table, tmp_path, run):
    table["dec"][-1] = 95
    pdfsym.write_catalog(Table(table), "table.fits")
    status, _, errors = run("correlation table.fits --edges 1 3 --max-memory 2 --where 'e1 < 9'")
    assert (status, "in row 3001 (counting from the start of part 2 of 2" in errors) == (1, True), (
        errors
    )
