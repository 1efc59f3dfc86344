import bz2
import gzip
import lzma
import re

import h5py
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import MaskedColumn, Table

import pdfsym
from pdfsym import FileError, Flag, read_catalog, remove_field_distortion, shear, write_catalog
from reference import NAMES, five
from samples import assert_recovered, constant

SUFFIXES = ["fits", "h5", "parquet", "ecsv", "csv", "txt", "fits.gz", "csv.gz", "hdf5.gz"]
CLEAN = "id,G1,G2,N,U,V\n1,0.5,-1.25e-03,2.0,0.125,-0.75\n2,-0.25,3.5,4.0,-0.5,0.375\n"
VALUES = [[0.5, -1.25e-3, 2, 0.125, -0.75], [-0.25, 3.5, 4, -0.5, 0.375]]
HEADER, BODY = CLEAN.split("\n", 1)


def saved(tmp_path, content, name="c.csv"):
    (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return tmp_path / name


@pytest.mark.parametrize("rows", [0, 3, 70_000])
def test_astropy_reads_and_verifies_plain_fits_tables(rng, tmp_path, rows):
    table = constant(rng, rows)
    for kind in ("<f4", ">f8", "i2", ">i4", "i8", "S7"):
        table[kind.strip("<>")] = np.arange(rows).astype(kind)
    table["f4"].unit = "deg"
    write_catalog(table, tmp_path / "c.fits")
    with fits.open(tmp_path / "c.fits") as hdus:
        hdus.verify("exception")
    back = Table.read(tmp_path / "c.fits", character_as_bytes=True)
    assert (back.colnames, back["f4"].unit, len(back)) == (table.colnames, "deg", rows)
    assert all(np.array_equal(back[name], table[name]) for name in table.colnames)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_everything_survives_a_round_trip(rng, tmp_path, suffix):
    table = constant(rng, 6)
    table["name"] = ["007", "=1+1", "# a, 'b'; \"c\"", "Ω é", "nan", "-3"]
    table["ra"] = np.linspace(0, 1, 6, dtype="f4")
    table["ra"].unit = "rad"
    table["id"] = MaskedColumn(2**60 + np.arange(6), mask=[0, 1, 0, 0, 0, 0])
    table["flags"], table["good"] = np.array([0, 0, 1, 0, 0, 0], "i4"), np.arange(6) > 2
    table["G1"][2] = np.nan
    table.meta = {"frame": "pixel", "beta": 2.5, "note": "it's & / é\nEND " * 9}
    write_catalog(table, tmp_path / f"c.{suffix}")
    back = read_catalog(tmp_path / f"c.{suffix}")
    assert back.colnames == table.colnames
    assert dict(back.meta) == {**table.meta, "format_version": 1}
    np.testing.assert_array_equal(five(back), five(table))
    for name in ("ra", "id", "flags", "good"):
        assert back[name].tolist() == table[name].tolist()
    assert list(back["name"]) == list(table["name"])
    assert back["ra"].unit == "rad"
    assert [path.name for path in tmp_path.iterdir()] == [f"c.{suffix}"]


@pytest.mark.parametrize("suffix", SUFFIXES[:6])
def test_no_rows_survive_too(rng, tmp_path, suffix):
    write_catalog(constant(rng, 0), tmp_path / f"c.{suffix}")
    assert read_catalog(tmp_path / f"c.{suffix}").colnames == list(NAMES)


@pytest.mark.parametrize(
    "content",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("utf-16"),
        CLEAN.encode("utf-16-be"),
        gzip.compress(CLEAN.encode(), mtime=0),
        bz2.compress(CLEAN.encode()),
        lzma.compress(CLEAN.encode()),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", "\t").replace(".", ","),
        CLEAN.replace(",", "  ").replace(".", ","),
        CLEAN.replace(",", " \t "),
        CLEAN.replace(",", ", "),
        CLEAN.replace("\n", ",\n"),
        CLEAN.replace("e-", "D-"),
        CLEAN.replace("-", "−"),
        CLEAN.lower(),
        CLEAN.replace("\n", "\n\n,,,,,\n"),
        re.sub(r"[^,\n]+", lambda cell: f'"{cell[0].replace(".", ",")}"', CLEAN),
        f"Run 12, field 3\n# by a pipeline\n{CLEAN}# the end\n",
        f"My catalogue,,,,,\n{CLEAN}",
        f"# six words stand in this line\n# {CLEAN}".replace(",", " "),
        f"#{HEADER}\n# a comment\n{BODY}",
        f"{HEADER}\n--,--,--,--,--,--\n{BODY}",
        CLEAN.rstrip(),
    ],
)
def test_files_as_people_save_them(tmp_path, content):
    np.testing.assert_array_equal(five(read_catalog(saved(tmp_path, content))), VALUES)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (BODY, "no line names the columns"),
        (CLEAN[:-12], "line 3 has 4 fields"),
        (CLEAN.replace("0.5,-1.25e-03", "0.5"), "line 2 has 5 fields"),
        (CLEAN.replace("3.5", "3.5x"), "line 3: '3.5x' in column G2"),
        ("G1;G2;N;U;V\n1,250;2;3;4;5\n", "decimals or thousands"),
        ("ra,dec,g1,g2\n1,2,0.1,0.2\n", "ordinary shears"),
        ("g1,g2,n,u,v\n0.1,0.2,4,21.5,20.5\n", "ordinary shears"),
        (CLEAN.replace("G1,G2", "g1,g2"), "ordinary shears"),
        (CLEAN.replace("U", "W"), "lacks the columns U"),
        (bytes(range(256)), "corrupt"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "truncated"),
    ],
)
def test_what_cannot_be_read_is_named(tmp_path, content, message):
    with pytest.raises(FileError, match=rf"c\.csv: .*{message}"):
        read_catalog(saved(tmp_path, content))


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_truncated_files_are_named(rng, tmp_path, suffix):
    path = tmp_path / f"c.{suffix}"
    write_catalog(constant(rng, 500), path)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2 + 3])
    with pytest.raises(FileError, match=path.name):
        read_catalog(path)


@pytest.mark.parametrize(
    "encoding", ["cp1252", "utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"]
)
@pytest.mark.parametrize("name", ["café", "M31", "Müller 2°"])
def test_text_is_read_in_any_usual_encoding(tmp_path, encoding, name):
    path = saved(tmp_path, f"name,ra,dec\n{name},1.5,2\nother,3,4\n".encode(encoding))
    assert read_catalog(path)["name"].tolist() == [name, "other"]


def test_missing_values_are_flagged_and_counted(tmp_path):
    rows = "3,,1,1,1,1\n4,NA,1,1,1,1\n5,-999,-999,-999,-999,-999\n6,1,1,nan,1,1\n"
    table = read_catalog(saved(tmp_path, CLEAN + rows))
    assert list(table["flags"]) == [0, 0] + 4 * [Flag.MISSING]
    assert table.meta["n_missing"] == shear(table, method="mean").n_excluded == 4


def test_columns_can_be_renamed_or_picked(tmp_path):
    path = saved(tmp_path, CLEAN.replace("G1,G2", "g1,e2"))
    np.testing.assert_array_equal(
        five(read_catalog(path, columns={"G1": "g1", "G2": "e2"})), VALUES
    )
    assert read_catalog(saved(tmp_path, CLEAN), columns=["N", "id"]).colnames == ["N", "id"]


def test_tables_that_other_programs_wrote(rng, tmp_path):
    table = constant(rng, 5)
    table["FLAGS"] = [0, 1, 0, 0, 0]
    table.write(tmp_path / "a.fits")
    table.to_pandas().to_parquet(tmp_path / "a.parquet")
    table.to_pandas().to_csv(tmp_path / "a.csv")
    with h5py.File(tmp_path / "a.h5", "w") as file:
        for name in table.colnames:
            file[f"shear/{name}"] = table[name]
    for path in tmp_path.iterdir():
        back = read_catalog(path)
        np.testing.assert_array_equal(five(back), five(table))
        assert (back.meta["frame"], back["flags"][1]) == ("sky", 1)


def test_the_production_pipelines_catalogues(rng, tmp_path):
    """Its axes are the mirror image of ours, and its U and V have the opposite sign."""
    g, field = 0.03 + 0.02j, 0.01 - 0.02j
    mirrored = constant(rng, 20_000, np.conj(g + field), peaked=True)
    columns = [np.zeros(20_000), np.full(20_000, 10.0), *(2 * five(mirrored) * [1, 1, 1, -1, -1]).T]
    rows = np.column_stack([*columns, np.tile([field.real, -field.imag], (20_000, 1))])
    rows[:7, 1:] = -999
    np.savetxt(tmp_path / "e1_all.cat", rows, header="ra ra g1 g2 de h1 h2 gf1 gf2", comments="")
    table = read_catalog(tmp_path / "e1_all.cat")
    np.testing.assert_allclose(five(table)[7:], five(mirrored)[7:] * [1, -1, 1, 1, -1])
    assert (table["ra"][7], table["ra_external"][7], table["exposure"][7]) == (10, 0, "e1")
    assert shear(table).n_excluded == 7
    assert shear(table) == shear(remove_field_distortion(table))
    assert_recovered(shear(remove_field_distortion(table)), g)


def test_frames_are_not_mixed(rng, tmp_path):
    tables = [Table(constant(rng, 900), meta={"frame": frame}) for frame in ("pixel", "sky")]
    for table, name in zip(tables, "ab", strict=True):
        write_catalog(table, tmp_path / f"{name}.csv")
    with pytest.raises(ValueError, match="pixel and sky frames"):
        shear([tmp_path / "a.csv", tmp_path / "b.csv"])
    joined = (tmp_path / "a.csv").read_text() + (tmp_path / "b.csv").read_text()
    with pytest.raises(ValueError, match="pixel and sky frames"):
        read_catalog(saved(tmp_path, joined))


def test_output_is_whole_or_absent(rng, tmp_path, monkeypatch):
    path = saved(tmp_path, CLEAN)
    with pytest.raises(FileExistsError, match="overwrite"):
        write_catalog(constant(rng, 3), path)

    def full_disk(table, draft, form):
        draft.write_text("half")
        raise OSError("no space left")

    monkeypatch.setattr(pdfsym.io.text, "write_table", full_disk)
    with pytest.raises(OSError, match="no space"):
        write_catalog(constant(rng, 3), path, overwrite=True)
    assert (path.read_text(), list(tmp_path.iterdir())) == (CLEAN, [path])


def test_later_formats_and_absurd_sizes_are_refused(rng, tmp_path):
    path = tmp_path / "c.fits"
    write_catalog(constant(rng, 3), path)
    original = path.read_bytes()
    fits.setval(path, "PDFSYM", value='{"format_version":2}', ext=1)
    with pytest.raises(FileError, match="upgrade pdfsym"):
        read_catalog(path)
    path.write_bytes(
        original.replace(b"NAXIS2  =" + b"3".rjust(21), b"NAXIS2  =" + b"9".rjust(9) + b"9" * 12)
    )
    with pytest.raises(FileError, match="truncated or corrupt"):
        read_catalog(path)
