"""Any table that is written comes back, and a failing machine loses nothing."""

import gzip
import resource
import subprocess
import sys

import numpy as np
import pytest
from astropy.table import MaskedColumn, Table

import pdfsym
from pdfsym.io import blocks, hdf5
from pdfsym.io.outputs import whole_file
from pdfsym.io.tables import read_table, write_table

SUFFIXES = ["fits", "h5", "parquet", "ecsv", "csv", "txt"]
DTYPES = ["?", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8", "f2", "f4", ">f8", "U", "S"]
NAMES = [
    "=1+1",
    "é γ",
    "a,b",
    "it's",
    "x" * 80,
    "12",
    "g1",
    "G1",
    "a/b",
    'q"',
    "-x",
    "a.b",
    "@",
    "a;b",
    "n#",
    "%",
]
WORDS = ["=A1", "a\tb", "é", "a b", '"', "'", "1.5", "NA", "a,b", "True", "-", "x#", "日本"]


def random_table(rng, n):
    table = Table()
    for dtype, name in zip(DTYPES, rng.permutation(NAMES), strict=False):
        if dtype in "US":
            values = rng.choice(WORDS, n)
            values = np.array([x.encode() for x in values], "S") if dtype == "S" else values
        elif np.dtype(dtype).kind in "iu":
            limits = np.iinfo(dtype)
            most = min(limits.max, 2**63 - 1)
            values = rng.choice(
                np.array([limits.min, most, 0, 63, 999999 % most, 16959 % most], dtype), n
            )
        else:
            values = rng.normal(size=n).round(rng.integers(4)).astype(dtype)
        table[str(name)] = (
            MaskedColumn(values, mask=rng.random(n) < 0.3) if rng.random() < 0.6 else values
        )
    return table


def cells(column, fits):
    """FITS marks a missing float as NaN, and missing text as empty."""
    values = np.ma.array(
        np.asarray(np.ma.getdata(column)), mask=np.ma.getmaskarray(column)
    ).tolist()
    values = [x.decode() if isinstance(x, bytes) else x for x in values]
    return [None if fits and (x == "" or x != x) else x for x in values]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.filterwarnings("ignore:overflow encountered in cast")  # float16's fill value
def test_every_type_mask_and_name_comes_back(rng, tmp_path, monkeypatch, suffix):
    for module in (blocks, hdf5):
        monkeypatch.setattr(module, "BLOCK_ROWS", 7)
    for n in (0, 1, 2, 5, 7, 8, 20, 20, 30):
        table = random_table(rng, n)
        write_table(table, tmp_path / f"é.{suffix}", True)
        back = read_table(tmp_path / f"é.{suffix}")
        assert back.colnames == table.colnames
        for name in table.colnames:
            assert cells(back[name], suffix == "fits") == cells(table[name], suffix == "fits"), name
            if table[name].dtype.kind not in "US":
                assert back[name].dtype.str[1:] == table[name].dtype.str[1:]


def test_a_byte_column_with_no_value_to_spare_keeps_its_mask(tmp_path):
    column = MaskedColumn(np.arange(257).astype("u1"), mask=np.arange(257) == 256)
    write_table(Table({"x": column}), tmp_path / "t.fits", False)
    assert read_table(tmp_path / "t.fits")["x"].tolist() == [*range(256), None]


def test_names_stay_text_in_a_spreadsheet(tmp_path):
    write_table(Table({"=1+1": [1], "+x": [2], "y": ["@z"]}), tmp_path / "t.csv", False)
    assert (tmp_path / "t.csv").read_text().split("\n")[1:3] == ["'=1+1,'+x,y", "1,2,'@z"]
    with (tmp_path / "t.csv").open("a") as file:
        file.write("3,4,w\n")
    assert read_table(tmp_path / "t.csv")["=1+1"].tolist() == [1, 3]


def test_an_edited_file_may_have_a_long_line_of_settings(tmp_path):
    meta = {"warnings": ["x" * 200] * 1000}
    write_table(Table({"x": [1], "y": [2]}, meta=meta), tmp_path / "t.csv", False)
    with (tmp_path / "t.csv").open("a") as file:
        file.write("3,4\n")
    back = read_table(tmp_path / "t.csv")
    assert (back["y"].tolist(), back.meta["warnings"]) == ([2, 4], meta["warnings"])


@pytest.fixture
def inputs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    mock = pdfsym.mocks.PointGalaxies(size=32)
    for name, n in (("é.npy", 2000), ("a longer name.npy", 2500), ("c.npy", 1500)):
        np.save(name, mock.draw(n, seed=n).stamps)
    np.save("psf.npy", mock.psf_image())
    return ["é.npy", "a longer name.npy", "c.npy"]


def command(*words, most_bytes=resource.RLIM_INFINITY):
    limit = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({most_bytes},) * 2)"
    script = f"{limit}; import sys, pdfsym_cli; sys.exit(pdfsym_cli.main())"
    return subprocess.run(
        [sys.executable, "-B", "-c", script, *words], capture_output=True, text=True, check=False
    )


@pytest.mark.parametrize("suffix", ["fits", "h5", "parquet", "csv"])
def test_a_full_disk_gives_one_line_and_the_run_resumes(inputs, tmp_path, suffix):
    failed = command(
        *("measure", *inputs, "--psf", "psf.npy", "--no-extended", "-o", f"o.{suffix}"),
        most_bytes=260_000,
    )
    assert failed.stderr == f"pdfsym: error: cannot write o.{suffix}: File too large\n"
    killed = whole_file(f"o.{suffix}", False)
    killed.__enter__().write_text("what a kill leaves")
    assert pdfsym.measure_files(inputs, f"o.{suffix}", psf="psf.npy", extended=False).resumed == 3
    assert not list(tmp_path.glob(".*"))
    found = pdfsym.read_catalog(f"o.{suffix}")
    assert [found["exposure"][i] for i in (0, 2000, 5999)] == inputs
    np.testing.assert_array_equal(
        found["G1"][4500:], pdfsym.measure(np.load("c.npy"), np.load("psf.npy"))["G1"]
    )


def test_no_room_to_unpack_is_not_blamed_on_the_input(inputs, tmp_path):
    (tmp_path / "c.npy.gz").write_bytes(gzip.compress((tmp_path / "c.npy").read_bytes(), 1))
    said = command(
        "measure", "c.npy.gz", "--psf", "psf.npy", "-o", "o.fits", most_bytes=260_000
    ).stderr
    assert "File too large. Set TMPDIR" in said
    assert "corrupt" not in said


def test_what_will_fail_is_refused_before_the_work(inputs, tmp_path):
    (tmp_path / "c.npy").rename("two\nlines.npy")
    with pytest.raises(ValueError, match="line break"):
        pdfsym.measure_files(["é.npy", "two\nlines.npy"], "o.csv", psf="psf.npy")
    assert not list(tmp_path.glob("o.*"))
    with pytest.raises(OSError, match=r"cannot write /proc/o\.fits"):
        pdfsym.measure_files("é.npy", "/proc/o.fits", psf="psf.npy")


def test_no_output_replaces_an_input_or_another_output(run, tmp_path):
    catalog = (
        pdfsym.mocks.PointGalaxies(size=32).at_snr(30, 300).catalog(500, seed=0, extended=True)
    )
    pdfsym.write_catalog(catalog, "e.fits")
    pdfsym.save_result(pdfsym.learn_weights(catalog), "v.fits")
    (tmp_path / "same.fits").hardlink_to("e.fits")
    assert "two outputs" in run("shapes e.fits -o w.fits --save-weights ./w.fits")[2]
    for words in ("--method score --weights v.fits -o v.fits", "-o same.fits"):
        assert "also an input" in run(f"shear e.fits {words} --overwrite")[2]
