"""Other tools read what we write, and we read what they write back."""

import gzip
import json
import shutil
import subprocess
from importlib.metadata import version
from pathlib import Path

import fitsio
import h5py
import healpy
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
import sacc
from astropy.coordinates import SkyCoord
from astropy.io import fits
from astropy.table import Column, MaskedColumn, Table
from astropy.time import Time

import pdfsym
from pdfsym.io import blocks, hdf5
from pdfsym.io.tables import read_table, write_table
from samples import cap, observed

SUFFIXES = ["fits", "h5", "parquet", "ecsv", "csv", "txt"]
LONG_ID = 2**60 + 1


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def seen_by_another_tool(path):
    """Each column as a list, with None where that tool, or the format's own rule, finds a gap."""
    suffix = path.rpartition(".")[2]
    if suffix == "fits":
        rows, header = fitsio.read(path, header=True)
        nulls = {n: header.get(f"TNULL{i}") for i, n in enumerate(rows.dtype.names, 1)}
        found = {n: [None if x == nulls[n] else x for x in rows[n].tolist()] for n in nulls}
    elif suffix == "h5":
        with h5py.File(path) as file:
            rows = file["catalog"][()]
        found = {
            n: [None if x == -(2**63) else x for x in rows[n].tolist()] for n in rows.dtype.names
        }
    else:
        options = {
            "comment": "#",
            "sep": "," if suffix == "csv" else " ",
            "dtype": dict.fromkeys(("id", "id_external"), "Int64"),
        }
        if suffix == "ecsv":  # astropy does not quote a # within a row
            options |= {"comment": None, "skiprows": Path(path).read_text().count("\n#") + 1}
        frame = pd.read_parquet(path) if suffix == "parquet" else pd.read_csv(path, **options)
        found = {name: frame[name].tolist() for name in frame}

    def plain(x):
        x = x.decode() if isinstance(x, bytes) else x
        return None if pd.isna(x) or x == "" else x

    return {name: list(map(plain, values)) for name, values in found.items()}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("block_rows", [2, 100])
def test_nothing_shows_through_a_mask(suffix, block_rows, monkeypatch):
    for module in (blocks, hdf5):
        monkeypatch.setattr(module, "BLOCK_ROWS", block_rows)
    given = {"z": [0.5, 0.75, 1.25], "id": [LONG_ID, 7, 8], "name": ["a#1", "b", "c d"]}
    table = Table({name: MaskedColumn(x, mask=[0, 1, 0]) for name, x in given.items()})
    table["z"].fill_value = -99
    write_table(table, f"t.{suffix}", False)
    seen = seen_by_another_tool(f"t.{suffix}")
    assert {name: seen[name] for name in given} == {n: [x[0], None, x[2]] for n, x in given.items()}
    assert table["z"].data.data.tolist() == given["z"]


@pytest.mark.parametrize("suffix", ["fits", "h5", "parquet", "csv"])
def test_an_unmatched_peak_has_no_redshift(suffix):
    frames = [pdfsym.mocks.Frames(size=192, centre=(30 + i, -5)).draw(seed=i) for i in range(2)]
    np.save("psf.npy", frames[0].psf)
    for i, frame in enumerate(frames):
        fits.writeto(f"{i}.fits", frame.image, frame.wcs.to_header(relax=True))
        listed = frame.sources["x", "y"][::2]
        listed["z"], listed["id"], listed["kind"] = 0.5, LONG_ID, "galaxy" + "s" * i
        listed.write(f"{i}.ecsv")
    lists = ["0.ecsv", "1.ecsv"]
    pdfsym.measure_files(
        ["0.fits", "1.fits"], f"c.{suffix}", scene=True, psf="psf.npy", positions=lists
    )
    seen = seen_by_another_tool(f"c.{suffix}")
    assert set(zip(seen["matched"], seen["z"], seen["id_external"], seen["kind"], strict=True)) == {
        (False, None, None, None),
        (True, 0.5, LONG_ID, "galaxy"),
        (True, 0.5, LONG_ID, "galaxys"),
    }
    assert set(seen["input"]) == {"0.fits", "1.fits"}
    if suffix == "parquet":
        stored = pq.read_table("c.parquet")
        assert stored["z"].null_count == stored["kind"].null_count == seen["matched"].count(False)


def test_an_unmatched_peak_has_no_redshift_in_memory():
    frame = pdfsym.mocks.Frames(size=192).draw(seed=0)
    listed = {"x": frame.sources["x"][:5], "y": frame.sources["y"][:5], "z": np.ones(5)}
    found = pdfsym.measure_scene(frame.image, frame.psf, positions=listed)
    np.testing.assert_array_equal(np.isnan(np.asarray(found["z"])), ~found["matched"])


def test_names_that_differ_in_case_are_apart_for_cfitsio():
    table = Table({"r": [23.5], "R": [0.5], "R_external": [1.0], "Mag": [2], "MAG": [3]})
    write_table(table, "t.fits", False)
    with fitsio.FITS("t.fits") as file:
        assert [file[1].read_column(n)[0] for n in file[1].get_colnames()] == list(table[0])
        assert file[1].read_column("R")[0] == 0.5
    assert dict(read_table("t.fits")[0]) == dict(table[0])


def test_a_fits_file_keeps_its_names_and_types_when_a_column_is_dropped():
    table = Table({"first": [1.5], "é": np.int8([3]), "R": [300], "r": Column([2.0], unit="%")})
    write_table(table, "t.fits", False)
    edited = Table.read("t.fits")
    edited.remove_column("first")
    edited.write("edited.fits")
    back = read_table("edited.fits")
    assert dict(back[0]) == {"é": 3, "R": 300, "r": 2}
    assert (back["é"].dtype, str(back["r"].unit)) == (np.int8, "%")
    with fitsio.FITS("t.fits", "rw") as file:
        file[1].write_column("column2", np.int16([1000]))
        file[1].insert_column("z", np.array([0.5]), colnum=0)
    assert dict(read_table("t.fits")[0]) == {"z": 0.5, "first": 1.5, "é": 1000, "R": 300, "r": 2}


def test_the_numbered_cards_of_an_earlier_release_are_read():
    hdu = fits.table_to_hdu(Table({"a": np.int16([3]), "column2": [1.5]}))
    hdu.header.update(TKIND1="int8", TNAME2='"\\u00e9"', PDFSYM='{"format_version":1}')
    hdu.writeto("t.fits")
    back = read_table("t.fits")
    assert (dict(back[0]), back["a"].dtype) == ({"a": 3, "é": 1.5}, np.int8)


def test_hdf5_that_h5py_has_edited():
    table = Table({"x": Column([1.0, 2], unit="deg"), "z": MaskedColumn([0.5, 1], mask=[0, 1])})
    table["dropped"], table.meta["frame"] = 0, "pixel"
    write_table(table, "t.h5", False)
    with h5py.File("t.h5", "r+") as file:
        old = file.pop("catalog")[()]
        kinds = [("name", h5py.string_dtype()), *old.dtype.descr[:3]]
        file["catalog"] = np.array([("é", *own.tolist()[:3]) for own in old], kinds)
    back = read_table("t.h5")
    assert (back.colnames, back["name"][0]) == (["name", "x", "z"], "é")
    assert (back["z"].tolist(), back["x"].unit, back.meta["frame"]) == ([0.5, None], "deg", "pixel")


def test_the_blocks_of_pandas_in_hdf5_are_explained():
    with h5py.File("t.h5", "w") as file:
        file["df/axis0"], file["df/block0_values"] = [b"e1", b"e2"], np.zeros((2, 2))
    with pytest.raises(pdfsym.FileError, match="to_parquet"):
        read_table("t.h5")


def objects(*cells):
    found = np.empty(len(cells), object)
    found[:] = cells
    return found


DATES = np.array(["2020-01-01T12:00:00", "NaT"], "M8[s]")
# Each column, and the formats that must refuse it.
COLUMNS = {
    "complex": (np.array([1j, 2]), "parquet ecsv"),
    "dates": (DATES, "h5"),
    "days": (DATES.astype("M8[D]"), "h5"),
    "durations": (np.array([1, 2], "m8[s]"), "h5 ecsv csv txt"),
    "cube": (np.arange(12).reshape(2, 2, 3), "csv txt"),
    "masked cube": (np.ma.masked_equal(np.arange(12).reshape(2, 2, 3), 4), "csv txt"),
    "ragged": (objects(np.arange(1.0), np.arange(2.0)), "h5 csv txt"),
    "dicts": (objects({"a": 1}, {}), "fits h5 parquet csv txt"),
    "zero byte": (np.array(["a\0b", "50%41 é"]), "ecsv csv txt"),
    "huge": (np.ma.masked_equal(np.uint64([2**64 - 2, 0]), 0), "fits"),
    "time": (Time([59000, 59001], format="mjd"), "fits csv txt"),
    "place": (SkyCoord([1, 2], [3, 4], unit="deg"), "fits csv txt"),
}


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.filterwarnings("ignore:unexpected datatype")
def test_a_column_comes_back_or_is_refused_by_name(suffix):
    for name, (values, unable) in COLUMNS.items():
        table = Table({"i": [1, 2], name: values})
        if suffix in unable.split():
            with pytest.raises(ValueError, match=f"column '{name}' .* cannot hold: write"):
                write_table(table, f"t.{suffix}", True)
            continue
        write_table(table, f"t.{suffix}", True)
        back, written = read_table(f"t.{suffix}")[name], table[name]
        if not isinstance(written, Column):
            assert np.all(back == written)
        elif written.dtype.kind == "U":
            assert list(back) == list(written)
        else:
            assert back.dtype.str[1:] == written.dtype.str[1:], name
            assert repr(back.tolist()) == repr(written.tolist()), name


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.filterwarnings("ignore::astropy.units.UnitsWarning")
def test_units_come_back(suffix):
    units = ["deg", "mag(AB)", "%", "hourangle", "nanomaggies", "0.2 arcsec", "uas", "°", "x" * 90]
    table = Table({f"c{i}": Column([1.0], unit=unit) for i, unit in enumerate(units)})
    write_table(table, f"t.{suffix}", False)
    found = read_table(f"t.{suffix}")
    assert [str(c.unit) for c in found.itercols()] == [str(c.unit) for c in table.itercols()]


@pytest.mark.parametrize(("output", "name"), [("c.h5", "dates"), ("c.parquet", "time")])
def test_a_column_of_any_list_is_refused_before_the_work(output, name):
    for i, more in enumerate(({}, {name: COLUMNS[name][0]})):
        write_table(Table({"x": [1, 2], "y": [1, 2], **more}), f"{i}.parquet", False)
    lists = ["0.parquet", "1.parquet"]
    with pytest.raises(ValueError, match=rf"1\.parquet: column '{name}'"):
        pdfsym.measure_files(["a.fits", "b.fits"], output, scene=True, positions=lists)
    assert sorted(path.name for path in Path().iterdir()) == lists


@pytest.fixture
def outputs(run, rng):
    """Write one file of each kind, with an ending added to its name."""

    def write(ending):
        frame = pdfsym.mocks.Frames(size=192, centre=(30, -5)).draw(seed=0)
        fits.writeto("é.fits", frame.image, frame.wcs.to_header(relax=True))
        fits.writeto("psf.fits", frame.psf)
        listed = frame.sources["x", "y"][::2]
        listed["r"], listed["n"], listed["good"] = Column([23.5], unit="mag(AB)"), 1, True
        listed.write("list.ecsv")
        points = cap(rng, 3000, 30, -5, 0.3)
        pdfsym.write_catalog(observed(rng, points, np.full(3000, 0.02j)), "sky.fits")
        for line in (
            "measure é.fits --scene --psf psf.fits --positions list.ecsv -o out-scene.fits@",
            "defects é.fits --psf psf.fits -o out-mask.fits@",
            "simulate -n 20 --size 32 --noise-stamps -o out-stamps.fits@ --plot out.svg@",
            "measure out-stamps.fits@ -o out-measured.fits@",
            "correlation sky.fits --edges 1 3 9 -o out-xi.fits@ --sacc out-sacc.fits@",
            "map sky.fits --nside 64 -o out-map.fits@ --healpix out-healpix.fits@",
        ):
            status, _, errors = run(line.replace("@", ending))
            assert status == 0, errors
        return sorted(Path().glob("out*"))

    return write


def test_every_output_that_ends_in_gz_is_gzipped(outputs):
    written = outputs(".gz")
    assert len(written) == 9
    for path in written:
        start = gzip.decompress(path.read_bytes())[:6]
        assert start == (b"<?xml " if ".svg" in path.name else b"SIMPLE"), path
    xi, found = sacc.Sacc.load_fits("out-sacc.fits.gz"), pdfsym.load_result("out-xi.fits.gz")
    np.testing.assert_array_equal(xi.mean, np.concatenate([found.xip, found.xim]))
    assert healpy.read_map("out-healpix.fits.gz").sum() == 3000
    assert len(fitsio.read("out-measured.fits.gz")) == 20


def test_a_report_is_gzipped_too():
    pdfsym.Report("title", (), {}, ()).save("r.json.gz")
    assert json.loads(gzip.decompress(Path("r.json.gz").read_bytes()))["title"] == "title"


@pytest.mark.skipif(not shutil.which("fitsverify"), reason="fitsverify is not installed")
def test_fits_files_pass_fitsverify(outputs):
    names = [path.name for path in outputs("") if path.suffix == ".fits"]
    if version("sacc").startswith("1."):  # it gives its windows' HDUs one name, which is warned of
        names.remove("out-sacc.fits")
    odd = Table(
        {name.replace(" ", "_"): x for name, (x, no) in COLUMNS.items() if "fits" not in no}
    )
    write_table(odd, "odd.fits", False)
    said = subprocess.run(["fitsverify", *names, "odd.fits"], capture_output=True, text=True)
    assert said.stdout.count("found 0 warning(s) and 0 error(s)") == len(names) + 1 > 7, (
        said.stderr + said.stdout
    )
