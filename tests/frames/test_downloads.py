"""Tables as other programs and the archives write them."""

import h5py
import numpy as np
import pandas as pd
import pytest
from astropy import units as u
from astropy.io import fits
from astropy.table import MaskedColumn, Table

import pdfsym
from pdfsym import FileError, PdfsymWarning, read_catalog
from pdfsym.catalog.positions import read_positions
from pdfsym.io.tables import read_table
from samples import cap, observed

ESTIMATORS = dict.fromkeys(("G1", "G2", "N", "U", "V"), np.full(4, 0.5))
RA, DEC = [30.25, 30.125], [-0.25, 10.125]
CDS = """Title: x
================================================================================
Byte-by-byte Description of file: l.dat
--------------------------------------------------------------------------------
   Bytes Format Units   Label     Explanations
--------------------------------------------------------------------------------
   1-  2  I2    h       RAh       Hours
   4-  5  I2    min     RAm       Minutes
   7- 10  F4.1  s       RAs       Seconds
      12  A1    ---     DE-       Sign
  13- 14  I2    deg     DEd       Degrees
  16- 17  I2    arcmin  DEm       Minutes
  19- 20  I2    arcsec  DEs       Seconds
--------------------------------------------------------------------------------
"""
CDS_ROWS = "02 01 00.0 -00 15 00\n02 00 30.0 +10 07 30\n"


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_lenses(name):
    found = read_positions(name)
    np.testing.assert_allclose([found["ra"], found["dec"]], [RA, DEC])


@pytest.mark.parametrize(
    "text",
    [
        "RAJ2000,DEJ2000\n30.25,-0.25\n30.125,10.125\n",
        "RA_ICRS;DE_ICRS\r\n30,25;-0,25\r\n30,125;10,125\r\n",
        "ra,dec\n02:01:00,-00:15:00\n02:00:30.0,+10:07:30\n",
        "name|RA|Dec\na|02 01 00|-00 15 00\nb|02 00 30|+10 07 30\n",
        "ra dec\n2h01m00s -0d15m00s\n30d07m30s 10°07′30″\n",
        "# ra, dec, z\n30.25 -0.25 0.3\n30.125 10.125 0.3\n",
        "RA (hours),Dec [deg]\n2.0166666667,-0.25\n2.0083333333,10.125\n",
        "#   1 ALPHAWIN_J2000 Windowed [deg]\n#   2 DELTAWIN_J2000 Windowed [deg]\n30.25 "
        "-0.25\n30.125 10.125\n",
        CDS + CDS_ROWS,
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_list_of_lenses_as_text(tmp_path, text, encoding):
    (tmp_path / "l.txt").write_bytes(text.encode(encoding))
    assert_lenses("l.txt")


def test_a_cds_table_beside_its_readme(tmp_path):
    (tmp_path / "ReadMe").write_text(CDS)
    (tmp_path / "l.dat").write_text(CDS_ROWS)
    assert_lenses("l.dat")


@pytest.mark.parametrize("form", ["votable", "ascii.ipac", "ascii.mrt"])
def test_the_archives_formats(form):
    Table({"name": ["a", "b"], "RAdeg": RA * u.deg, "DEdeg": DEC * u.deg}).write("l.x", format=form)
    assert_lenses("l.x")
    assert read_catalog("l.x")["dec"].tolist() == DEC


@pytest.mark.parametrize(
    ("unit", "factor"), [("Radians", np.pi / 180), ("DEGREES", 1), ("arcminutes", 60)]
)
def test_units_as_people_spell_them(unit, factor):
    columns = [
        fits.Column(name, "D", unit, array=factor * np.array(x))
        for name, x in (("RA", RA), ("DEC", DEC))
    ]
    fits.BinTableHDU.from_columns(columns).writeto("l.fits")
    assert_lenses("l.fits")


@pytest.mark.parametrize("last", ["Total,60.375,9.875", ",Total,9.875"])
def test_a_total_is_no_lens(tmp_path, last):
    (tmp_path / "l.csv").write_text(f"name,ra,dec\na,30.25,-0.25\nb,30.125,10.125\n{last}\n")
    with pytest.warns(PdfsymWarning, match="total"):
        assert_lenses("l.csv")


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"ra,dec\n30:15:00,1:00:00\n", "out of range for hours"),
        (b"ra,dec\nM31,2\n1,3\n", "'M31'"),
        (b"PK\x03\x04\0\0", "save it as CSV"),
    ],
)
def test_a_refusal_has_its_true_cause(tmp_path, content, cause):
    (tmp_path / "l.csv").write_bytes(content)
    with pytest.raises(FileError, match=cause):
        read_positions("l.csv")


@pytest.mark.parametrize("cell", ["#DIV/0!", "#NAME?", '"#VALUE!"'])
def test_a_row_that_starts_with_an_error_cell_is_no_comment(tmp_path, cell):
    (tmp_path / "c.csv").write_text(f"G1,G2,N,U,V\n1,1,1,1,1\n{cell},1,1,1,1\n")
    with pytest.raises(FileError, match=r"line 3.*not a number"):
        read_catalog("c.csv")


def test_nulls_are_found_before_scaling():
    stored = {
        "z": ("I", [32767, 8000, 5], 32767),
        "u": ("I", [-32768, 0, 5], -32768),
        "w": ("J", [1, 4, 8], 4),
    }
    fits.BinTableHDU.from_columns(
        [fits.Column(k, f, array=x, null=null) for k, (f, x, null) in stored.items()]
    ).writeto("t.fits")
    for key, value in (("TSCAL1", 0.25), ("TZERO2", 32768), ("TSCAL3", 0.5)):
        fits.setval("t.fits", key, value=value, ext=1)
    found = read_table("t.fits")
    assert [found[k].tolist() for k in stored] == [
        [None, 2000, 1.25],
        [None, 32768, 32773],
        [0.5, None, 4],
    ]


def test_nulls_of_astropys_unsigned_columns_and_of_text_tables():
    Table({"x": MaskedColumn(np.array([1, 2], "u2"), mask=[0, 1], fill_value=65535)}).write(
        "u.fits"
    )
    assert read_table("u.fits")["x"].tolist() == [1, None]
    fits.TableHDU.from_columns([fits.Column("x", "I5", array=[1, -99], null="-99")]).writeto(
        "a.fits"
    )
    assert read_table("a.fits")["x"].tolist() == [1, None]


def test_hdf5_links_and_a_user_block():
    with h5py.File("other.h5", "w") as file:
        file["z"] = np.arange(4.0)
    with h5py.File("c.h5", "w", userblock_size=1024) as file:
        file.create_group("cat").update(ESTIMATORS)
        file["cuts/v2"], file["cat/flags"] = [0, 1, 0, 1], h5py.SoftLink("/cuts/v2")
        file["cat/z"], file["cat/loop"] = h5py.ExternalLink("other.h5", "z"), h5py.SoftLink("/cat")
        file["lost/flags"] = h5py.SoftLink("/cuts/v3")
    found = read_catalog("c.h5[cat]")
    assert (found["flags"].tolist(), found["z"].tolist()) == ([0, 1, 0, 1], [0, 1, 2, 3])
    with pytest.raises(FileError, match="/cuts/v3 is missing"):
        read_catalog("c.h5[lost]")


def test_parquet_with_categories_and_nulls():
    more = {
        "band": pd.Categorical(["r", "i", None, "i"]),
        "note": ["é", None, "b", "c"],
        "id": pd.array([2**62 + 1, None, 3, 4], "Int64"),
    }
    pd.DataFrame(ESTIMATORS | more).to_parquet("c.parquet")
    found = read_catalog("c.parquet")
    assert [found[name].tolist() for name in more] == [
        ["r", "i", None, "i"],
        ["é", None, "b", "c"],
        [2**62 + 1, None, 3, 4],
    ]


def test_files_are_one_catalogue_only_in_one_unit(rng, run):
    whole = observed(rng, cap(rng, 2000, 30, 10, 0.3), np.zeros(2000))
    first, second = whole[:900], whole[900:]
    for name in ("ra", "dec"):
        first[name], second[name] = np.radians(first[name]) * u.rad, second[name] * u.deg
    pdfsym.write_catalog(first, "a.fits")
    pdfsym.write_catalog(second, "b.fits")
    files, options = ["a.fits", "b.fits"], {"edges": [1, 3], "method": "mean"}
    pairs = pdfsym.correlation(whole, **options).npairs[0]
    assert pdfsym.correlation(files, **options).npairs[0] == pairs
    assert f" {pairs} " in run("correlation a.fits b.fits --edges 1 3 --where 'ra > 1'")[1]
    assert pdfsym.shear_by(files, "dec", [9, 10, 11]).n.tolist() == [
        sum(whole["dec"] < 10),
        sum(whole["dec"] > 10),
    ]
    for call in (
        pdfsym.shear,
        lambda c: pdfsym.shear_by(c, "dec", 2),
        lambda c: pdfsym.shear_map(c, cell=9),
    ):
        with pytest.raises(ValueError, match="given twice"):
            call(["a.fits", "./a.fits"])
